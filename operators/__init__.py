"""Matrix-free operators, each a parallel compiled kernel and a SciPy `LinearOperator`."""

from .advection import Advection
from .boundary import Robin
from .diffusion import Diffusion
from .grid import Grid
from .laplacian import Laplacian
from .stencil import Diagonal, Stencil

__all__ = [
    "Advection",
    "Diagonal",
    "Diffusion",
    "Grid",
    "Laplacian",
    "Robin",
    "Stencil",
]
