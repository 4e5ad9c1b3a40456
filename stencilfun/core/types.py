"""The type aliases and the two constants that all layers share."""

from collections.abc import Callable, Sequence
from contextlib import AbstractContextManager, nullcontext
from typing import Any, TypeAlias, TypeVar

import numpy as np
from numpy.typing import ArrayLike, NDArray
from scipy.sparse import sparray
from scipy.sparse.linalg import LinearOperator

Array = NDArray[Any]
Vectors = Sequence[Array]
Numbers = Sequence[complex] | Array
Sparse: TypeAlias = sparray
ScalarFunction = Callable[[Array], ArrayLike]
OperatorLike: TypeAlias = LinearOperator | Sparse | ArrayLike | Callable[[Array], ArrayLike]
"""Anything that a user may pass as A."""
Unchecked: TypeAlias = Any
"""A user's argument that may have many forms, and has not been checked yet."""

NO_CONTEXT: AbstractContextManager[None] = nullcontext()
"""A context that does nothing. Sharing one spares small calls the time of making it."""

EPS = float(np.finfo(np.float64).eps)
TINY = 1e-300
"""This number replaces zero under a logarithm or in a divisor."""


Sizes = TypeVar("Sizes", float, Array)
"""One norm or error, or an array of them."""
