"""Repeats a solve that has missed its tolerance: with a tighter one, or on another enclosure.

The *excess* of an attempt is its error divided by the tolerance. Above 1 it has *missed*. An
attempt gives its inner solves only a *share* of that tolerance, and its *inner excess* is their
error divided by what they were given.

An *enclosure* is a set, such as an interval or an ellipse, that an expansion of f takes to hold A's
spectrum. `values` are the vectors into which an attempt writes its answers.
"""

import contextlib
import math
from collections.abc import Callable, Iterator
from itertools import islice
from typing import Generic, TypeVar

from ..core import Engine, Vectors
from ..method import Outcome, Tolerance, clear, discard

T = TypeVar("T")

_EXTRA_TIGHTENING = 4
"""Errors do not follow the tolerance exactly, so a retry tightens it this many times more than the
miss suggests. One retry is then usually enough."""
_LARGEST_CREDIBLE_EXCESS = 1e8
"""A larger excess is treated as this one. It comes from an answer with no correct digits, whose
norm says little about the tolerance that is needed."""
_LEAST_PROGRESS = 1.5
"""If a retry lowers the excess by less than this factor, rounding is taken to be the cause, and no
further retry is made."""
_MOST_ATTEMPTS = 8
"""A solve is attempted at most this many times, the first included."""


def tighter(share: float, excess: float, inner_excess: float = 1.0) -> float:
    """Return the share of the tolerance to try next, after `share` of it gave this `excess`.

    An `inner_excess` below 1 means that the inner solves were more accurate than required. They
    would give the same answer until their tolerance has fallen by that factor, so it is applied
    too.
    """
    return (
        share
        * min(inner_excess, 1.0)
        / (_EXTRA_TIGHTENING * min(max(excess, 1.0), _LARGEST_CREDIBLE_EXCESS))
    )


class Tightening:
    """Holds the `share` of the tolerance for the next attempt, which never falls below `least`."""

    def __init__(self, share: float = 1.0, least: float = 0.0) -> None:
        self.share, self.least = share, least
        self._former_excess, self._attempts = math.inf, 1

    def again(
        self, excess: float, inner_excess: float = 1.0, is_above_rounding: bool = False
    ) -> bool:
        """Tell whether another attempt is worthwhile, and if so lower `share` for it.

        The caller sets `is_above_rounding` if it knows that rounding has not limited the attempt's
        accuracy. Otherwise each attempt must improve on the last by `_LEAST_PROGRESS`. An
        `inner_excess` of 0 says that a tighter tolerance would be of no use.
        """
        may_improve = is_above_rounding or excess < self._former_excess / _LEAST_PROGRESS
        is_exhausted = self.share <= self.least or self._attempts == _MOST_ATTEMPTS
        if not (excess > 1 and may_improve and inner_excess > 0) or is_exhausted:
            return False
        self.share = max(tighter(self.share, excess, inner_excess), self.least)
        self._former_excess = excess
        self._attempts += 1
        return True


def tightened(
    attempt: Callable[[Tolerance], tuple[Outcome, float]], engine: Engine, values: Vectors,
    tol: Tolerance, share: float,
) -> Outcome:  # fmt: skip
    """Repeat an attempt with ever smaller shares of `tol`, until its `values` meet `tol` itself.

    The first attempt gets `share`. Each returns its outcome and its inner excess, which is above 1
    if rounding has limited the inner solves, and 0 if a tighter tolerance would be of no use. The
    last outcome is returned, and may still be a miss.
    """
    # A relative tolerance is not tightened below eps. An absolute one has no such floor.
    tightening = Tightening(share, engine.eps / tol.rtol if tol.rtol else 0.0)
    while True:
        outcome, inner_excess = attempt(tol.scaled(tightening.share))
        outcome = outcome.with_norms(engine, values)
        if not tightening.again(
            outcome.excess(tol), inner_excess, is_above_rounding=inner_excess <= 1
        ):
            return outcome
        discard(values, tol)


class EnclosureViolated(Exception):
    """The spectrum reaches outside an enclosure, as a recurrence shows by overflow or growth."""


class Candidates(Generic[T]):
    """A list of enclosures or methods to try in turn, whose entries are made when first needed.

    `make` returns a new iterator over them. Making an entry may take products with A. Entries are
    kept in `known`, so that every solve with one prepared solver sees the same list.
    """

    def __init__(self, make: Callable[[], Iterator[T]]) -> None:
        self._make, self._remaining = make, make()
        self.known: list[T] = []

    def get(self, index: int) -> T | None:
        """Return the entry at `index`, or None if the list has ended.

        `index` is at most the number of known entries, so that at most one is made.
        """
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
        """Run `attempt` on the enclosures in turn, and return the outcome that is to stand.

        An attempt returns its outcome and whether it has missed the tolerance, or raises
        `EnclosureViolated`. Return None if every enclosure is violated. `EnclosureAttempts` has the
        rules, and explains `rounds_less`.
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
    returns False. `rounds_less(second, first)` tells whether the largest |f|, and with it the
    rounding error, is much smaller on the second enclosure than on the first.
    """

    def __init__(
        self, enclosures: Candidates[T], values: Vectors, rounds_less: Callable[[T, T], bool]
    ) -> None:
        self._enclosures, self._values, self._rounds_less = enclosures, values, rounds_less
        self._index, self._first_has_missed = 0, False

    def __iter__(self) -> Iterator[T]:
        while (enclosure := self._enclosures.get(self._index)) is not None:
            if self._index:
                clear(self._values)
            yield enclosure
            self._index += 1
        if self._first_has_missed:
            # Every later enclosure was violated, so the answer on the first is computed again.
            clear(self._values)
            yield self._enclosures.known[0]

    def is_final(self, missed: bool) -> bool:
        """Tell whether the answer on the latest enclosure, which may have `missed`, should stand.

        Rounding errors scale with the largest |f| on the enclosure, which the first one may
        overstate. So after a miss on the first, the second is tried too if it `rounds_less`.
        """
        if not missed or self._index:
            return True
        second = self._enclosures.get(1)
        self._first_has_missed = True
        return second is None or not self._rounds_less(second, self._enclosures.known[0])
