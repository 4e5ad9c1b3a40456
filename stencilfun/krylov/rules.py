"""Restarts by quadrature: f(z) ≈ Σ w/(σ - z) turns the error function into Σ wρ(σ)/(σ - z).

Two rules a factor √2 apart are compared, and refined until they agree to rounding. Arrays have
the nodes on their last axis; in a block method, ρ has more axes before it.
"""

import math
from typing import Any, Protocol

import numpy as np
from numpy.typing import NDArray

from ..core.result import ConvergenceError
from ..functions.base import EPS
from ..method import Term
from .paths import Path, fit_path
from .residual import Residual, length, pieces

Array = NDArray[Any]

_CANCELLING = 32
"""In units of EPS times the sum of the terms' sizes; each weight is a product over many cycles."""


class Cycle(Protocol):
    ritz: Array

    def solutions(self, nodes: Array, weights: Array) -> Array:
        """The cycle's solutions of the shifted systems, times the weights."""

    def transfer(self, nodes: Array, weights: Array) -> Array:
        """The weights for the next cycle."""


class Rule:
    """The error function after the cycles in `rho`. Its cost does not grow with their number."""

    def __init__(self, term: Term, beta: float, path: Path, rho: Residual) -> None:
        self.term, self.beta, self.rho = term, beta, rho
        self.noise = self.peak = 0.0
        self._use(path)

    def _failure(self) -> ConvergenceError:
        return ConvergenceError(
            f"the quadrature for {self.term.f.name} does not converge: Ritz values lie next to a"
            " singularity, or t is too long. Use Arnoldi(), TwoPassLanczos() or a larger m"
        )

    def _use(self, path: Path | None) -> None:
        if path is None:
            raise self._failure()
        self.path, self.count, self.fitted_mass = path, path.count, 0.0
        self.rules = [self._rule()]
        self._refine()

    def _rule(self) -> tuple[Array, Array]:
        nodes, weights = self.path.rule(self.count)
        return nodes, self.beta * weights * self.rho(nodes)

    def _refine(self) -> None:
        self.count = math.ceil(self.count * math.sqrt(2))
        self.rules = [self.rules[-1], self._rule()]

    def _evaluate(self, cycle: Cycle) -> tuple[Array, float, float]:
        """The update, its uncertainty, and the sum of the sizes of its terms."""
        coarse, fine = (cycle.solutions(*rule) for rule in self.rules)
        y = fine.sum(axis=-1)
        return y, length(y - coarse.sum(axis=-1)), length(np.abs(fine).sum(axis=-1))

    def advance(self, cycle: Cycle) -> Array:
        """The update from `cycle`, in Schur coordinates. Add the cycle to `rho` afterwards."""
        if not self.path.suits(cycle.ritz, self.rho):
            self._use(fit_path(self.term, cycle.ritz, self.rho))
        y, doubt, mass = self._evaluate(cycle)
        if 0 < 10 * self.fitted_mass < mass > 100 * length(y):  # cancellation is setting in
            self._use(fit_path(self.term, cycle.ritz, self.rho))
            y, doubt, mass = self._evaluate(cycle)
        while not doubt <= 1e-13 * mass + 1e-14 * self.peak:
            former, spent = doubt, self.count >= self.path.most
            if not spent:
                self._refine()
                y, doubt, mass = self._evaluate(cycle)
            if spent or former / 2 < doubt < 1e-10 * mass:
                self.noise += doubt
                break
        if not doubt <= 1e-4 * max(mass, self.peak):
            raise self._failure()
        self.fitted_mass, self.peak = self.fitted_mass or mass, max(self.peak, mass)
        self.noise = math.hypot(self.noise, doubt / 8, _CANCELLING * EPS * mass)
        self.rules = [(nodes, cycle.transfer(nodes, weights)) for nodes, weights in self.rules]
        return y

    def within_reach(self, z: Array) -> Array:
        """g(z) for z among the Ritz values."""
        nodes, weights = self.rules[-1]
        parts = [weights @ (1 / (nodes[:, None] - x)) for x in pieces(z, len(nodes))]
        return np.concatenate(parts, axis=-1)

    def __call__(self, z: Array) -> Array:
        g, missed = self.within_reach(z) + 0j, self.path.missed(z, self.count)
        beyond = missed != 0
        if beyond.any():
            g[..., beyond] += self.beta * missed[beyond] * self.rho(z[beyond])
        return g
