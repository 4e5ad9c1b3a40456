"""f(A)b for huge matrix-free operators, on multicore CPUs."""

from . import functions, networks, spectral
from .api import expmv, funmv, phimv, plan
from .core.matrices import as_operator
from .core.result import AccuracyWarning, ConvergenceError, Result, Status
from .expansions.chebyshev import Chebyshev
from .expansions.faber import Faber
from .expansions.leja import Leja
from .expansions.taylor import Taylor

__all__ = [
    "AccuracyWarning",
    "Chebyshev",
    "ConvergenceError",
    "Faber",
    "Leja",
    "Result",
    "Status",
    "Taylor",
    "as_operator",
    "expmv",
    "functions",
    "funmv",
    "networks",
    "phimv",
    "plan",
    "spectral",
]
