"""Replacements for `scipy.sparse.linalg.expm_multiply` and `funm_multiply_krylov`."""

import contextlib
import math
import warnings
from dataclasses import replace

import numpy as np
import scipy.sparse
from numpy.typing import ArrayLike

from . import functions
from .api import funmv
from .core import Array, Operator, OperatorLike, ScalarFunction, Sparse, Unchecked, as_operator
from .core.arrays import finite_number, plain
from .core.memory import require_memory
from .core.public import public, users_stack_level
from .core.result import AccuracyWarning, ConvergenceError
from .expansions.short_steps import ShortSteps
from .functions.of_matrices import from_matrix_function
from .method import Term, Unsuitable
from .options import Options, as_vectors
from .sums import Sums

__all__ = ["expm_multiply", "funm_multiply_krylov"]

_EXTRA_ACCURACY = 1000
"""The aim is this many times below the tolerance. SciPy runs one more cycle after its test is met,
and its users rely on the extra digits."""
_ZERO_RTOL = 1e4
"""If both tolerances are zero, the promised relative error is this many times eps."""
_MAX_SHORT_STEPS_SIZE = 20_000
"""`ShortSteps` is not worth trying on a B with more entries than this."""


@public
def expm_multiply(
    A: OperatorLike,
    B: Unchecked,
    start: Unchecked = None,
    stop: Unchecked = None,
    num: int | None = None,
    endpoint: bool | None = None,
    traceA: object = None,
) -> Array | Sparse:
    """Compute exp(A)B, or exp(tA)B at evenly spaced times, as SciPy's function of this name does.

    It works to full precision. `expmv` is faster where a looser tolerance will do.

    Parameters
    ----------
    A : matrix or LinearOperator
        Square. It needs no transpose.
    B : array_like or sparse matrix
        A vector or a matrix.
    start, stop, num, endpoint : optional
        The times, as for `numpy.linspace`. They add a first axis.
    traceA : optional
        Ignored.

    Returns
    -------
    ndarray or sparse matrix
        With SciPy's shape and type.

    Raises
    ------
    ValueError
        If the shapes do not fit, or an input is not finite.
    ConvergenceError
        If the answer overflows.

    Examples
    --------
    >>> import numpy as np
    >>> import stencilfun as sf
    >>> sf.compat.expm_multiply(np.array([[0.0, 1.0], [0.0, 0.0]]), np.ones(2)).round(12)
    array([2., 1.])
    """
    operator, dense = _operands(A, B)
    dtype = np.result_type(operator.dtype, dense.dtype)
    single_time = all(argument is None for argument in (start, stop, num, endpoint))
    times = np.ones(1)
    if not single_time:
        start, stop, num = plain(start, "start"), plain(stop, "stop"), plain(num, "num")
        times = np.linspace(start, stop, 50 if num is None else num, endpoint in (None, True))
        if len(times) < 2:
            raise ValueError("at least two time points are required")
        dtype = np.result_type(dtype, times, float)
    # Rounding A's entries changes the answer by about eps·‖tA‖, relatively, so aim no lower.
    aim = _eps(operator) * (4 + float(np.abs(times).max()) * _rough_norm(operator))
    promise = Options().rtol_for(dtype if _eps(operator) < 1e-10 else operator.dtype)
    value = _apply(functions.exp, operator, dense, times, min(aim, promise), Options(rtol=promise))
    value = _in_precision(value, dtype, Options(rtol=promise))
    if not single_time:
        return value
    if scipy.sparse.issparse(B):
        # SciPy's result is a sum of sparse matrices, and has the format of such a sum.
        kind = type(B if B.format in ("csc", "bsr", "dok") else B.tocsr())
        return kind(value[0])
    return np.asmatrix(value[0]) if isinstance(B, np.matrix) else value[0]


@public
def funm_multiply_krylov(
    f: ScalarFunction,
    A: OperatorLike,
    b: ArrayLike,
    *,
    assume_a: str = "general",
    t: complex = 1.0,
    atol: float = 0.0,
    rtol: float = 1e-6,
    restart_every_m: int | None = None,
    max_restarts: int = 20,
) -> Array:
    """Compute f(tA)b, as SciPy's function of this name does.

    Parameters
    ----------
    f : callable
        Maps a dense matrix X to f(X), as `scipy.linalg.expm` does.
    A : matrix or LinearOperator
        Square.
    b : array_like
        One vector.
    assume_a : str
        Checked, and then ignored: symmetry is detected.
    t : number
        A factor on A.
    atol, rtol : float
        The tolerance, which is relative to the answer and not to b.
    restart_every_m, max_restarts : int, optional
        Checked, and then ignored.

    Returns
    -------
    ndarray

    Raises
    ------
    ValueError
        If the shapes do not fit, or f is singular on the spectrum.
    ConvergenceError
        If the tolerance is not met.

    Examples
    --------
    >>> from scipy.linalg import sqrtm
    >>> import numpy as np
    >>> import stencilfun as sf
    >>> sf.compat.funm_multiply_krylov(sqrtm, np.diag([4.0, 9.0]), np.ones(2)).round(6)
    array([2., 3.])
    """
    if assume_a not in ("hermitian", "general", "her", "gen"):
        raise ValueError(f"{assume_a} is not a recognized matrix structure")
    if np.ndim(b) != 1:
        raise ValueError("argument 'b' must be a 1D array")
    for name, count in (("restart_every_m", restart_every_m), ("max_restarts", max_restarts)):
        if count is not None and int(plain(count, name)) <= 0:
            raise ValueError(f"argument '{name}' must be positive")
    operator, b = _operands(A, b)
    rtol, atol = plain(rtol, "rtol"), plain(atol, "atol")
    dtype = np.result_type(operator.dtype, b.dtype)
    eps = _eps(operator)
    promise = Options(rtol=rtol or (0.0 if atol else _ZERO_RTOL * eps), atol=atol)
    aim = max(rtol / _EXTRA_ACCURACY, min(rtol, _EXTRA_ACCURACY * eps), eps)
    times = np.array([finite_number(t, "t")])
    value = _apply(from_matrix_function(f), operator, b, times, aim, promise)
    return np.asarray(_in_precision(value, dtype, promise)[0])


def _operands(A: Unchecked, B: Unchecked) -> tuple[Operator, Array]:
    """Return A as an operator and B as a dense array, after SciPy's checks of their shapes."""
    if len(np.shape(A)) != 2 or np.shape(A)[0] != np.shape(A)[1]:
        raise ValueError("expected A to be like a square matrix")
    dense = as_vectors(A, B, "B")
    if dense.ndim not in (1, 2):
        raise ValueError("expected B to be like a matrix or a vector")
    if np.shape(A)[1] != len(dense):
        raise ValueError(f"shapes of matrices A {np.shape(A)} and B {dense.shape} are incompatible")
    return as_operator(A), dense


def _eps(A: Operator) -> float:
    """Return the relative precision of a product with A.

    Matrices are applied in double precision, but a `LinearOperator` may round to its own dtype.
    """
    return float(np.finfo(float if A.facts.region.is_bounded else A.dtype).eps)


def _rough_norm(A: Operator) -> float:
    """Return a rough value of ‖A‖, from its bounds or else from one product."""
    if A.facts.region.is_bounded:
        return float(A.restricted_to_mask().facts.region.radius)
    x = np.random.default_rng(0).standard_normal(A.shape[0])
    size = float(2 * np.abs(A @ x).max() / np.abs(x).max())
    return size if math.isfinite(size) else 0.0


def _apply(
    f: functions.Function, A: Operator, B: Array, times: Array, aim: float, promise: Options
) -> Array:
    """Return f(tA)B for each time, to the relative error `aim` if rounding allows.

    A warning is given only if the looser tolerance in `promise` is missed.
    """
    B = B.astype(complex if B.dtype.kind == "c" else float, copy=False)
    if B.size == 0:
        return np.zeros((len(times), *B.shape), B.dtype)
    require_memory(len(times), B.nbytes)
    terms = [(Term(f, t),) for t in times.tolist()]
    options = Options(rtol=aim, atol=promise.atol / _EXTRA_ACCURACY)
    if (
        f is functions.exp
        and len(times) == 1
        and B.size <= _MAX_SHORT_STEPS_SIZE
        and A.facts.region.is_bounded
    ):
        with contextlib.suppress(Unsuitable):
            short = replace(options, method=ShortSteps())
            return Sums(A, terms, short, promise=promise).once([B]).value
    try:
        return Sums(A, terms, options, promise=promise).once([B]).value
    except ConvergenceError:
        if aim >= (promise.rtol or 0.0):
            raise
    return funmv(f, A, B, times, rtol=promise.rtol, atol=promise.atol).value


def _in_precision(value: Array, dtype: np.dtype, promise: Options) -> Array:
    """Return the value in the precision of `dtype`, or unchanged if it would overflow there.

    Warn if the rounding exceeds the tolerance in `promise`.
    """
    dtype = np.result_type(dtype, 1j if value.dtype.kind == "c" else 1.0)
    if dtype == value.dtype or np.nanmax(np.abs(value), initial=0) > np.finfo(dtype).max:
        return value
    narrow = value.astype(dtype)
    errors, sizes = (np.linalg.norm(x, axis=1) for x in (narrow - value, value))
    floor = max(promise.atol, float(np.finfo(dtype).tiny))
    if (errors > np.maximum(floor, (promise.rtol or 0.0) * sizes)).any():
        warnings.warn(
            f"rounding the result to {dtype} costs more than the tolerance. Loosen rtol, or pass b"
            " in double precision",
            AccuracyWarning,
            stacklevel=users_stack_level(),
        )
    return narrow
