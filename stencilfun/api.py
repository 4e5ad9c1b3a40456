"""The entry points: `funmv`, `expmv`, `phimv` and `plan`."""

import os
import re
from collections.abc import Callable, Sequence
from dataclasses import replace
from typing import Any, Unpack

import numpy as np
from numpy.typing import ArrayLike, NDArray
from scipy.sparse.linalg import LinearOperator

from . import functions
from .core.arrays import as_array, require_finite, split_block
from .core.matrices import Opaque, as_operator, for_one_call
from .core.operator import Operator
from .core.result import ConvergenceError, Result
from .core.team import ALONE, Team
from .functions import as_function
from .job import Job
from .method import Term
from .options import OptionArguments, Options
from .shortcut import Shortcut, shortcut_for

Array = NDArray[Any]
ScalarFunction = Callable[[Array], Any]


class _Request:
    """Outputs wanted of an operator, with a job for each kind of vector that has come."""

    def __init__(
        self, A: Any, terms: list[tuple[Term, ...]], axes: tuple[int, ...], options: Options
    ) -> None:
        self.terms, self.axes, self.options = terms, axes, options
        self.A = as_operator(A)
        flat = [term for row in terms for term in row]
        self.is_complex = any(isinstance(term.t, complex) or not term.f.real for term in flat)
        self.jobs: dict[Any, Job] = {}

    def __getstate__(self) -> dict[str, Any]:
        return {**vars(self), "jobs": {}}  # jobs hold addresses

    def dtype(self, A: Operator, *dtypes: np.dtype[Any]) -> np.dtype[Any]:
        dtype = A.result_dtype(*dtypes)
        return np.result_type(dtype, 1j) if self.is_complex else dtype

    def job(self, A: Operator, dtype: np.dtype[Any], copies: int) -> Job:
        # A forked child gets its own jobs: it may have inherited a lock that is held.
        key = (dtype, copies if self.options.max_vectors else 0, os.getpid())
        if key not in self.jobs:
            self.jobs[key] = Job(A, self.terms, dtype, self.options, copies)
        return self.jobs[key]

    def require_same(self, **more: Any) -> None:
        """Ranks that were asked for different things would soon wait for each other forever."""
        team = _team(self.A)
        if team.size > 1:
            settings = {**vars(self.options), "f_and_t": self.terms, "A": self.A.facts}
            del settings["callback"], settings["progress"]
            texts = {name: re.sub(" at 0x[0-9a-f]+", "", repr(x)) for name, x in settings.items()}
            team.require_same(**texts, **more)

    def __call__(self, sources: Sequence[Array], out: Array | None) -> Result:
        A, first = self.A, sources[0]
        if not isinstance(A, Operator):  # a callable takes its size from b
            A = as_operator(A, shape=first.shape[:1] if first.ndim <= 2 else first.shape)
        with A.communicator.agree():
            columns, is_block = split_block(first, A.vector_shape, "b")
            dtype, shape = self.dtype(A, *(b.dtype for b in sources)), self.axes + first.shape
            if out is not None:
                _check_out(out, shape, dtype)
            self.require_same(the_dtype=dtype, the_number_of_vectors=is_block * len(columns))
        copies = sum(is_block or b.dtype != dtype or not b.flags.c_contiguous for b in sources)
        copies = int(A.communicator.max(copies)) if self.options.max_vectors else copies
        job = self.job(A, dtype, copies + is_block * len(self.terms) * len(columns))
        if isinstance(A, Opaque) and A is not self.A:
            job.engine.matvecs += A.probes
        try:
            result = job(sources)
        except ConvergenceError as failure:
            failure.result = replace(failure.result, value=failure.result.value.reshape(shape))
            raise
        return _delivered(result, shape, out)


def _delivered(result: Result, shape: tuple[int, ...], out: Array | None) -> Result:
    if out is None:
        fits = result.value.shape == shape
        return result if fits else replace(result, value=result.value.reshape(shape))
    out[...] = result.value.reshape(shape)  # only now, so that a failure leaves it untouched
    return replace(result, value=out)


def _team(A: Any) -> Team:
    return A.communicator if isinstance(A, Operator) else ALONE


def _check_out(out: Any, shape: tuple[int, ...], dtype: np.dtype[Any]) -> None:
    if not isinstance(out, np.ndarray):
        raise TypeError(f"out must be a NumPy array, not {type(out).__name__}")
    if out.shape != shape:
        raise ValueError(f"out has shape {out.shape}, but the result has shape {shape}")
    if not np.can_cast(dtype, out.dtype):
        raise ValueError(f"out has dtype {out.dtype}, which cannot hold a {dtype} result")
    if not out.flags.writeable:
        raise ValueError("out is read-only")


def _times(t: ArrayLike) -> tuple[list[complex], tuple[int, ...]]:
    times = as_array(t, "t")
    if times.ndim > 1 or times.size == 0:
        raise ValueError(f"t must be a number or a sequence of some, but has shape {times.shape}")
    require_finite(times, "t")
    kind = complex if times.dtype.kind == "c" else float
    return [kind(time) for time in times.reshape(-1)], times.shape


def _request(f: Any, A: Any, t: ArrayLike, options: OptionArguments) -> _Request:
    several = isinstance(f, list | tuple)
    if several and not f:
        raise ValueError("the list of functions is empty")
    times, axes = _times(t)
    terms = [(Term(g, time),) for g in map(as_function, f if several else [f]) for time in times]
    return _Request(A, list(terms), (len(f), *axes) if several else axes, Options(**options))


def funmv(
    f: ScalarFunction | Sequence[ScalarFunction],
    A: Any,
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
    with _team(A).agree():
        request, sources = _request(f, for_one_call(A), t, options), [as_array(b, "b")]
    return request(sources, out)


def expmv(
    A: Any,
    b: ArrayLike,
    t: ArrayLike = 1.0,
    *,
    out: Array | None = None,
    **options: Unpack[OptionArguments],
) -> Result:
    """exp(tA)b. Arguments are those of `funmv`."""
    return funmv(functions.exp, A, b, t, out=out, **options)


def phimv(
    A: Any,
    b: Sequence[ArrayLike],
    t: ArrayLike = 1.0,
    *,
    out: Array | None = None,
    **options: Unpack[OptionArguments],
) -> Result:
    """Σ_j t^j φ_j(tA) b[j], which solves u' = Au + Σ_(j≥1) t^(j-1)/(j-1)!·b[j] from u(0) = b[0].

    The vectors b[j] have one shape. Other arguments are those of `funmv`.
    """
    with _team(A).agree():
        sources = [as_array(vector, f"b[{j}]") for j, vector in enumerate(b)]
        request = _phi_request(for_one_call(A), sources, t, options)
    return request(sources, out)


def _phi_request(A: Any, sources: list[Array], t: ArrayLike, options: OptionArguments) -> _Request:
    shapes = {source.shape for source in sources}
    if len(shapes) != 1 or () in shapes:
        raise ValueError(
            f"b must be a list of vectors of one shape, not of shapes {sorted(shapes)}"
        )
    times, axes = _times(t)
    with np.errstate(over="ignore"):
        powers = np.power.outer(times, np.arange(len(sources))).tolist()
    terms = [
        tuple(Term(functions.phi(j), time, weight) for j, weight in enumerate(weights))
        for time, weights in zip(times, powers, strict=True)
    ]
    return _Request(A, terms, axes, Options(**options))


class Plan(LinearOperator):  # type: ignore[misc]
    """f(tA) as a `LinearOperator`, made by `plan`."""

    def __init__(self, request: _Request) -> None:
        A = request.A
        if not isinstance(A, Operator):
            raise ValueError("a plan needs the size of a callable; use as_operator(A, shape=...)")
        self._request, self.communicator = request, A.communicator
        super().__init__(request.dtype(A, A.dtype), A.shape)
        self._shortcuts: dict[Any, Shortcut | None] = {}
        job = request.job(A, self.dtype, 0)
        if job.moving:
            job.solver()  # an unsuitable method is refused now, not at the first product

    def apply(self, b: ArrayLike, *, out: Array | None = None) -> Result:
        """f(tA)b with its error and cost, as `funmv` returns it."""
        with self.communicator.agree():
            vector = as_array(b, "b")
        shortcut = self._shortcut(vector.dtype)
        result = shortcut(vector) if shortcut else None
        if result is None:
            return self._request([vector], out)
        if out is not None:
            _check_out(out, vector.shape, result.value.dtype)
        return _delivered(result, vector.shape, out)

    def _shortcut(self, dtype: np.dtype[Any]) -> Shortcut | None:
        if (key := (dtype, os.getpid())) not in self._shortcuts:
            request, self._shortcuts[key] = self._request, None
            if not request.axes and self.communicator.size == 1:
                job = request.job(request.A, request.dtype(request.A, dtype), 0)
                self._shortcuts[key] = shortcut_for(job)
        return self._shortcuts[key]

    def __getstate__(self) -> dict[str, Any]:
        return {**vars(self), "_shortcuts": {}}

    def dot(self, x: Any) -> Any:
        if isinstance(x, LinearOperator) or np.isscalar(x):
            return super().dot(x)
        return self.apply(x).value

    def _matvec(self, x: Array) -> Array:
        return self.apply(x).value

    _matmat = _matvec

    def _adjoint(self) -> "Plan":
        request = self._request
        if not all(row[0].f.real for row in request.terms):
            raise NotImplementedError("the adjoint of a plan needs f(conj z) = conj f(z)")
        terms = [(replace(row[0], t=row[0].t.conjugate()),) for row in request.terms]
        return Plan(_Request(request.A.H, list(terms), request.axes, request.options))


def plan(
    f: ScalarFunction | Sequence[ScalarFunction],
    A: Any,
    t: ArrayLike = 1.0,
    **options: Unpack[OptionArguments],
) -> Plan:
    """f(tA) as a SciPy `LinearOperator` that keeps its bounds, coefficients and workspace.

    `step @ b` is the value, and `step.apply(b, out=...)` the whole `Result`. Arguments are those of
    `funmv`. Threads may share a plan; they take turns.
    """
    with _team(A).agree():
        request = _request(f, A, t, options)
        request.require_same()
    return Plan(request)


class SumPlan(_Request):
    """Σ_j terms[k][j](A)·b_j for each k, for the applications. The terms of a row have one t.

    Plans that take turns on vectors of one size and type may share a list as their `workspace`.
    """

    def __init__(
        self, A: Any, terms: Sequence[tuple[Term, ...]], options: Options,
        workspace: list[Array] | None = None,
    ) -> None:  # fmt: skip
        super().__init__(A, list(terms), (len(terms),), options)
        self.workspace = [] if workspace is None else workspace

    def job(self, A: Operator, dtype: np.dtype[Any], copies: int) -> Job:
        job = super().job(A, dtype, copies)
        job.options, job.warns, job.engine._spare = self.options, False, self.workspace
        return job

    def attempt(self, sources: Sequence[Array], atol: float) -> Result:
        """The sums with this call's own `atol`. The caller judges the error: nothing warns."""
        self.options = replace(self.options, atol=atol)
        return self(sources, None)
