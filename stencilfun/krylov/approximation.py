"""One output's Krylov approximation: each cycle's coefficients, and the error that is left."""

import math
from typing import Any

import numpy as np
from numpy.typing import NDArray

from ..core.result import ConvergenceError, Status
from ..method import Problem, Run, Term, Unsuitable, overflow, singular
from .paths import fit_path, has_cut_rule, is_entire
from .projection import Projection
from .residual import Residual
from .ritz import Undefined, ritz_values
from .rounding import Floor
from .rules import Rule
from .stopping import Estimate
from .truncation import truncation_error

Array = NDArray[Any]

_LONGEST_CHAIN = 1000
_NOISE_SHARE = 1 / 12
"""Of the rounding error, taken as noise in g. What that hides, the allowance must still cover."""


class Approximation:
    """β f(H)e₁, where H chains the cycles' matrices in block bidiagonal form.

    Once H is of order `dense_order` or more, quadrature takes over if f allows it.
    Use it under `numpy.errstate(all="ignore")`.
    """

    def __init__(self, problem: Problem, term: Term, beta: float, dense_order: int = 0) -> None:
        self.problem, self.term, self.beta, self.dense_order = problem, term, beta, dense_order
        self.rho = Residual()
        self.chain: list[tuple[Projection, Array]] = []
        self.rule: Rule | None = None
        self.floor = Floor(term, beta, problem.engine.eps)
        self.dense: tuple[Array, Array, Array] | None = None
        self.hint = 0.0
        """Under quadrature, the largest |g| at the latest Ritz values."""
        self.former, self.former_hint = math.inf, math.inf
        """The last truncation error that was worked out, and the cheap hint at that time."""

    def advance(self, cycle: Projection) -> Array:
        """The cycle's update, in its Schur coordinates."""
        ritz, values = ritz_values(self.problem, self.term, cycle)
        wanted = self.rule is None and self._wants_rule(cycle)
        if wanted and (path := fit_path(self.term, cycle.ritz, self.rho)):
            self._probe()
            self.rule, self.chain, self.dense = Rule(self.term, self.beta, path, self.rho), [], None
        if self.rule is not None:
            y = self.rule.advance(cycle)
        else:
            y = self._dense_update(cycle, ritz, values)
            self.chain.append((cycle, y))
        self.rho.include(cycle.rho)
        self.floor.include(cycle, ritz, values, y)
        self.cycle = cycle
        return y

    def _wants_rule(self, cycle: Projection) -> bool:
        f, order = self.term.f, len(self.rho.poles)
        if not order or (is_entire(f) and order + cycle.size < self.dense_order):
            return False
        if not has_cut_rule(f) or f.integral is None:
            return True
        turn = np.abs(np.angle(self.term.t * cycle.ritz - f.singularities[0].real[1])).max()
        return order > f.integral.power + 1 and (
            not self.dense_order or f.integral.density is None or turn < 0.8 * np.pi
        )

    def _chained(self, cycle: Projection) -> tuple[Array, Array]:
        cycles = [*(former for former, _ in self.chain), cycle]
        order = sum(c.size for c in cycles)
        if order > _LONGEST_CHAIN and self.chain:
            raise ConvergenceError(
                f"{self.term.f.name} needs more than {_LONGEST_CHAIN} steps, beyond which restarts"
                " are too costly. Use a larger m, deflation, Arnoldi() or TwoPassLanczos()"
            )
        H = np.zeros((order, order), np.result_type(*(c.H for c in cycles), cycle.start))
        at, h = 0, 0.0
        for c in cycles:
            if at:
                H[at : at + c.size, at - 1] = h * c.start
            H[at : at + c.size, at : at + c.size] = c.H
            at, h = at + c.size, c.h
        return H, self.beta * np.eye(1, order)[0]

    def _dense_update(self, cycle: Projection, ritz: Array, values: Array) -> Array:
        if cycle.T is None and not self.chain:
            return np.asarray(self.beta * values * cycle.entry)
        if cycle.T is not None and not self.chain and (ritz != cycle.ritz).any():
            # A Ritz value lies on a branch point, and f(H) would move it off again.
            return self._applied(np.triu(cycle.T, 1) + np.diag(ritz), self.beta * cycle.entry)
        H, e = self._chained(cycle)
        self.dense = H, e, self._applied(H, e)
        return np.asarray(cycle.Z.conj().T @ self.dense[2][-cycle.size :])

    def _applied(self, H: Array, e: Array) -> Array:
        try:
            y = self.term.apply(H, e)
        except ValueError as error:
            other = "TwoPassLanczos()" if self.problem.hermitian else "Faber()"
            raise Unsuitable(f"on the projection of A, {error}. Or use {other}") from error
        if not np.isfinite(y).all():
            entire = is_entire(self.term.f)
            raise Undefined(overflow() if entire else singular(self.term, "the spectrum of A"))
        return y

    def _sizes(self, z: Array) -> tuple[Array, Array]:
        if self.rule is not None:
            g, gain = self.rule(z), np.zeros(len(z))
            rows = np.linalg.norm(self.cycle.exit_rows(z), axis=1)
        else:
            g, gain = self.beta * self.term(z), np.zeros(len(z))
            for cycle, y in self.chain:
                exits, entries, rows = cycle.exit_values(z, y)
                # Near a Ritz value the two terms must round alike; far off, ρ must be accurate.
                factor, far = -entries.astype(complex), np.abs(g) > 10 * self.beta * self.floor.peak
                factor[far] = cycle.rho(z[far])
                g, gain = exits + factor * g, rows + np.abs(factor) * gain
        sizes = np.maximum(np.abs(g) - gain * _NOISE_SHARE * self.rounding, 0)
        # NaN comes from overflow in f, or from a point that is a Ritz value.
        sizes[np.isnan(sizes)] = np.where(np.isfinite(gain + rows), np.inf, 0)[np.isnan(sizes)]
        return sizes, np.nan_to_num(1 / np.hypot(1, rows))

    def _probe(self) -> None:
        if self.dense is not None:
            self.floor.probe(*self.dense, self.cycle)

    @property
    def rounding(self) -> float:
        return self.floor.error + (self.rule.noise if self.rule else 0)

    def estimate(self, norm: float, run: Run) -> Estimate:
        """For the sum of all updates so far, which has this norm."""
        allowed, cycle = float(run.allowed(norm)), self.cycle
        self.floor.reached(norm)
        if cycle.h == 0:
            self._probe()
            return Estimate(norm, 0.0, self.rounding, Status.BOUND)
        if self.rule is not None:
            # The full estimate costs more with every cycle, so it waits until g is small at the
            # Ritz values, and after that until they suggest that it may succeed.
            hint = self.hint = float(np.abs(self.rule.within_reach(cycle.ritz)).max())
            fallen, goal = np.divide(hint, self.former_hint), allowed + self.rounding
            if fallen > 0.1 and self.former * fallen > goal:
                return Estimate(norm, self.former * fallen, self.rounding)
            if not fallen and hint > 30 * goal:
                return Estimate(norm, hint, self.rounding)
            self.former_hint = hint
        error, status = truncation_error(
            self.problem, self.term, self.rho, cycle, self._sizes, allowed, allowed / self.beta
        )
        stalled = self.former / 2 < error < 1e-5 * (self.beta * self.floor.peak + norm)
        if stalled or error <= allowed + self.rounding:
            self._probe()
        self.former = error
        if self.rule is not None and self.rule.noise > self.floor.error + error:
            status = Status.ESTIMATE  # what cancellation has cost is itself only estimated
        return Estimate(norm, error, self.rounding, status)
