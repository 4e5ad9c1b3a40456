"""Stieltjes forms, which turn a function into a sum of shifted inverses."""

from collections.abc import Callable
from dataclasses import dataclass

from .base import Array, Function


@dataclass(frozen=True)
class Integral:
    """f(z) = constant + z**power * g(z**inner), where g(w) = ∫ dμ(s) / (w + s) over s ≥ 0."""

    g: Function
    rule: Callable[[int, float, float], tuple[Array, Array]]
    constant: float = 0.0
    power: int = 0
    inner: int = 1
    positive: bool = True
