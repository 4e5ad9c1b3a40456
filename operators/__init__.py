"""Matrix-free operators, each a parallel compiled kernel and a SciPy `LinearOperator`."""

from . import pickles as _pickles  # noqa: F401
from .discretizations.advection import Advection
from .discretizations.diffusion import Diffusion
from .discretizations.finite_element import FiniteElement
from .discretizations.laplacian import Laplacian
from .discretizations.stencil import Diagonal, Stencil
from .discretizations.tensor import TensorDiffusion
from .graph.matrices import Adjacency, GraphLaplacian
from .grids.boundary import Robin
from .grids.grid import Grid
from .kernel import Kernel
from .mpi.grid import DistributedGrid

__all__ = [
    "Adjacency",
    "Advection",
    "Diagonal",
    "Diffusion",
    "DistributedGrid",
    "FiniteElement",
    "GraphLaplacian",
    "Grid",
    "Kernel",
    "Laplacian",
    "Robin",
    "Stencil",
    "TensorDiffusion",
]
