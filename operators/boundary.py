"""Boundary conditions, as rules that give each ghost point a multiple of one unknown's value."""

from dataclasses import dataclass
from typing import Any, Literal

from stencilfun.core import finite_number


@dataclass(frozen=True)
class Robin:
    """alpha·u + beta·∂u/∂n = 0 on a face, with n pointing outwards."""

    alpha: float
    beta: float = 1.0

    def __post_init__(self) -> None:
        numbers = [
            finite_number(number, "a Robin coefficient") for number in (self.alpha, self.beta)
        ]
        if any(isinstance(x, complex) or x < 0 for x in numbers) or not any(numbers):
            raise ValueError(f"Robin coefficients must be non-negative and not both zero: {self}")


Condition = str | Robin
Rule = Literal["faces", "odd", "zero"]
"""What lies beyond a face: the grid's conditions; the same, but with an odd reflection past a
Dirichlet face, as high orders need; or zero everywhere, walls included, unless periodic."""

_NAMES = ("dirichlet", "neumann", "periodic")


@dataclass(frozen=True)
class Axis:
    """`length` unknowns, `spacing` apart, between a low and a high face."""

    length: int
    spacing: float
    faces: tuple[Condition, Condition]

    @property
    def periodic(self) -> bool:
        return self.faces[0] == "periodic"

    def reflection(self, side: int, layer: int, rule: Rule) -> tuple[int, float, float]:
        """The ghost `layer` ≥ 1 steps beyond a face is factor·u[depth] + lift·(boundary value).

        Returns (depth, factor, lift), with depth counted inwards from that face's first unknown.
        """
        face, distance = self.faces[side], (2 * layer - 1) * self.spacing
        if rule == "zero":
            return 0, 0.0, 0.0
        if face == "dirichlet":
            return (layer - 2, -1.0, 2.0) if rule == "odd" and layer > 1 else (0, 0.0, 1.0)
        if not isinstance(face, Robin):
            return layer - 1, 1.0, distance
        mean, slope = face.alpha / 2, face.beta / distance
        return layer - 1, (slope - mean) / (slope + mean), 1 / (slope + mean)

    def fold(self, position: int, rule: Rule) -> tuple[int, float]:
        """The unknown, and the factor, that give the value at any position."""
        if self.periodic:
            return position % self.length, 1.0
        total, last = 1.0, self.length - 1
        while not 0 <= position <= last:  # more than once only on a very short axis
            side = int(position > last)
            depth, factor, _ = self.reflection(side, position - last if side else -position, rule)
            position, total = last - depth if side else depth, total * factor
        return position, total


def face_gap(face: Condition) -> float:
    """From the last unknown to the face, in spacings."""
    return 1.0 if face == "dirichlet" else 0.5


def _condition(face: object) -> Condition:
    if isinstance(face, Robin):
        return face
    if isinstance(face, str) and face.lower() in _NAMES:
        return face.lower()
    raise ValueError(f"unknown boundary condition {face!r}; use one of {_NAMES} or Robin(...)")


def per_face(setting: object, ndim: int, name: str) -> list[tuple[Any, Any]]:
    """One value, or one an axis, each a value or a pair, as a (low, high) pair for every axis."""
    if not isinstance(setting, list | tuple) or (ndim == 1 and len(setting) == 2):
        setting = [setting] * ndim
    if len(setting) != ndim:
        raise ValueError(f"{name} must be one value or one for each of {ndim} axes: {setting!r}")
    pairs = [entry if isinstance(entry, list | tuple) else (entry, entry) for entry in setting]
    if any(len(pair) != 2 for pair in pairs):
        raise ValueError(f"each axis of {name} takes a value or a (low, high) pair: {setting!r}")
    return [(low, high) for low, high in pairs]


def parse_conditions(bc: object, ndim: int) -> tuple[tuple[Condition, Condition], ...]:
    pairs = tuple((_condition(low), _condition(high)) for low, high in per_face(bc, ndim, "bc"))
    for axis, (low, high) in enumerate(pairs):
        if (low == "periodic") != (high == "periodic"):
            raise ValueError(f"axis {axis} has one periodic face; both must be, or neither")
    return pairs
