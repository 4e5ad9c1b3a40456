"""The counter of the products with A that one call makes."""

import contextlib
import math
from collections.abc import Callable, Iterator

from .types import NO_CONTEXT

MAX_MATVECS = 2_000_000
"""The limit for one vector where `max_matvecs` is not given, and the highest polynomial degree."""


def ignore_progress(error: float) -> None:
    """Take the place of a progress report where nobody is watching."""


class Work:
    """The number of products made so far, their limit, and the function that reports progress.

    All the engines of a call share one. A product therefore counts wherever it is made: in a probe,
    in the solve itself, or in a solve of a transformed problem.
    """

    def __init__(self, max_matvecs: float = math.inf) -> None:
        self.matvecs = 0
        self.max_matvecs = max_matvecs
        self.report: Callable[[float], None] = ignore_progress
        """Takes an absolute error. Preparations that last as long as a solve call it too."""

    @property
    def remaining(self) -> int:
        """The number of products that are still allowed."""
        return int(max(0, min(self.max_matvecs - self.matvecs, 2**62)))

    def limit(self, products: float) -> contextlib.AbstractContextManager[None]:
        """Return a context within which at most so many more products are allowed."""
        if products < self.max_matvecs - self.matvecs:
            return self._limited_to(self.matvecs + math.floor(products))
        return NO_CONTEXT

    @contextlib.contextmanager
    def _limited_to(self, max_matvecs: int) -> Iterator[None]:
        former, self.max_matvecs = self.max_matvecs, max_matvecs
        try:
            yield
        finally:
            self.max_matvecs = former
