"""The unit in which methods state what they cost, and the one table of the machine's constants.

A *time* is in nanoseconds on two cores, for real double precision. The few constants that are
called *work* are in nanoseconds on one core, and are divided by `CORES` to give a time. The figures
come from `python -m benchmarks methods` and `python -m benchmarks stiff`, and only their ratios
matter. Nothing is timed while the library runs, so a call always takes the same path.

How many steps a method takes is mathematics, and is found in the `cost.py` of its family.
"""

import math
from typing import NamedTuple


class Cost(NamedTuple):
    """What a method predicts for one solve, with its preparation."""

    time: float = math.inf
    """The time in nanoseconds, which is infinite if it is unknown or the method cannot serve."""
    vectors: float = 0
    """The scratch memory, in vectors of b's size, or zero if it is unknown."""
    products: float = math.inf
    """The number of products with A, which is infinite if it is unknown."""


CORES = 2

# Polynomial expansions

STENCIL_STEP = 0.7
"""The time for an entry in one step of a recurrence, with a stencil on three axes."""
MATRIX_STEP = 3.0
"""The same time with any operator that is not a stencil."""
STEP_LAUNCH = 100.0
"""The time for starting one step of a compiled recurrence, whatever its size."""
EXPANSION_SETUP = 1e6
"""The time for planning an expansion for a small problem."""
SHORT_STEP_CALLS = 5e3
"""The time that Python takes in one step of `ShortSteps`."""
SWEEP_UNIT = 0.5
"""The time that a product of `ShortSteps` takes for each unit of the engine's `sweep_size`."""

# Polynomial Krylov methods

LANCZOS_STEP = 1.5
"""The time that the inner products of a Lanczos step add for an entry."""
ARNOLDI_STEP = 15.0
"""The time that orthogonalisation against a basis of usual size adds for an entry."""
ARNOLDI_CALLS = 2e5
"""The time that Python takes in an Arnoldi step. It counts only in the integrators' short runs."""
TRIDIAGONAL_PROBLEMS = 20.0
"""The time for the projected problems of k Lanczos steps, divided by k²."""
SMALL_ORDER = 400
"""The order up to which a whole Krylov basis is cheap. Such a basis ends any problem exactly."""
SMALL_ARNOLDI_SOLVE = 2.5e7
"""The time for the dense algebra of `Arnoldi` on an operator of such an order."""

# Shifted solves

MULTIGRID_CYCLE = 14.0
"""The time for an entry in one iteration that is preconditioned by multigrid."""
MULTIGRID_CYCLE_CALLS = 3e5
"""The time that Python takes in such an iteration."""
MULTIGRID_SETUP = 250.0
"""The time for an entry in building the hierarchy of grids."""
FACTOR_ROW = 800.0
"""The time for a row in a sparse LU factorisation that has no fill."""
FACTOR_OPERATION = 5.0
"""The time for each further operation of the factorisation, as counted from the bandwidth."""
SOLVE_SHARE = 1 / 30
"""The time of a solve with sparse factors, as a share of the time for making them."""
RATIONAL_STEP = 3e6
"""The time for the small dense problems that follow each solve of `RationalKrylov`."""

# Transforms along the axes of a box. Work is for one entry, and n is the length of the axis.

DENSE_PASS, DENSE_PASS_PER_POINT = 1.5, 0.035
"""A product with a dense matrix along the axis takes the work DENSE_PASS + n·…_PER_POINT."""
MIRRORED_PASS, MIRRORED_PASS_PER_POINT = 2.7, 0.018
"""These take their place if the even and the odd part of each line are multiplied apart."""
AXIS_MATRIX_ENTRY = 15.0
"""The work for forming each of the n² entries of that matrix."""
WAVE_EXPONENTIAL, HERMITIAN_EIGENVECTORS, GENERAL_EXPONENTIAL = 0.04, 0.2, 2.5
"""The work, divided by n³, for exp of an axis whose eigenvectors are sines and cosines, for the
eigenvectors of any other Hermitian axis, and for exp of an axis that is not Hermitian."""
FFT_GATHER, FFT_PASS, FFT_PASS_PER_FACTOR = 1.0, 3.0, 0.16
"""A pass by FFT takes the work FFT_GATHER + FFT_PASS + p·FFT_PASS_PER_FACTOR, where p is about the
sum of the length's prime factors above 5. A sine transform takes the last two terms twice."""
REAL_FFT = 6.0
"""The work for one real FFT along all axes of a periodic grid."""
FUNCTION_VALUE = 12.0
"""The work for evaluating f at an eigenvalue and multiplying by it."""
LEAST_TRANSFORM = 6.0
"""The least work that a transform along all axes is taken to need in a step of an integrator."""
SEPARABLE_FACTOR = 1.6
"""The time of a solve by `Separable` over that of its bare passes, if the cores shared those
perfectly. It is fitted to where `Separable` overtakes `Chebyshev`, and not measured by itself."""
AXIS_SETUP, AXIS_SETUP_PER_POINT = 1.33e6, 150.0
"""Assembling and examining an axis takes the time AXIS_SETUP + n·AXIS_SETUP_PER_POINT."""

# Steps of the time integrators

VECTOR_PASS = 0.4
"""The time for an entry in one pass over a state, such as a sum of two vectors."""
POLYNOMIAL_STEP_CALLS = 4e5
"""The time that Python takes in a step whose matrix functions are polynomials."""
EIGENBASIS_AXIS_CALLS = 1e5
"""The time that Python takes for each axis in a step in the eigenbasis of A."""
REACTION_CALL = 2e4
"""The time that Python takes in one evaluation of g."""
COMPILED_REACTION, NUMPY_REACTION = 1.5, 8.0
"""The time for an entry in one evaluation of g, if it is compiled, and if it runs in NumPy."""
PLAN_SETUP = 3e6
"""The time for preparing a general plan for a matrix function."""
