"""Restarts by quadrature: f(z) ≈ Σ w/(σ - z) turns the error function into Σ wρ(σ)/(σ - z).

The nodes σ lie on the cut of a Stieltjes form, or on an ellipse around the Ritz values if f is
entire. Two rules a factor √2 apart are compared, and refined until they agree to rounding.
"""

import math
from abc import ABC, abstractmethod
from typing import Any

import numpy as np
from numpy.typing import NDArray

from ..core.result import ConvergenceError
from ..functions.base import EPS, Function
from ..functions.integral import gauss_rule
from ..method import Term
from .projection import Projection, Residual, length

Array = NDArray[Any]


def is_entire(f: Function) -> bool:
    return f.known and not f.singularities


def has_rule(f: Function) -> bool:
    return is_entire(f) or (f.integral is not None and f.integral.inner == 1)


class _Path(ABC):
    """Where the nodes lie, fitted to the Ritz values so far."""

    count: int
    most: int

    @abstractmethod
    def rule(self, count: int) -> tuple[Array, Array]:
        """Nodes and weights."""

    @abstractmethod
    def suits(self, ritz: Array, rho: Residual) -> bool: ...

    def polynomial_part(self, z: Array, nodes: Array, weights: Array) -> Any:
        """What must be added to Σ w/(σ - z) to give f; the first cycle takes care of it."""
        return 0.0


class _Cut(_Path):
    most = 1000

    def __init__(self, term: Term, ritz: Array, rho: Residual) -> None:
        assert term.f.integral is not None
        self.term, self.form = term, term.f.integral
        self.start = self.form.density.start if self.form.density else 0.0
        low, high = self._range(np.append(rho.poles, ritz), rho)
        # Rounded ends last for many cycles, and let solves share cached rules.
        self.low = 16.0 ** math.floor(math.log(low / 4, 16))
        self.high = 4.0 ** math.ceil(math.log(2 * high, 4))
        self.count = 4 * math.ceil(math.log(16 * self.high / self.low) / 2.5)

    def _range(self, ritz: Array, rho: Residual) -> tuple[float, float]:
        distances, t = np.abs(self.term.t * ritz + self.start), self.term.t
        low = min(distances.min(), abs(t) * rho.resolution(-self.start / t))
        return max(low, EPS * distances.max()), distances.max()

    def suits(self, ritz: Array, rho: Residual) -> bool:
        low, high = self._range(ritz, rho)
        return self.low <= low and high <= self.high

    def rule(self, count: int) -> tuple[Array, Array]:
        form, t = self.form, self.term.t
        s, w = np.zeros(1), np.ones(1)
        if form.density is not None:
            s, w = gauss_rule(form.density, count, self.low, self.high)
        s = s + self.start
        return -s / t, -self.term.weight / t * w * (-s - form.root) ** form.power

    def polynomial_part(self, z: Array, nodes: Array, weights: Array) -> Any:
        return math.nan if self.form.power or self.form.constant else 0.0


class _Ellipse(_Path):
    """center + focus·(w + 1/w)/2 for |w| = exp(level), with the level that cancels least."""

    most = 2**16

    def __init__(self, term: Term, ritz: Array, rho: Residual) -> None:
        self.term, points = term, np.append(rho.poles, ritz) + 0j
        x, y = points.real, points.imag
        self.center = complex(x.max() + x.min(), y.max() + y.min()) / 2
        axes = np.ptp(x) / 2 + 1e-3 / abs(term.t), 0.5j * (np.ptp(y) + 2e-3 / abs(term.t))
        foci = [axis * part for axis in axes for part in (1, 0.99, 0.95, 0.8, 0.4)]
        self.focus = min(foci, key=lambda focus: self._peak(points, focus))
        self.inner = float(self._levels(points, self.focus).max())
        margins = np.exp2(np.arange(3, -12, -0.5))
        masses = np.array([self._mass(self.inner + margin, rho) for margin in margins])
        self.margin = float(margins[np.argmax(masses <= 4 * masses.min())])
        self.count = 8 * math.ceil(3 / self.margin + 4)

    def _levels(self, z: Array, focus: complex) -> Array:
        return np.asarray(np.abs(np.arccosh((z - self.center) / focus).real))

    def _curve(self, focus: complex, level: float, angles: Array) -> tuple[Array, Array]:
        w = np.exp(level + 1j * angles)
        return self.center + focus * (w + 1 / w) / 2, focus * (w - 1 / w) / 2

    def _peak(self, points: Array, focus: complex) -> float:
        level = float(self._levels(points, focus).max())
        z = self._curve(focus, level, np.linspace(0, 2 * np.pi, 65))[0]
        size = np.abs(z - self.center).max()
        return float(np.nan_to_num(np.abs(self.term(z)).max() * size, nan=np.inf, posinf=np.inf))

    def _mass(self, level: float, rho: Residual) -> float:
        z = self._curve(self.focus, level, np.linspace(0, 2 * np.pi, 64, endpoint=False))[0]
        logs = np.log(np.abs(self.term(z)) + 1e-300) + rho.log_size(z)
        mass = float(np.exp(logs.max())) * (1 + 1 / (level - self.inner)) ** 0.5
        return math.inf if math.isnan(mass) else mass

    def suits(self, ritz: Array, rho: Residual) -> bool:
        return bool(self._levels(ritz + 0j, self.focus).max() <= self.inner + self.margin / 2)

    def rule(self, count: int) -> tuple[Array, Array]:
        angles = 2 * np.pi * (np.arange(count) + 0.5 - count / 2) / count
        nodes, tangents = self._curve(self.focus, self.inner + self.margin, angles)
        weights = self.term(nodes) * tangents / count
        return nodes[weights != 0], weights[weights != 0]


class Rule:
    """The error function after the cycles in `rho`. Its cost does not grow with their number."""

    def __init__(self, term: Term, beta: float) -> None:
        self.term, self.beta = term, beta
        self.path: _Path | None = None
        self.noise = self.peak = self.fitted_mass = 0.0

    def _fit(self, cycle: Projection, rho: Residual) -> None:
        self.path = (_Ellipse if is_entire(self.term.f) else _Cut)(self.term, cycle.ritz, rho)
        self.count = self.path.count
        self.rules = [self._rule(self.count, rho)]
        self._refine(rho)
        self.fitted_mass = 0.0

    def _rule(self, count: int, rho: Residual) -> tuple[Array, Array, Array]:
        """Nodes, their weights for f, and their weights for the error function."""
        assert self.path is not None
        nodes, weights = self.path.rule(count)
        return nodes, self.beta * weights, self.beta * weights * rho(nodes)

    def _refine(self, rho: Residual) -> None:
        self.count = math.ceil(self.count * math.sqrt(2))
        self.rules = [self.rules[-1], self._rule(self.count, rho)]

    def _evaluate(self, cycle: Projection) -> tuple[Array, float, float]:
        """The update, its uncertainty, and the sum of the sizes of its terms."""
        coarse, fine = (cycle.solutions(nodes) * weights for nodes, _, weights in self.rules)
        y = fine.sum(axis=1)
        return y, length(y - coarse.sum(axis=1)), length(np.abs(fine).sum(axis=1))

    def advance(self, cycle: Projection, rho: Residual) -> Array:
        """The update from `cycle`, which is not yet part of `rho`, in Schur coordinates."""
        if self.path is None or not self.path.suits(cycle.ritz, rho):
            self._fit(cycle, rho)
        y, doubt, mass = self._evaluate(cycle)
        if 0 < 10 * self.fitted_mass < mass > 100 * length(y):  # cancellation is setting in
            self._fit(cycle, rho)
            y, doubt, mass = self._evaluate(cycle)
        assert self.path is not None
        while not doubt <= 1e-13 * mass + 1e-14 * self.peak:
            former = doubt
            if self.count < self.path.most:
                self._refine(rho)
                y, doubt, mass = self._evaluate(cycle)
            if former / 2 < doubt < 1e-10 * mass or self.count >= self.path.most:
                self.noise += doubt
                break
        if not doubt <= 1e-4 * max(mass, self.peak):
            raise ConvergenceError(
                f"the quadrature for {self.term.f.name} does not converge: Ritz values lie next to"
                " its cut, or t is too long. Use Arnoldi(), TwoPassLanczos() or a larger m"
            )
        self.fitted_mass, self.peak = self.fitted_mass or mass, max(self.peak, mass)
        self.noise = math.hypot(self.noise, doubt / 8, 4 * EPS * mass)
        factor = Residual(cycle)
        self.rules = [(nodes, w, weights * factor(nodes)) for nodes, w, weights in self.rules]
        return y

    def at_ritz_values(self, cycle: Projection) -> float:
        """The largest |g| at the Ritz values: a cheap hint of the error, and often too low."""
        nodes, _, weights = self.rules[-1]
        return float(np.abs((1 / (nodes - cycle.ritz[:, None])) @ weights).max())

    def __call__(self, z: Array, rho: Residual) -> tuple[Array, Array]:
        """g(z), and the factor by which it magnifies rounding errors."""
        assert self.path is not None
        nodes, plain, weights = self.rules[-1]
        kernel = 1 / (nodes - z[:, None])
        # Where the rule no longer represents f, the rest of f still enters g, times ρ.
        exact, factor = self.beta * self.term(z), rho(z)
        missed = exact - kernel @ plain - self.path.polynomial_part(z, nodes, plain)
        beyond = ((np.abs(missed) > np.abs(exact) / 100) | np.isinf(exact)) & (np.abs(factor) < 1)
        return kernel @ weights + np.where(beyond, factor * missed, 0), np.zeros(len(z))
