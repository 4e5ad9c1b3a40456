"""The eigenbasis of a Kronecker sum A = A_1 ⊕ … ⊕ A_d, for `Separable` and for the integrators.

If A_a = Q_a Λ_a Q_aᴴ on each axis of a grid, then A = Q Λ Qᴴ with Q = ⊗Q_a and Λ = ⊕Λ_a. So Q is
applied by one pass along each axis, which is a product with a dense matrix or an FFT.

A caller goes through three stages, each more expensive than the one before:

1. `KroneckerSum.of` takes an operator apart into the sparse matrices of its axes.
2. `TransformPlan` chooses the kind of pass for each axis, and states their cost and memory.
3. `Eigenbasis` diagonalises the axes. It has the transforms, the eigenvalues and their errors.
"""

from .basis import PLANE_SLAB_ENTRIES, Eigenbasis, Slab, consecutive_slices
from .kronecker_sum import BYTES_PER_POINT, AxisMatrix, KroneckerSum, eigenvector_errors
from .lines import LONGEST_DENSE, Transform
from .plan import TransformPlan

__all__ = [
    "BYTES_PER_POINT",
    "LONGEST_DENSE",
    "PLANE_SLAB_ENTRIES",
    "AxisMatrix",
    "Eigenbasis",
    "KroneckerSum",
    "Slab",
    "Transform",
    "TransformPlan",
    "consecutive_slices",
    "eigenvector_errors",
]
