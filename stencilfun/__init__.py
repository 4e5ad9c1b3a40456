"""f(A)b for huge matrix-free operators, on multicore CPUs."""

from . import functions
from .api import expmv, funmv, phimv, plan
from .core.matrices import as_operator
from .core.result import AccuracyWarning, ConvergenceError, Result, Status
from .expansions.chebyshev import Chebyshev

__all__ = [
    "AccuracyWarning",
    "Chebyshev",
    "ConvergenceError",
    "Result",
    "Status",
    "as_operator",
    "expmv",
    "functions",
    "funmv",
    "phimv",
    "plan",
]
