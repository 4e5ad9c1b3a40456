"""The entry point beneath all others: sums of functions of one operator, applied to vectors."""

import os
import re
import warnings
from collections.abc import Hashable, Sequence
from typing import NamedTuple

import numpy as np

from .control.feature_points import UnexpectedComplexValue, as_complex, takes_complex_values
from .core import Array, Facts, OperatorLike, Region
from .core.arrays import split_block
from .core.engine import Workspace
from .core.matrices import as_operator, sized_for
from .core.memory import require_memory
from .core.operator import Operator, communicator_of
from .core.public import users_stack_level
from .core.result import AccuracyWarning, Result
from .driver.answer import Answer
from .driver.prepared import Goals, Prepared
from .driver.reuse import Reuse
from .functions.wrapped import Wrapped
from .method import Term
from .options import Options, check_out, delivered, has_outside_values


class _Call(NamedTuple):
    """What follows from the vectors of one call, once they have been checked."""

    A: Operator
    dtype: np.dtype
    shape: tuple[int, ...]
    """The shape of the result's value."""
    reserved_vectors: int
    """The number of vectors that go to copies; see `Budget`. It is 0 unless there is a budget."""
    probes: int
    """The products that were spent on finding the type of a callable."""


class Sums:
    """The sums x_k = Σ_j terms[k][j](A)·b_j. All the terms of one output have the same t.

    axes: the shape in which the outputs are arranged; by default a single axis.
    promise: the tolerance to warn about, if it is not the one that `options` aim at.
    warns: False if the caller judges `Result.error` itself.
    workspace: scratch vectors and hierarchies, shared by sums that take turns on one size and type.
    """

    def __init__(
        self, A: OperatorLike, terms: Sequence[tuple[Term, ...]], options: Options,
        axes: tuple[int, ...] | None = None,
        *, promise: Options | None = None, warns: bool = True, workspace: Workspace | None = None,
    ) -> None:  # fmt: skip
        self.A, self.options = A if isinstance(A, Operator) else as_operator(A), options
        self.terms = [tuple(map(self._with_true_type, row)) for row in terms]
        self.axes = (len(terms),) if axes is None else axes
        self.promise, self.warns, self.workspace = promise, warns, workspace
        self.is_complex = any(
            isinstance(term.t, complex) or not term.f.real for row in self.terms for term in row
        )
        self._prepared: dict[Hashable, Prepared] = {}
        self._dtypes: dict[tuple[np.dtype, ...], np.dtype] = {}

    def _with_true_type(self, term: Term) -> Term:
        """Return the term, marked as complex if f is a callable that is so within A's bounds."""
        if not (isinstance(term.f, Wrapped) and term.f.real):
            return term
        facts = self.A.restricted_to_mask().facts if isinstance(self.A, Operator) else Facts()
        regions = [facts.region, *([Region.around(*facts.spectrum)] if facts.spectrum else [])]
        complex_term = as_complex(term)
        is_complex = any(takes_complex_values(complex_term, region) for region in regions)
        return complex_term if is_complex else term

    def dtype(self, A: Operator, *dtypes: np.dtype) -> np.dtype:
        """Return the number type of the outputs, for sources of these types."""
        if (dtype := self._dtypes.get(dtypes)) is None:
            dtype = A.result_dtype(*dtypes)
            dtype = self._dtypes[dtypes] = np.result_type(dtype, 1j) if self.is_complex else dtype
        return dtype

    def prepared(self, A: Operator, dtype: np.dtype, reserved_vectors: int = 0) -> Prepared:
        """Return the work that does not depend on the vectors, which is done once for each type."""
        # A forked child prepares afresh, since it may have inherited a lock that is held.
        key = (dtype, reserved_vectors, os.getpid())
        if (prepared := self._prepared.get(key)) is None:
            prepared = Prepared(
                A, self.terms, dtype, self.options, reserved_vectors, self.workspace
            )
            prepared = self._prepared.setdefault(key, prepared)
        return prepared

    def require_same(self, **more: object) -> None:
        """Raise unless all ranks were asked for the same sums. Else they would wait forever."""
        communicator = communicator_of(self.A)
        if communicator.size > 1:
            settings = {**vars(self.options), "f_and_t": self.terms, "A": self.A.facts}
            del settings["callback"], settings["progress"]
            texts = {name: re.sub(" at 0x[0-9a-f]+", "", repr(x)) for name, x in settings.items()}
            communicator.require_same(**texts, **more)

    def apply(
        self, sources: Sequence[Array], out: Array | None = None, atol: float | None = None
    ) -> Result:
        """Compute the sums for these b_j, and keep the preparation and workspace for the next call.

        `atol` takes the place of that in the options, for this call.
        """
        call = self._checked(sources, out)
        with call.A.communicator.guard(), np.errstate(under="ignore"):
            prepared = self.prepared(call.A, call.dtype, call.reserved_vectors)
            if call.probes:
                prepared.work.matvecs += call.probes
            answer = prepared.apply(sources, call.shape, self._goals(call.dtype, atol))
            self._warn_of(answer)
        return delivered(answer.result, out)

    def once(self, sources: Sequence[Array], out: Array | None = None) -> Result:
        """Compute the sums in a single call, which leaves no large workspace behind."""
        call = self._checked(sources, out)
        try:
            with call.A.communicator.guard(), np.errstate(under="ignore"):
                reuse = Reuse(call.A, self.terms, call.dtype, self.options, call.reserved_vectors)
                with reuse as prepared:
                    prepared.work.matvecs += call.probes
                    answer = prepared.apply(sources, call.shape, self._goals(call.dtype, None))
                    reuse.matvecs = answer.result.matvecs
                self._warn_of(answer)
            return delivered(answer.result, out)
        except UnexpectedComplexValue:  # The samples of a callable f had shown only real values.
            terms = [tuple(map(as_complex, row)) for row in self.terms]
            if terms == self.terms:
                raise
        again = Sums(self.A, terms, self.options, self.axes, promise=self.promise, warns=self.warns)
        return again.once(sources, out)

    def _checked(self, sources: Sequence[Array], out: Array | None) -> _Call:
        """Check the shapes and types of a call's vectors, and that its outputs fit in memory."""
        first = sources[0]
        A, probes = (self.A, 0) if isinstance(self.A, Operator) else sized_for(self.A, first)
        communicator, reserved_vectors = A.communicator, 0
        with communicator.sharing_errors():
            columns, is_block = split_block(first, A.vector_shape, "b")
            dtype, shape = self.dtype(A, *[b.dtype for b in sources]), self.axes + first.shape
            if out is not None:
                check_out(out, shape, dtype)
            if communicator.size > 1:
                self.require_same(the_dtype=dtype, the_number_of_vectors=is_block * len(columns))
            outputs = len(self.terms) * len(columns)
            require_memory(outputs, A.shape[0] * dtype.itemsize, communicator.memory)
            if self.options.max_vectors:
                reserved_vectors = (
                    len(sources) + outputs if is_block else _copies(A, sources, dtype)
                )
        return _Call(A, dtype, shape, reserved_vectors, probes)

    def _goals(self, dtype: np.dtype, atol: float | None) -> Goals:
        aim = self.options.rtol_for(dtype), self.options.atol if atol is None else atol
        promise = (self.promise.rtol_for(dtype), self.promise.atol) if self.promise else aim
        return Goals(aim, promise, self.warns)

    def _warn_of(self, answer: Answer) -> None:
        if self.warns and (warning_text := answer.warning_text()):
            warnings.warn(warning_text, AccuracyWarning, stacklevel=users_stack_level())


def _copies(A: Operator, sources: Sequence[Array], dtype: np.dtype) -> int:
    """Return how many of the sources cannot be read where they lie, on the rank that has most."""
    are_copied = (
        b.dtype != dtype or not b.flags.c_contiguous or has_outside_values(A, b) for b in sources
    )
    return int(A.communicator.max(sum(are_copied)))
