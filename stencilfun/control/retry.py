"""Repeating a solve that has missed: with a tighter tolerance, or on another enclosure.

Throughout, the *excess* of an attempt is its error divided by the tolerance. Above 1 it has missed.
"""

import contextlib
import math
from collections.abc import Callable, Iterator
from itertools import islice
from typing import Generic, TypeVar

from ..core import Engine, Vectors
from ..method import Outcome, Tolerance, clear

T = TypeVar("T")

_OVERSHOOT = 4
"""Errors do not follow the tolerance exactly, so a retry tightens it this many times more than the
miss suggests. One retry is then usually enough."""
_LARGEST_CREDIBLE_EXCESS = 1e8
"""A larger excess comes from an answer that is all error, and says little of what is needed."""
_LEAST_PROGRESS = 1.5
"""If a retry lowers the excess by less than this factor, rounding is the cause and not
truncation."""
_MOST_ATTEMPTS = 8


def tighter(share: float, excess: float, used: float = 1.0) -> float:
    """Return the share of the tolerance to try next, after `share` of it gave this `excess`.

    `used` is the attempt's error over the tolerance that it was given. If that is below 1, the
    attempt would give the same answer until its tolerance has fallen by that factor too.
    """
    return share * min(used, 1.0) / (_OVERSHOOT * min(max(excess, 1.0), _LARGEST_CREDIBLE_EXCESS))


class Tightening:
    """Holds the `share` of the tolerance for the next attempt, which falls as far as `least`."""

    def __init__(self, share: float = 1.0, least: float = 0.0) -> None:
        self.share, self.least = share, least
        self._former_excess, self._attempts = math.inf, 1

    def again(self, excess: float, used: float = 1.0, has_room: bool = False) -> bool:
        """Tell whether another attempt is worthwhile, and if so lower `share` for it.

        `excess` and `used` are as for `tighter`. The caller sets `has_room` if it knows that
        rounding has not held the attempt back. Otherwise each attempt must improve on the last.
        """
        may_improve = has_room or excess < self._former_excess / _LEAST_PROGRESS
        is_exhausted = self.share <= self.least or self._attempts == _MOST_ATTEMPTS
        if not (excess > 1 and may_improve and used > 0) or is_exhausted:
            return False
        self.share = max(tighter(self.share, excess, used), self.least)
        self._former_excess = excess
        self._attempts += 1
        return True


def tightened(
    attempt: Callable[[Tolerance], tuple[Outcome, float]], engine: Engine, values: Vectors,
    tol: Tolerance, share: float,
) -> Outcome:  # fmt: skip
    """Repeat an attempt, from a `share` of the tolerance down, until its `values` meet the whole.

    Beside its outcome, an attempt returns the error of its inner solves over the tolerance that
    they were given. A value above 1 means that rounding held them back, and 0 that a tighter
    tolerance would be of no use.
    """
    tightening = Tightening(share, engine.eps / tol.rtol if tol.rtol else share)
    while True:
        outcome, used = attempt(tol.scaled(tightening.share))
        outcome = outcome.with_norms(engine, values)
        if not tightening.again(outcome.excess(tol), used, has_room=used <= 1):
            return outcome
        clear(values)


class EnclosureViolated(Exception):
    """A recurrence overflowed, or grew faster than an estimated enclosure allows."""


class Candidates(Generic[T]):
    """A list of enclosures or methods to try in turn, whose entries are made when first needed.

    Making one may take products. They are kept, so that every call on a plan sees the same list.
    """

    def __init__(self, make: Callable[[], Iterator[T]]) -> None:
        self._make, self._remaining = make, make()
        self.known: list[T] = []

    def get(self, index: int) -> T | None:
        """Return a known entry or the next one; None if there are no more."""
        if index == len(self.known):
            try:
                self.known.extend(islice(self._remaining, 1))
            except BaseException:
                # An exception ends a generator, so a later call must start a new one.
                self._remaining = islice(self._make(), index, None)
                raise
        return self.known[index] if index < len(self.known) else None

    def __iter__(self) -> Iterator[T]:
        index = 0
        while (candidate := self.get(index)) is not None:
            yield candidate
            index += 1

    def solve(
        self, attempt: Callable[[T], tuple[Outcome, bool]], values: Vectors,
        rounds_less: Callable[[T, T], bool] = lambda *_: False,
    ) -> Outcome | None:  # fmt: skip
        """Run `attempt` by the rules of `EnclosureAttempts`. Return None if no enclosure holds.

        Beside its outcome, an attempt returns whether it has missed the tolerance.
        """
        attempts = EnclosureAttempts(self, values, rounds_less)
        for enclosure in attempts:
            with contextlib.suppress(EnclosureViolated):
                outcome, missed = attempt(enclosure)
                if attempts.is_final(missed):
                    return outcome
        return None


class EnclosureAttempts(Generic[T]):
    """Yields the enclosures on which one solve is tried, and clears `values` between them.

    The caller goes on to the next if the spectrum proves to reach outside one, or if `is_final`
    says so. `rounds_less(second, first)` tells whether |f| is much smaller on the second.
    """

    def __init__(
        self, enclosures: Candidates[T], values: Vectors, rounds_less: Callable[[T, T], bool]
    ) -> None:
        self._enclosures, self._values, self._rounds_less = enclosures, values, rounds_less
        self._index, self._first_has_answered = 0, False

    def __iter__(self) -> Iterator[T]:
        while (enclosure := self._enclosures.get(self._index)) is not None:
            if self._index:
                clear(self._values)
            yield enclosure
            self._index += 1
        if self._first_has_answered:  # No later enclosure has held, so that answer is made again.
            clear(self._values)
            yield self._enclosures.known[0]

    def is_final(self, missed: bool) -> bool:
        """Tell whether the answer on the latest enclosure should stand.

        Rounding errors scale with the largest |f| on the enclosure, which the first one may
        overstate. So if it has missed the tolerance, a second that rounds less is tried too.
        """
        if not missed or self._index:
            return True
        second = self._enclosures.get(1)
        self._first_has_answered = True
        return second is None or not self._rounds_less(second, self._enclosures.known[0])
