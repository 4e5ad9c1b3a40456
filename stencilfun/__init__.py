"""f(A)b for huge matrix-free operators, on multicore CPUs."""

from . import functions, networks, spectral
from .api import expmv, funmv, phimv, plan
from .core.matrices import as_operator
from .core.result import AccuracyWarning, ConvergenceError, Result, Status
from .expansions.chebyshev import Chebyshev
from .expansions.faber import Faber
from .expansions.leja import Leja
from .expansions.taylor import Taylor
from .krylov.arnoldi import Arnoldi
from .krylov.compressed import CompressedLanczos
from .krylov.multishift import MultiShift
from .krylov.quadrature import Quadrature
from .krylov.rational import RationalKrylov
from .krylov.residual_time import ResidualTime
from .krylov.restarted import Restarted
from .krylov.time_stepping import TimeStepping
from .krylov.two_pass import TwoPassLanczos

__all__ = [
    "AccuracyWarning",
    "Arnoldi",
    "Chebyshev",
    "CompressedLanczos",
    "ConvergenceError",
    "Faber",
    "Leja",
    "MultiShift",
    "Quadrature",
    "RationalKrylov",
    "ResidualTime",
    "Restarted",
    "Result",
    "Status",
    "Taylor",
    "TimeStepping",
    "TwoPassLanczos",
    "as_operator",
    "expmv",
    "functions",
    "funmv",
    "networks",
    "phimv",
    "plan",
    "spectral",
]
