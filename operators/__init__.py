"""Matrix-free operators, each a parallel compiled kernel and a SciPy `LinearOperator`."""

from . import pickles as _pickles  # noqa: F401
from .advection import Advection
from .boundary import Robin
from .diffusion import Diffusion
from .distributed import DistributedGrid
from .finite_element import FiniteElement
from .graphs import Adjacency, GraphLaplacian
from .grid import Grid
from .kernel import Kernel
from .laplacian import Laplacian
from .stencil import Diagonal, Stencil
from .tensor import TensorDiffusion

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
