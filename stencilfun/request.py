"""What was asked of an operator, and the jobs that serve it for each kind of vector."""

import os
import re
from collections.abc import Sequence
from dataclasses import replace
from typing import Any

import numpy as np
from numpy.typing import ArrayLike, NDArray

from .core.arrays import as_array, require_finite, split_block
from .core.matrices import Opaque, as_operator
from .core.memory import require_memory
from .core.operator import Operator, inside_of, team_of
from .core.region import Region
from .core.result import ConvergenceError, Result
from .functions.wrapped import Wrapped
from .job import Job
from .landmarks import leaves_the_reals
from .masks import add_outside, has_outside_values
from .method import Term
from .options import Options

Array = NDArray[Any]


class Request:
    """Outputs wanted of an operator, with a job for each kind of vector that has come."""

    def __init__(
        self, A: Any, terms: list[tuple[Term, ...]], axes: tuple[int, ...], options: Options
    ) -> None:
        self.A, self.axes, self.options = as_operator(A), axes, options
        self.terms = [tuple(self._vetted(term) for term in row) for row in terms]
        flat = [term for row in self.terms for term in row]
        self.is_complex = any(isinstance(term.t, complex) or not term.f.real for term in flat)
        self.jobs: dict[Any, Job] = {}

    def _vetted(self, term: Term) -> Term:
        """A callable is complex if it is so anywhere in A's bounds."""
        if not (isinstance(term.f, Wrapped) and term.f.real):
            return term
        region = self.A.restricted().facts.region if isinstance(self.A, Operator) else Region()
        as_complex = replace(term, f=replace(term.f, is_complex=True))
        return as_complex if leaves_the_reals(as_complex, region) else term

    def __getstate__(self) -> dict[str, Any]:
        return {**vars(self), "jobs": {}}  # jobs hold addresses

    def dtype(self, A: Operator, *dtypes: np.dtype[Any]) -> np.dtype[Any]:
        dtype = A.result_dtype(*dtypes)
        return np.result_type(dtype, 1j) if self.is_complex else dtype

    def job(self, A: Operator, dtype: np.dtype[Any], copies: int) -> Job:
        # A forked child gets its own jobs: it may have inherited a lock that is held.
        key = (dtype, copies if self.options.max_vectors else 0, os.getpid())
        if key not in self.jobs:
            self.jobs.setdefault(key, Job(A, self.terms, dtype, self.options, copies))
        return self.jobs[key]

    def require_same(self, **more: Any) -> None:
        """Ranks that were asked for different things would soon wait for each other forever."""
        team = team_of(self.A)
        if team.size > 1:
            settings = {**vars(self.options), "f_and_t": self.terms, "A": self.A.facts}
            del settings["callback"], settings["progress"]
            texts = {name: re.sub(" at 0x[0-9a-f]+", "", repr(x)) for name, x in settings.items()}
            team.require_same(**texts, **more)

    def once(self, sources: Sequence[Array], out: Array | None) -> Result:
        """A single call. Its workspace is freed now, and not whenever the collector next runs."""
        try:
            return self(sources, out)
        finally:
            for job in self.jobs.values():
                job.engine.release()

    def __call__(self, sources: Sequence[Array], out: Array | None) -> Result:
        A, first = self.A, sources[0]
        if not isinstance(A, Operator):  # a callable takes its size from b
            A = as_operator(A, shape=first.shape[:1] if first.ndim <= 2 else first.shape)
        with A.communicator.agree():
            columns, is_block = split_block(first, A.vector_shape, "b")
            dtype, shape = self.dtype(A, *(b.dtype for b in sources)), self.axes + first.shape
            if out is not None:
                check_out(out, shape, dtype)
            self.require_same(the_dtype=dtype, the_number_of_vectors=is_block * len(columns))
            outputs = len(self.terms) * len(columns)
            require_memory(outputs, A.shape[0] * dtype.itemsize, A.communicator.memory)
        with A.communicator.guard(), np.errstate(under="ignore"):
            job = self.job(A, dtype, self._copies(A, sources, dtype, is_block) + is_block * outputs)
            if isinstance(A, Opaque) and A is not self.A:
                job.engine.matvecs += A.probes
            try:
                result = job(sources)
            except ConvergenceError as failure:
                add_outside(A, self.terms, sources, failure.result.value)
                failure.result = replace(failure.result, value=failure.result.value.reshape(shape))
                raise
            add_outside(A, self.terms, sources, result.value)
        return delivered(result, shape, out)

    def _copies(
        self, A: Operator, sources: Sequence[Array], dtype: np.dtype[Any], is_block: bool
    ) -> int:
        """The vectors that converting the sources takes out of the budget, if there is one."""
        if not self.options.max_vectors:
            return 0
        copied = (
            is_block or b.dtype != dtype or not b.flags.c_contiguous or has_outside_values(A, b)
            for b in sources
        )
        return int(A.communicator.max(sum(copied)))


def as_vectors(A: Any, values: ArrayLike, name: str) -> Array:
    """A vector for A, or a block of them."""
    return as_array(values, name, inside_of(A))


def delivered(result: Result, shape: tuple[int, ...], out: Array | None) -> Result:
    if out is None:
        fits = result.value.shape == shape
        return result if fits else replace(result, value=result.value.reshape(shape))
    out[...] = result.value.reshape(shape)  # only now, so that a failure leaves it untouched
    return replace(result, value=out)


def check_out(out: Any, shape: tuple[int, ...], dtype: np.dtype[Any]) -> None:
    if not isinstance(out, np.ndarray):
        raise TypeError(f"out must be a NumPy array, not {type(out).__name__}")
    if out.shape != shape:
        raise ValueError(f"out has shape {out.shape}, but the result has shape {shape}")
    if not np.can_cast(dtype, out.dtype):
        raise ValueError(f"out has dtype {out.dtype}, which cannot hold a {dtype} result")
    if not out.flags.writeable:
        raise ValueError("out is read-only")


def checked_times(t: ArrayLike, output_bytes: int = 0) -> tuple[list[complex], tuple[int, ...]]:
    """`output_bytes` is the least that each time adds to the result."""
    times = as_array(t, "t")
    if times.ndim > 1 or times.size == 0:
        raise ValueError(f"t must be a number or a sequence of some, but has shape {times.shape}")
    require_memory(times.size, output_bytes)  # before any work is done for each of them
    require_finite(times, "t")
    kind = complex if times.dtype.kind == "c" else float
    return [kind(time) for time in times.reshape(-1)], times.shape


class SumPlan(Request):
    """Σ_j terms[k][j](A)·b_j for each k, for the applications. The terms of a row have one t.

    Plans that take turns on vectors of one size and type may share a list as their `workspace`.
    Nothing warns, unless an output misses the tolerance of a `promise`.
    """

    def __init__(
        self, A: Any, terms: Sequence[tuple[Term, ...]], options: Options,
        workspace: list[Array] | None = None, promise: Options | None = None,
    ) -> None:  # fmt: skip
        super().__init__(A, list(terms), (len(terms),), options)
        self.workspace, self.promise = [] if workspace is None else workspace, promise

    def job(self, A: Operator, dtype: np.dtype[Any], copies: int) -> Job:
        job = super().job(A, dtype, copies)
        job.options, job.engine._spare = self.options, self.workspace
        job.warns, job.promise = self.promise is not None, self.promise
        return job

    def attempt(self, sources: Sequence[Array], atol: float) -> Result:
        """The sums with this call's own `atol`."""
        self.options = replace(self.options, atol=atol)
        return self(sources, None)
