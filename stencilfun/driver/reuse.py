"""Keeping what was prepared for a single call, in case the same call comes again on that operator.

An operator has a few recent preparations attached, which are freed with it. One is kept only if it
cannot go stale and holds little memory. While in use it is taken out, so that threads never share
one and a failed call leaves none behind.
"""

import copy
from collections.abc import Hashable, Sequence

import numpy as np

from ..core import Operator
from ..core.operator import Affine, Composite
from ..core.recent import Recent
from ..functions.markov import Stieltjes
from ..method import Term
from ..options import Options
from .prepared import Prepared

_SMALL_BYTES = 2**20
"""A preparation that holds no more than this keeps all of it, its scratch vectors included."""
_KEPT_IF_SMALL = 8
"""An operator keeps so many if one sweep reads at most `_SMALL_BYTES`, and otherwise only one."""
_MOST_COEFFICIENTS = 10**5
"""A longer job has large tables of coefficients, and far outlasts its own preparation."""


class Reuse:
    """The place of one call's preparation among those that its operator keeps."""

    def __init__(self, A: Operator, key: Hashable) -> None:
        scale, base, shift = A.unwrap()
        self._A, self._key = A, (scale, shift, A.facts, key)
        if not hasattr(base, "_preparations"):
            base._preparations = Recent(_KEPT_IF_SMALL)
        self._kept: Recent[Prepared] = base._preparations

    @classmethod
    def of(
        cls, A: Operator, terms: Sequence[tuple[Term, ...]], dtype: np.dtype, options: Options
    ) -> "Reuse | None":
        """Return the place for this call, or None if its preparation must not be kept.

        Budgets shape the preparation, and a callback would be kept alive by it. Under MPI, ranks
        that had kept different things would wait for each other forever.
        """
        is_limited = options.max_matvecs or options.max_vectors
        if is_limited or options.callback or A.communicator.size > 1:
            return None
        if not (_is_immutable(A) and _are_immutable(terms, options)):
            return None
        key = (tuple(terms), dtype, options)
        try:
            hash(key)
        except TypeError:  # A user's settings may hold an array or a list.
            return None
        return cls(A, key)

    def take(self) -> Prepared | None:
        """Return the preparation of an earlier call, which is no longer kept until `put_back`."""
        prepared = self._kept.take(self._key)
        if prepared is None and self._kept.capacity == 1:
            self._kept.clear()  # The new preparation should not have to live beside it.
        return prepared

    def operator(self) -> Operator:
        """Return a stand-in for A, to prepare with. It shares every attribute of A.

        If a preparation referred to A itself, the two would form a cycle, and A's memory would be
        freed only when the garbage collector next ran.
        """
        base = self._A.unwrap()[1]
        twin = object.__new__(type(base))
        twin.__dict__ = base.__dict__
        if not isinstance(self._A, Affine):
            return twin
        scaled = copy.copy(self._A)
        scaled.base = twin
        return scaled

    def put_back(self, prepared: Prepared, matvecs: int) -> None:
        """Keep the preparation of a call that took so many products, or else free its memory."""
        engine = prepared.engine
        sweep_bytes = engine.sweep_size * engine.dtype.itemsize
        held = engine.spare.held_vectors
        is_small = (held + len(engine.spare)) * sweep_bytes <= _SMALL_BYTES
        if not is_small:
            engine.release()
            if prepared.route:  # The costs of methods that lost may have left parts of A there.
                prepared.route.problem.memo.clear()
        if (is_small or not held) and matvecs * len(prepared.terms) <= _MOST_COEFFICIENTS:
            self._kept.capacity = _KEPT_IF_SMALL if sweep_bytes <= _SMALL_BYTES else 1
            self._kept.put(self._key, prepared)


def _is_ours(thing: object) -> bool:
    return type(thing).__module__.startswith("stencilfun.")


def _is_immutable(A: Operator) -> bool:
    """Tell whether A certainly stays the same. One without bounds runs the user's own code."""
    base = A.unwrap()[1]
    if isinstance(base, Composite):
        return _is_ours(base) and all(map(_is_immutable, base._parts))
    return base.facts.region.is_bounded and (base.is_stencil or _is_ours(base))


def _are_immutable(terms: Sequence[tuple[Term, ...]], options: Options) -> bool:
    """Tell whether the method is a frozen dataclass, and no function runs the user's own code."""
    parameters = getattr(options.method, "__dataclass_params__", None)
    if options.method is not None and not (parameters and parameters.frozen):
        return False
    functions = (term.f for row in terms for term in row)
    return all(f.known and _is_ours(f) and not isinstance(f, Stieltjes) for f in functions)
