"""f(A)b for huge matrix-free operators, on multicore CPUs."""

import importlib as _importlib
import os.path as _path
from typing import Any as _Any

from .core.native import sources as _sources  # noqa: F401

# isort: split
from . import compat, functions, networks, pde, spectral
from . import pickles as _pickles  # noqa: F401
from .api import expmv, funmv, phimv, plan
from .core.matrices import as_operator
from .core.result import AccuracyWarning, ConvergenceError, Result, Status
from .core.stored import _restore as _restore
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
    "pde",
    "phimv",
    "plan",
    "spectral",
]

# In a clone, operators/ lies beside this package and not inside it.
if not _path.isdir(_path.join(__path__[0], "operators")):
    __path__.append(_path.dirname(__path__[0]))


def __getattr__(name: str) -> _Any:
    if name == "operators":  # it imports the core, so this package cannot import it first
        return _importlib.import_module(".operators", __name__)
    raise AttributeError(f"module {__name__!r} has no attribute {name!r}")
