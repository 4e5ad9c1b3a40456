"""Rectangles of the complex plane that hold an operator's numerical range."""

import math
from dataclasses import dataclass

import numpy as np
from numpy.typing import NDArray

from .types import Array


@dataclass(frozen=True)
class Region:
    """The rectangle left ≤ Re z ≤ right, bottom ≤ Im z ≤ top. An unknown side is infinite.

    The numerical range holds the spectrum, and is real exactly if the operator is Hermitian, so a
    region states symmetry too.
    """

    left: float = -math.inf
    right: float = math.inf
    bottom: float = -math.inf
    top: float = math.inf

    @classmethod
    def real(cls, left: float = -math.inf, right: float = math.inf) -> "Region":
        """Return the interval [left, right] of the real axis."""
        return cls(float(left), float(right), 0.0, 0.0)

    @classmethod
    def around(cls, *points: complex) -> "Region":
        """Return the smallest rectangle that holds the points."""
        reals, imaginaries = [z.real for z in points], [z.imag for z in points]
        return cls(*map(float, (min(reals), max(reals), min(imaginaries), max(imaginaries))))

    @property
    def is_real(self) -> bool:
        return self.bottom == self.top == 0

    @property
    def is_segment(self) -> bool:
        """Whether the rectangle has no width or no height.

        Its operator is then normal, being a shifted multiple of a Hermitian one.
        """
        return self.left == self.right or self.bottom == self.top

    @property
    def radius(self) -> float:
        """The largest |z| in the rectangle."""
        return math.hypot(max(-self.left, self.right), max(-self.bottom, self.top))

    @property
    def is_bounded(self) -> bool:
        return all(map(math.isfinite, (self.left, self.right, self.bottom, self.top)))

    @property
    def corners(self) -> tuple[complex, complex]:
        """The lower left and the upper right corner."""
        return complex(self.left, self.bottom), complex(self.right, self.top)

    def __add__(self, other: "Region") -> "Region":
        """Return the rectangle of all sums z + w, with z from this one and w from the other."""
        return Region(
            self.left + other.left,
            self.right + other.right,
            self.bottom + other.bottom,
            self.top + other.top,
        )

    def __and__(self, other: "Region") -> "Region":
        """Return the intersection. If it is empty, left > right or bottom > top."""
        return Region(
            max(self.left, other.left),
            min(self.right, other.right),
            max(self.bottom, other.bottom),
            min(self.top, other.top),
        )

    def meets(self, other: "Region") -> bool:
        """Tell whether the two rectangles have a point in common."""
        common = self & other
        return common.left <= common.right and common.bottom <= common.top

    def holds(self, z: Array) -> NDArray[np.bool_]:
        """Tell for each z whether it lies in the rectangle."""
        return np.asarray(self.nearest(z) == z)

    def nearest(self, z: Array) -> Array:
        """Return the rectangle's nearest point to each z. Real points stay real if they can."""
        real = np.clip(z.real, self.left, self.right)
        if np.isrealobj(z) and self.bottom <= 0 <= self.top:
            return np.asarray(real)
        return np.asarray(real + 1j * np.clip(z.imag, self.bottom, self.top))

    def shifted(self, shift: complex) -> "Region":
        return self + Region.around(shift)

    def scaled(self, factor: complex) -> "Region":
        """Return the smallest rectangle that holds factor·z for every z in this one."""

        def times(number: float, lo: float, hi: float) -> list[float]:
            """Return the ends of number·[lo, hi], taking 0·∞ as 0."""
            return sorted([number * lo, number * hi]) if number else [0.0, 0.0]

        a, b = float(factor.real), float(factor.imag)
        times_a = Region(*times(a, self.left, self.right), *times(a, self.bottom, self.top))
        times_ib = Region(*times(-b, self.bottom, self.top), *times(b, self.left, self.right))
        return times_a + times_ib

    def conjugate(self) -> "Region":
        return Region(self.left, self.right, -self.top, -self.bottom)
