"""Repeating a solve that has missed: with a tighter tolerance, or on another enclosure."""

import contextlib
import math
from collections.abc import Callable, Iterator
from itertools import islice
from typing import Generic, TypeVar

from ..core import Engine, Vectors
from ..method import Outcome, Tolerance, clear

T = TypeVar("T")

_OVERSHOOT = 4  # errors do not follow the tolerance exactly, and one retry should be enough
_MOST_AT_ONCE = 1e8  # an excess beyond this comes from an answer that is all error
_PROGRESS = 1.5  # the least fall of the excess that shows truncation, not rounding, at work
_MOST_ATTEMPTS = 8


def tighter(share: float, excess: float, used: float = 1.0) -> float:
    """The share of a tolerance to try next, after an error of `excess` times the whole.

    An attempt that `used` only a part of its own tolerance would not change before that is gone.
    """
    return share * min(used, 1.0) / (_OVERSHOOT * min(max(excess, 1.0), _MOST_AT_ONCE))


class Tightening:
    """The `share` of the tolerance for each attempt, down to `least`."""

    def __init__(self, share: float = 1.0, least: float = 0.0) -> None:
        self.share, self.least = share, least
        self._former, self._attempts = math.inf, 1

    def again(self, excess: float, used: float = 1.0, has_room: bool = False) -> bool:
        """Whether to try again. An attempt `has_room` if rounding has not held it back."""
        helps = has_room or excess < self._former / _PROGRESS
        spent = self.share <= self.least or self._attempts == _MOST_ATTEMPTS
        if not (excess > 1 and helps and used > 0) or spent:
            return False
        self.share = max(tighter(self.share, excess, used), self.least)
        self._former, self._attempts = excess, self._attempts + 1
        return True


def tightened(
    attempt: Callable[[Tolerance], tuple[Outcome, float]], engine: Engine, values: Vectors,
    tol: Tolerance, share: float,
) -> Outcome:  # fmt: skip
    """Repeat an attempt, from a `share` of the tolerance down, until its `values` meet the whole.

    An attempt also returns its error over its own tolerance. Above 1 only rounding is left.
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
    """Enclosures or methods to try in turn. Kept, so that no call depends on those before it."""

    def __init__(self, make: Callable[[], Iterator[T]]) -> None:
        self.make, self.more = make, make()
        self.known: list[T] = []

    def get(self, index: int) -> T | None:
        if index == len(self.known):
            try:
                self.known.extend(islice(self.more, 1))
            except BaseException:  # the generator is spent; let a later call start afresh
                self.more = islice(self.make(), index, None)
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
        """On the first that is not `EnclosureViolated`, if any.

        An attempt also says whether rounding spoiled it. Rounding scales with the largest |f| on
        the enclosure, which the first may overstate: the second then runs if it `rounds_less`.
        Should it and all the others be outgrown, the first runs again.
        """
        spoiled = None
        for index, candidate in enumerate(self):
            if index:
                clear(values)
            with contextlib.suppress(EnclosureViolated):
                outcome, is_spoiled = attempt(candidate)
                second = self.get(1) if is_spoiled and index == 0 else None
                if second is None or not rounds_less(second, candidate):
                    return outcome
                spoiled = candidate
        if spoiled is None:
            return None
        clear(values)
        return attempt(spoiled)[0]
