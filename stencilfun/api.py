"""The entry points: `funmv`, `expmv`, `phimv` and `plan`."""

from collections.abc import Sequence
from typing import Unpack, cast

import numpy as np
from numpy.typing import ArrayLike

from . import functions
from .core import Array, OperatorLike, Result, ScalarFunction
from .core.arrays import result_bytes
from .core.matrices import as_operator, for_one_call
from .core.operator import Operator, communicator_of
from .core.public import public
from .functions import as_function
from .method import Term
from .options import OptionArguments, Options, as_vectors, checked_times
from .plans import Plan
from .sums import Sums

_DEFAULT_OPTIONS = Options()


def each_function(
    f: ScalarFunction | Sequence[ScalarFunction], A: OperatorLike, t: ArrayLike,
    options: OptionArguments, b_bytes: int,
) -> Sums:  # fmt: skip
    """Return the sums with one output f(tA)b for each function and time, functions first.

    `b_bytes` is the size of b, by which too many outputs are refused before any work is done.
    """
    several = isinstance(f, list | tuple)
    given = list(f) if isinstance(f, list | tuple) else [cast(ScalarFunction, f)]
    if not given:
        raise ValueError("the list of functions is empty")
    checked = Options(**options) if options else _DEFAULT_OPTIONS
    times, axes = checked_times(t, b_bytes * len(given), checked)
    terms = [(Term(g, time),) for g in map(as_function, given) for time in times]
    return Sums(A, terms, checked, (len(given), *axes) if several else axes)


def _sums_and_source(
    f: ScalarFunction | Sequence[ScalarFunction], A: OperatorLike, b: ArrayLike, t: ArrayLike,
    options: OptionArguments,
) -> tuple[Sums, Array]:  # fmt: skip
    """Check the arguments of `funmv`, and return its sums and b as an array."""
    with communicator_of(A).sharing_errors():
        source = as_vectors(A, b, "b")
        return each_function(f, for_one_call(A), t, options, result_bytes(source)), source


@public
def funmv(
    f: ScalarFunction | Sequence[ScalarFunction],
    A: OperatorLike,
    b: ArrayLike,
    t: ArrayLike = 1.0,
    *,
    out: Array | None = None,
    **options: Unpack[OptionArguments],
) -> Result:
    """Compute f(tA)b, a function of an operator applied to a vector.

    Each output satisfies ‖value - f(tA)b‖₂ ≤ max(atol, rtol·‖f(tA)b‖₂), or the call says that it
    does not. The matrix f(tA) is never formed.

    Parameters
    ----------
    f : function, or list of functions
        One from `stencilfun.functions`, or any vectorised scalar function. A list adds a first axis
        to the value.
    A : operator
        One from `stencilfun.operators`, a sparse or dense matrix, a SciPy `LinearOperator`, or a
        callable that returns Ax.
    b : array_like
        Flat, or in the shape of A's grid. A block of vectors has one more axis, last.
    t : number, or sequence of numbers
        Real or complex. A sequence adds an axis to the value, after that of the functions.
    out : ndarray, optional
        Receives the value. It may be `b`, and is untouched if the call fails.
    **options
        Any of the following.

    Returns
    -------
    Result
        The array is its `value`; `error` and `status` say how accurate that is.

    Other Parameters
    ----------------
    method : method, optional
        Settings such as `Chebyshev()`. By default the library chooses.
    rtol, atol : float
        The tolerance. The defaults are 1e-8 (1e-4 in single precision) and 0.
    max_matvecs : int, optional
        The most products with A; by default 2,000,000 per vector.
    max_vectors : int, optional
        The most memory, in vectors of b's size, including the result.
    project : bool
        Where f is infinite at 0, drop the part of b that lies in A's known null space.
    progress : bool
        Show a progress bar.
    callback : callable, optional
        Called now and then with an object that has `matvecs` and `error`.

    Raises
    ------
    ConvergenceError
        If the tolerance is not met within the budgets, or the answer overflows.
    ValueError
        If f is singular on the spectrum, `method` does not suit the problem, or an input has the
        wrong shape or is not finite.

    Warns
    -----
    AccuracyWarning
        If rounding errors put the tolerance out of reach.

    Examples
    --------
    >>> import numpy as np
    >>> import stencilfun as sf
    >>> from stencilfun.operators import Grid, Laplacian
    >>> A = -Laplacian(Grid((20, 20)))
    >>> b = np.ones((20, 20))
    >>> root = sf.funmv(sf.functions.sqrt, A, b).value
    >>> np.allclose(sf.funmv(np.sqrt, A, root).value, A @ b, atol=1e-6)
    True
    """
    sums, source = _sums_and_source(f, A, b, t, options)
    return sums.once([source], out)


@public
def expmv(
    A: OperatorLike,
    b: ArrayLike,
    t: ArrayLike = 1.0,
    *,
    out: Array | None = None,
    **options: Unpack[OptionArguments],
) -> Result:
    """Compute exp(tA)b, the solution at time t of u' = Au with u(0) = b.

    Parameters
    ----------
    A : operator
        One from `stencilfun.operators`, a matrix, a `LinearOperator` or a callable. `Laplacian` and
        `Diffusion` are negative, so pass them as they are for heat flow; a `GraphLaplacian` is
        positive, so pass -L.
    b : array_like
        Flat, or in the shape of A's grid. A block of vectors has one more axis, last.
    t : number, or sequence of numbers
        Real or complex. A sequence adds a first axis to the value.
    out : ndarray, optional
        Receives the value.
    **options
        Those of `funmv`, such as `rtol`, `atol`, `method` and `max_vectors`.

    Returns
    -------
    Result
        The array is its `value`.

    Raises
    ------
    ConvergenceError
        If the tolerance is not met, or the answer overflows.
    ValueError
        For the input that `funmv` refuses, such as a vector of the wrong shape or with NaN.

    Examples
    --------
    >>> import numpy as np
    >>> import stencilfun as sf
    >>> from stencilfun.operators import Grid, Laplacian
    >>> grid = Grid(50, extent=(0, 1), bc="neumann")
    >>> (x,) = grid.coordinates
    >>> u = sf.expmv(Laplacian(grid), x, t=[0.01, 10]).value
    >>> u.shape, np.allclose(u[1], 0.5)  # an insulated rod evens out
    ((2, 50), True)
    """
    sums, source = _sums_and_source(functions.exp, A, b, t, options)
    return sums.once([source], out)


@public
def phimv(
    A: OperatorLike,
    b: Sequence[ArrayLike],
    t: ArrayLike = 1.0,
    *,
    out: Array | None = None,
    **options: Unpack[OptionArguments],
) -> Result:
    """Compute Σ tʲ φⱼ(tA) b[j], the solution of u' = Au + a polynomial in time.

    The equation is u' = Au + b[1] + t·b[2] + t²/2·b[3] + ..., with u(0) = b[0].

    Parameters
    ----------
    A : operator
        As for `funmv`.
    b : list of array_like
        Vectors of one shape.
    t : number, or sequence of numbers
        A sequence adds a first axis to the value.
    out : ndarray, optional
        Receives the value.
    **options
        Those of `funmv`, such as `rtol`, `atol`, `method` and `max_vectors`.

    Returns
    -------
    Result
        The array is its `value`.

    Raises
    ------
    ConvergenceError
        If the tolerance is not met, or the answer overflows.
    ValueError
        For the input that `funmv` refuses, such as a vector of the wrong shape or with NaN.

    Examples
    --------
    >>> import numpy as np
    >>> import stencilfun as sf
    >>> u = sf.phimv([[-1.0]], [[0.0], [1.0]], t=2).value  # u' = 1 - u
    >>> np.allclose(u, 1 - np.exp(-2))
    True
    """
    with communicator_of(A).sharing_errors():
        sources = [as_vectors(A, vector, f"b[{j}]") for j, vector in enumerate(b)]
        sums = _phi_sums(for_one_call(A), sources, t, options)
    return sums.once(sources, out)


def _phi_sums(
    A: OperatorLike, sources: list[Array], t: ArrayLike, options: OptionArguments
) -> Sums:
    """Return the sums Σ tʲ φⱼ(tA) bⱼ, with one output for each time."""
    shapes = {source.shape for source in sources}
    if len(shapes) != 1 or () in shapes:
        raise ValueError(
            f"b must be a list of vectors of one shape, not of shapes {sorted(shapes)}"
        )
    times, axes = checked_times(t, result_bytes(sources[0]), checked := Options(**options))
    with np.errstate(over="ignore"):
        powers = np.power.outer(times, np.arange(len(sources))).tolist()
    terms = [
        tuple(Term(functions.phi(j), time, weight) for j, weight in enumerate(weights))
        for time, weights in zip(times, powers, strict=True)
    ]
    return Sums(A, terms, checked, axes)


@public
def plan(
    f: ScalarFunction | Sequence[ScalarFunction],
    A: OperatorLike,
    t: ArrayLike = 1.0,
    **options: Unpack[OptionArguments],
) -> Plan:
    """Prepare f(tA) once, to apply it to many vectors.

    A plan keeps A's bounds, the coefficients and the workspace. Threads may share one; they take
    turns.

    Parameters
    ----------
    f, A, t
        As for `funmv`. A callable A needs `as_operator(A, shape=...)`.
    **options
        Those of `funmv`, such as `rtol`, `atol`, `method` and `max_vectors`.

    Returns
    -------
    Plan
        A SciPy `LinearOperator`. `step @ b` is the value of f(tA)b, and `step.apply(b, out=None)`
        the whole `Result`.

    Raises
    ------
    ValueError
        If `method` does not suit the problem. Applying the plan raises and warns as `funmv` does,
        and a singularity of f may show only then.

    Examples
    --------
    >>> import numpy as np
    >>> import stencilfun as sf
    >>> from stencilfun.operators import Grid, Laplacian
    >>> step = sf.plan(sf.functions.exp, Laplacian(Grid(30, bc="periodic")), t=0.1)
    >>> u = np.eye(30)[0]
    >>> for _ in range(100):
    ...     u = step @ u
    >>> print(f"{u.sum():.5f}")  # heat is conserved
    1.00000
    """
    with communicator_of(A).sharing_errors():
        A = as_operator(A)
        row = A.shape[0] * A.dtype.itemsize if isinstance(A, Operator) else 0
        sums = each_function(f, A, t, options, row)
        sums.require_same()
    return Plan.of(sums)
