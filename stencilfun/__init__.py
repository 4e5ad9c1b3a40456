"""Compute f(A)b for huge matrix-free operators, on multicore CPUs."""

import os.path as _path

from . import core as _core  # noqa: F401

# In a clone, operators/ lies beside this package and not inside it. So the parent folder is
# searched too, for that one import.
__path__.append(_path.dirname(__path__[0]))
from . import operators

__path__.pop()

# isort: split
from . import compat, functions, networks, pde, spectral
from . import pickles as _pickles  # noqa: F401
from .api import expmv, funmv, phimv, plan
from .core.matrices import as_operator
from .core.result import AccuracyWarning, ConvergenceError, Result, Status
from .core.stored import _restore as _restore  # Pickles name it as `stencilfun._restore`.
from .expansions.chebyshev import Chebyshev
from .expansions.faber import Faber
from .expansions.leja import Leja
from .expansions.taylor import Taylor
from .generalized import generalized_funmv
from .krylov.arnoldi import Arnoldi
from .krylov.compressed import CompressedLanczos
from .krylov.quadrature import Quadrature
from .krylov.restarted import Restarted
from .krylov.two_pass import TwoPassLanczos
from .rational.multishift import MultiShift
from .rational.rational_krylov import RationalKrylov
from .separable import Separable
from .stepping.time_stepping import ResidualTime, TimeStepping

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
    "Separable",
    "Status",
    "Taylor",
    "TimeStepping",
    "TwoPassLanczos",
    "as_operator",
    "compat",
    "expmv",
    "functions",
    "funmv",
    "generalized_funmv",
    "networks",
    "operators",
    "pde",
    "phimv",
    "plan",
    "spectral",
]
