"""The entry points: `funmv`, `expmv`, `phimv` and `plan`."""

from collections.abc import Sequence
from typing import Unpack, cast

import numpy as np
from numpy.typing import ArrayLike

from . import functions
from .core import Array, OperatorLike, Result, ScalarFunction
from .core.arrays import result_bytes
from .core.matrices import as_operator, for_one_call
from .core.operator import Operator, team_of
from .functions import as_function
from .method import Term
from .options import OptionArguments, Options, as_vectors, checked_times
from .plans import Plan
from .sums import Sums


def each_function(
    f: ScalarFunction | Sequence[ScalarFunction], A: OperatorLike, t: ArrayLike,
    options: OptionArguments, b_bytes: int,
) -> Sums:  # fmt: skip
    several = isinstance(f, list | tuple)
    given = list(f) if isinstance(f, list | tuple) else [cast(ScalarFunction, f)]
    if not given:
        raise ValueError("the list of functions is empty")
    times, axes = checked_times(t, b_bytes * len(given))
    terms = [(Term(g, time),) for g in map(as_function, given) for time in times]
    return Sums(A, terms, Options(**options), (len(given), *axes) if several else axes)


def funmv(
    f: ScalarFunction | Sequence[ScalarFunction],
    A: OperatorLike,
    b: ArrayLike,
    t: ArrayLike = 1.0,
    *,
    out: Array | None = None,
    **options: Unpack[OptionArguments],
) -> Result:
    """f(tA)b, with ‖value - f(tA)b‖₂ ≤ max(atol, rtol·‖f(tA)b‖₂).

    f: from `stencilfun.functions`, or any vectorised scalar function.
    A: one of our operators, a sparse or dense matrix, a `LinearOperator`, or a callable x ↦ Ax.
    b: of the grid's shape or flat. A block of vectors has one more axis, last.
    A list of functions and a sequence of times each add a first axis to the value, in that order.

    Options:
        method: a settings object such as `Chebyshev()`; by default the library chooses.
        rtol, atol: 1e-8 (1e-4 in single precision) and 0.
        max_matvecs: the budget in products with A.
        max_vectors: the budget in vectors of b's size, the result included.
        project: drop the part of b in A's null space where f is infinite at 0.
        progress: show a progress bar.
        callback: called between chunks of steps with an object that has `matvecs` and `error`.
        out: an array for the value. It may be b.

    Raises `ConvergenceError` if the tolerance is not met, and warns with `AccuracyWarning` if
    rounding puts it out of reach.
    """
    with team_of(A).agree():
        source = as_vectors(A, b, "b")
        sums = each_function(f, for_one_call(A), t, options, result_bytes(source))
    return sums.once([source], out)


def expmv(
    A: OperatorLike,
    b: ArrayLike,
    t: ArrayLike = 1.0,
    *,
    out: Array | None = None,
    **options: Unpack[OptionArguments],
) -> Result:
    """exp(tA)b. Arguments are those of `funmv`."""
    return funmv(functions.exp, A, b, t, out=out, **options)


def phimv(
    A: OperatorLike,
    b: Sequence[ArrayLike],
    t: ArrayLike = 1.0,
    *,
    out: Array | None = None,
    **options: Unpack[OptionArguments],
) -> Result:
    """Σ_j t^j φ_j(tA) b[j], which solves u' = Au + Σ_(j≥1) t^(j-1)/(j-1)!·b[j] from u(0) = b[0].

    The vectors b[j] have one shape. Other arguments are those of `funmv`.
    """
    with team_of(A).agree():
        sources = [as_vectors(A, vector, f"b[{j}]") for j, vector in enumerate(b)]
        sums = _phi_sums(for_one_call(A), sources, t, options)
    return sums.once(sources, out)


def _phi_sums(
    A: OperatorLike, sources: list[Array], t: ArrayLike, options: OptionArguments
) -> Sums:
    shapes = {source.shape for source in sources}
    if len(shapes) != 1 or () in shapes:
        raise ValueError(
            f"b must be a list of vectors of one shape, not of shapes {sorted(shapes)}"
        )
    times, axes = checked_times(t, result_bytes(sources[0]))
    with np.errstate(over="ignore"):
        powers = np.power.outer(times, np.arange(len(sources))).tolist()
    terms = [
        tuple(Term(functions.phi(j), time, weight) for j, weight in enumerate(weights))
        for time, weights in zip(times, powers, strict=True)
    ]
    return Sums(A, terms, Options(**options), axes)


def plan(
    f: ScalarFunction | Sequence[ScalarFunction],
    A: OperatorLike,
    t: ArrayLike = 1.0,
    **options: Unpack[OptionArguments],
) -> Plan:
    """f(tA) as a SciPy `LinearOperator` that keeps its bounds, coefficients and workspace.

    `step @ b` is the value, and `step.apply(b, out=...)` the whole `Result`. Arguments are those of
    `funmv`. Threads may share a plan; they take turns.
    """
    with team_of(A).agree():
        A = as_operator(A)
        row = A.shape[0] * A.dtype.itemsize if isinstance(A, Operator) else 0
        sums = each_function(f, A, t, options, row)
        sums.require_same()
    return Plan.of(sums)
