"""Operators, engines and vectors. The names that most layers need are gathered here."""

from .native import sources

# isort: split
from .arrays import as_array, finite_number, length, require_finite, whole_number, working_dtype
from .engine import Engine, WeightedVectors
from .factorization import Factorization
from .matrices import Matrix, as_operator
from .nullspace import NullSpace
from .operator import Facts, Operator
from .region import Region
from .result import ConvergenceError, Result, Status
from .types import (
    EPS,
    TINY,
    Array,
    Numbers,
    OperatorLike,
    ScalarFunction,
    Sparse,
    Unchecked,
    Vectors,
)
