"""One output's Krylov approximation: each cycle's coefficients, and the error that is left."""

import math
from typing import Any

import numpy as np
from numpy.typing import NDArray

from ..core.result import ConvergenceError, Status
from ..functions.base import EPS
from ..method import Problem, Run, Term, Unsuitable, overflow, singular
from .paths import fit_path, has_cut_rule, is_entire
from .projection import Projection
from .residual import Residual, length
from .rules import Rule
from .stopping import Estimate
from .truncation import breakpoints, truncation_error

Array = NDArray[Any]

_LONGEST_CHAIN = 1000


class Undefined(Exception):
    """f is not finite at a Ritz value that may yet move. `final` is the error if it does not."""

    def __init__(self, final: Exception) -> None:
        self.final = final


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
        self.updates = self.peak = self.slope = self.sensitivity = self.probed = 0.0
        self.former = math.inf

    def advance(self, cycle: Projection) -> Array:
        """The cycle's update, in its Schur coordinates."""
        values = self.ritz_values(cycle)
        wanted = self.rule is None and self._wants_rule(cycle)
        if wanted and (path := fit_path(self.term, cycle.ritz, self.rho)):
            self.probed = self._probe()
            self.rule, self.chain = Rule(self.term, self.beta, path, self.rho), []
        if self.rule is not None:
            y = self.rule.advance(cycle)
        else:
            y = self._dense_update(cycle, values)
            self.chain.append((cycle, y))
        self.rho.include(cycle.rho)
        self.cycle, self.updates = cycle, math.hypot(self.updates, length(y))
        self._note_sensitivity(cycle, values)
        return y

    def _wants_rule(self, cycle: Projection) -> bool:
        f, order = self.term.f, len(self.rho.poles)
        if not order or (is_entire(f) and order + cycle.size < self.dense_order):
            return False
        if not has_cut_rule(f) or f.integral is None:
            return True
        turn = np.abs(np.angle(self.term.t * cycle.ritz - f.singularities[0].real[1])).max()
        return order > f.integral.power + 1 and (not self.dense_order or turn < 0.8 * np.pi)

    # Values

    def _snapped(self, cycle: Projection) -> Array:
        """Ritz values within rounding of a singular point are taken to be that point."""
        ritz, eps = cycle.ritz.copy(), self.problem.engine.eps
        noise = (2 * eps + math.sqrt(cycle.size) * 2 * EPS) * cycle.scale
        region = self.problem.facts.region
        for point in breakpoints(self.term):
            distance = np.abs(ritz - point)
            if region.left <= point <= region.right:
                ritz[distance <= noise] = point
            if np.isrealobj(ritz):
                ritz[(distance <= 8 * noise) & np.isnan(self.term(ritz))] = point
        return ritz

    def ritz_values(self, cycle: Projection) -> Array:
        ritz = self._snapped(cycle)
        values = self.term(ritz)
        if np.iscomplexobj(ritz) and (self.problem.engine.is_real or self.problem.hermitian):
            on_axis = (ritz.imag == 0) | self.problem.hermitian
            values[on_axis] = self.term(ritz[on_axis].real)
        bad = ~np.isfinite(values)
        if bad.any() and cycle.T is None and not is_entire(self.term.f):
            # An eigenvector that rounding alone has brought into the basis is not part of b.
            absent = bad & (np.abs(cycle.entry) <= 64 * self.problem.engine.eps) & ~np.isnan(values)
            values[absent], bad = 0, bad & ~absent
        if bad.any():
            self._fail(cycle, bad, ritz, values)
        return values

    def _fail(self, cycle: Projection, bad: Array, ritz: Array, values: Array) -> None:
        term, z = self.term, ritz[bad][0]
        too_large = np.isinf(values[bad]).any() and not np.isin(ritz[bad], breakpoints(term)).any()
        z = z * self.problem.factor
        where = f"the spectrum of A, near {z if z.imag else z.real:.6g}"
        error = overflow() if too_large or is_entire(term.f) else singular(term, where)
        if cycle.T is None:  # the spectrum reaches beyond these Ritz values
            certain = too_large or bad[0] or bad[-1]
            residual = np.abs(cycle.exit[bad]).min()
        else:
            eigenvalues, X = np.linalg.eig(cycle.T)
            nearest = np.abs(eigenvalues - ritz[bad][:, None]).argmin(axis=1)
            certain, residual = False, np.abs(cycle.exit @ X[:, nearest]).min()
        at_point = np.isin(ritz[bad], breakpoints(term)).all()
        settled = residual <= math.sqrt(self.problem.engine.eps) * cycle.scale
        raise error if settled or (certain and not at_point) else Undefined(error)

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

    def _dense_update(self, cycle: Projection, values: Array) -> Array:
        if cycle.T is None and not self.chain:
            self.dense = None
            return np.asarray(self.beta * values * cycle.entry)
        H, e = self._chained(cycle)
        try:
            y = self.term.apply(H, e)
        except ValueError as error:
            other = "TwoPassLanczos()" if self.problem.hermitian else "Faber()"
            raise Unsuitable(f"on the projection of A, {error}. Or use {other}") from error
        if not np.isfinite(y).all():
            entire = is_entire(self.term.f)
            raise Undefined(overflow() if entire else singular(self.term, "the spectrum of A"))
        self.dense = H, e, y
        return np.asarray(cycle.Z.conj().T @ y[-cycle.size :])

    # Rounding

    def _note_sensitivity(self, cycle: Projection, values: Array) -> None:
        """How far f moves when rounding moves the Ritz values."""
        ritz, eps, sizes = self._snapped(cycle), self.problem.engine.eps, np.abs(values)
        step = 4 * eps * cycle.scale
        try:
            moves = [np.abs(self.term(ritz + side) - values) for side in (step, -step)]
        except ValueError:
            moves = [0 * sizes] * 2
        change = np.nan_to_num(np.fmax(*moves), posinf=0.0) / 4
        if cycle.T is None:
            across = np.abs(np.diff(values)) * (step / 4) / np.maximum(np.diff(ritz), step or 1)
            change = np.maximum(change, np.maximum(np.append(across, 0), np.append(0, across)))
            # A Ritz value that is only passing by a singular point does not limit the accuracy.
            moving = np.abs(cycle.exit) > 100 * math.sqrt(eps) * cycle.scale
            change[moving & (change > 1e-3 * sizes)] = 0
        change[np.isin(ritz, breakpoints(self.term))] = 0
        self.peak, self.slope = max(self.peak, sizes.max()), max(self.slope, change.max())
        if cycle.T is None and len(self.rho.poles) == cycle.size:
            self.sensitivity = self.beta * length(change * cycle.entry)
        else:
            self.sensitivity = self.updates * self.slope / (self.peak or 1)

    def _probe(self) -> float:
        """The effect of one seeded perturbation of the size of rounding. It sees non-normality."""
        if self.rule is not None or self.dense is None:
            return self.probed
        (H, e, y), rng, eps = self.dense, np.random.default_rng(0), self.problem.engine.eps
        k = self.cycle.size
        near = np.abs(np.subtract.outer(*[np.arange(len(H))] * 2)) < k
        dH = near * rng.standard_normal(H.shape) * (eps * self.cycle.scale / math.sqrt(k))
        de = (np.arange(len(H)) < k) * rng.standard_normal(len(H)) * eps * self.beta / math.sqrt(k)
        try:
            change = length(self.term.apply(H + dH, e + de) - y)
        except ValueError:
            return 0.0
        return 4 * change if math.isfinite(change) else 0.0

    @property
    def rounding(self) -> float:
        eps, steps = self.problem.engine.eps, self.cycle.size
        sums = eps * self.beta * self.peak + (2 * eps + 2 * EPS * math.sqrt(steps)) * self.updates
        return sums + max(2 * self.sensitivity, self.probed) + (self.rule.noise if self.rule else 0)

    # Truncation

    def _sizes(self, z: Array) -> tuple[Array, Array]:
        if self.rule is not None:
            g, gain = self.rule(z), np.zeros(len(z))
            rows = np.linalg.norm(self.cycle.exit_rows(z), axis=1)
        else:
            g, gain = self.beta * self.term(z), np.zeros(len(z))
            for cycle, y in self.chain:
                exits, entries, rows = cycle.exit_values(z, y)
                # Near a Ritz value the two terms must round alike; far off, ρ must be accurate.
                factor, far = -entries.astype(complex), np.abs(g) > 10 * self.beta * self.peak
                factor[far] = cycle.rho(z[far])
                g, gain = exits + factor * g, rows + np.abs(factor) * gain
        sizes = np.maximum(np.abs(g) - gain * self.rounding, 0)
        # NaN comes from overflow in f, or from a point that is a Ritz value.
        sizes[np.isnan(sizes)] = np.where(np.isfinite(gain + rows), np.inf, 0)[np.isnan(sizes)]
        return sizes, np.nan_to_num(1 / np.hypot(1, rows))

    def estimate(self, norm: float, run: Run) -> Estimate:
        """For the sum of all updates so far, which has this norm."""
        allowed, cycle = float(run.allowed(norm)), self.cycle
        if cycle.h == 0:
            self.probed = self._probe()
            return Estimate(norm, 0.0, self.rounding, Status.BOUND)
        hint = float(np.abs(self.rule.within_reach(cycle.ritz)).max()) if self.rule else 0.0
        if hint > 30 * (allowed + self.rounding):
            return Estimate(norm, hint, self.rounding)
        error, status = truncation_error(
            self.problem, self.term, self.rho, cycle, self._sizes, allowed
        )
        stalled = self.former / 2 < error < 1e-5 * (self.beta * self.peak + self.updates)
        if stalled or error <= allowed + self.rounding:
            self.probed = self._probe()
        self.former = error
        return Estimate(norm, error, self.rounding, status)
