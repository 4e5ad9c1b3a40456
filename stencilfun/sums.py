"""The entry point beneath all others: sums of functions of one operator, applied to vectors."""

import contextlib
import os
import re
import warnings
from collections.abc import Hashable, Sequence
from dataclasses import replace

import numpy as np

from .control.feature_points import TurnsComplex, as_complex, leaves_the_reals
from .core import Array, Facts, OperatorLike, Region
from .core.arrays import length, split_block
from .core.engine import Workspace
from .core.matrices import Matrix, as_operator, sized_for
from .core.memory import require_memory
from .core.operator import Operator, communicator_of
from .core.public import users_stack_level
from .core.result import AccuracyWarning, ConvergenceError, Result
from .driver.null_space import snaps_to_zero
from .driver.prepared import Prepared
from .functions.wrapped import Wrapped
from .method import Singular, Term, Unsuitable
from .options import Options, check_out, delivered, has_outside_values


class Sums:
    """Σ_j terms[k][j](A)·b_j for each output k. The terms of a row have one t.

    axes: the shape in which the outputs are arranged; by default one axis.
    promise: the tolerance to warn about, if it is not the one that `options` aim at.
    warns: False if the caller judges `Result.error` itself.
    workspace: scratch vectors and hierarchies, shared by sums that take turns on one size and type.
    """

    def __init__(
        self, A: OperatorLike, terms: Sequence[tuple[Term, ...]], options: Options,
        axes: tuple[int, ...] | None = None,
        *, promise: Options | None = None, warns: bool = True, workspace: Workspace | None = None,
    ) -> None:  # fmt: skip
        self.A, self.options = as_operator(A), options
        self.terms = [tuple(self._vetted(term) for term in row) for row in terms]
        self.axes = (len(terms),) if axes is None else axes
        self.promise, self.warns, self.workspace = promise, warns, workspace
        flat = [term for row in self.terms for term in row]
        self.is_complex = any(isinstance(term.t, complex) or not term.f.real for term in flat)
        self._prepared: dict[Hashable, Prepared] = {}

    def _vetted(self, term: Term) -> Term:
        """A callable is complex if it is so anywhere in A's bounds."""
        if not (isinstance(term.f, Wrapped) and term.f.real):
            return term
        facts = self.A.restricted_to_mask().facts if isinstance(self.A, Operator) else Facts()
        regions = [facts.region, *([Region.around(*facts.spectrum)] if facts.spectrum else [])]
        own = as_complex(term)
        return own if any(leaves_the_reals(own, region) for region in regions) else term

    def dtype(self, A: Operator, *dtypes: np.dtype) -> np.dtype:
        dtype = A.result_dtype(*dtypes)
        return np.result_type(dtype, 1j) if self.is_complex else dtype

    def prepared(self, A: Operator, dtype: np.dtype, converted: int = 0) -> Prepared:
        """The work that does not depend on the vectors, done once for each kind of them."""
        # A forked child prepares its own: it may have inherited a lock that is held.
        key = (dtype, converted, os.getpid())
        if key not in self._prepared:
            own = Prepared(A, self.terms, dtype, self.options, converted, self.workspace)
            self._prepared.setdefault(key, own)
        return self._prepared[key]

    def require_same(self, **more: object) -> None:
        """Ranks that were asked for different things would soon wait for each other forever."""
        communicator = communicator_of(self.A)
        if communicator.size > 1:
            settings = {**vars(self.options), "f_and_t": self.terms, "A": self.A.facts}
            del settings["callback"], settings["progress"]
            texts = {name: re.sub(" at 0x[0-9a-f]+", "", repr(x)) for name, x in settings.items()}
            communicator.require_same(**texts, **more)

    def once(self, sources: Sequence[Array], out: Array | None = None) -> Result:
        """A single call. Its workspace is freed now, and not whenever the collector next runs."""
        try:
            with contextlib.suppress(TurnsComplex):
                return self.apply(sources, out)
            self._release()
            self.terms = [tuple(map(as_complex, row)) for row in self.terms]
            self.is_complex, self._prepared = True, {}
            return self.apply(sources, out)
        finally:
            self._release()

    def _release(self) -> None:
        for prepared in self._prepared.values():
            prepared.engine.release()

    def apply(
        self, sources: Sequence[Array], out: Array | None = None, atol: float | None = None
    ) -> Result:
        """The sums for the vectors b_j, with this call's own `atol` if there is one."""
        first = sources[0]
        A, probes = (self.A, 0) if isinstance(self.A, Operator) else sized_for(self.A, first)
        with A.communicator.sharing_errors():
            columns, is_block = split_block(first, A.vector_shape, "b")
            dtype, shape = self.dtype(A, *(b.dtype for b in sources)), self.axes + first.shape
            if out is not None:
                check_out(out, shape, dtype)
            self.require_same(the_dtype=dtype, the_number_of_vectors=is_block * len(columns))
            outputs = len(self.terms) * len(columns)
            require_memory(outputs, A.shape[0] * dtype.itemsize, A.communicator.memory)
        with A.communicator.guard(), np.errstate(under="ignore"):
            converted = 0
            if self.options.max_vectors:
                converted = len(sources) + outputs if is_block else _copies(A, sources, dtype)
            prepared = self.prepared(A, dtype, converted)
            if probes:
                prepared.engine.work.matvecs += probes
            answer = prepared.apply(sources, shape, atol, self.promise)
            result, complaint = answer.result, answer.complaint() if self.warns else ""
            if complaint and (better := self._in_double(prepared, sources, shape, result)):
                result = better
            elif complaint:
                warnings.warn(complaint, AccuracyWarning, stacklevel=users_stack_level())
        return delivered(result, shape, out)

    def _in_double(
        self, first: Prepared, sources: Sequence[Array], shape: tuple[int, ...], missed: Result
    ) -> Result | None:
        """In place of an answer that single precision has spoilt, if the user left the way open.

        A must mean the same in both precisions: a matrix does, and so does one made of numbers,
        unless it is singular in single precision alone.
        """
        A, options, single = first.A, self.options, missed.value.dtype
        promise, limits = self.promise or options, np.finfo(single)
        rtol = promise.rtol_for(single) - float(limits.eps)  # the rest is for rounding the answer
        is_exact = isinstance(A.unwrap()[1], Matrix) or (A.adaptable and A.facts.region.is_bounded)
        is_open = not (options.method or options.max_vectors or A.communicator.size > 1)
        if not (limits.bits == 32 and is_exact and is_open and rtol > 0):
            return None
        aim, key = replace(options, rtol=rtol, atol=promise.atol / 2), (single, os.getpid())
        try:
            if key not in self._prepared:
                double = np.result_type(single, float)
                self._prepared.setdefault(key, Prepared(A, self.terms, double, aim))
            with (prepared := self._prepared[key]).lock:
                if snaps_to_zero(first.problem) and not snaps_to_zero(prepared.problem):
                    return None
                prepared.engine.work.matvecs += missed.matvecs
                answer = prepared.apply(sources, shape, None, None)
        except (ConvergenceError, Singular, Unsuitable, MemoryError):
            return None
        found = answer.result
        with np.errstate(over="ignore"):
            value = found.value.astype(single)
        rounding = length(value - found.value)
        if answer.complaint() or not rounding <= float(limits.eps) * length(found.value):
            return None  # also where the answer has left the range of single precision
        return replace(found, value=value, error=found.error + rounding)


def _copies(A: Operator, sources: Sequence[Array], dtype: np.dtype) -> int:
    """How many of the sources cannot be read where they lie."""
    copied = (
        b.dtype != dtype or not b.flags.c_contiguous or has_outside_values(A, b) for b in sources
    )
    return int(A.communicator.max(sum(copied)))
