"""Any f of a normal Kronecker sum: to the eigenvectors axis by axis, times f, and back."""

import contextlib
import itertools
import math
import threading
from functools import reduce

import numpy as np

from ..control.feature_points import breakpoints
from ..control.rounding import RESOLUTION
from ..core import EPS, Array, Region, Status, Vectors
from ..functions.branched import Power
from ..method import Outcome, Problem, Solver, Term, Tolerance, overflow, singular
from .box import Box, Modes
from .passes import Index


class Diagonalised(Solver):
    """`dense` says, for each axis, whether products or FFTs transform it."""

    def __init__(self, problem: Problem, box: Box, dense: list[bool]) -> None:
        self.problem, self.engine = problem, problem.engine
        modes = [axis.modes(d) for axis, d in zip(box.axes, dense, strict=True)]
        *outer, self.last = (
            (axis.lines, *axis.transforms(own, self.engine.dtype))
            for axis, own in zip(box.axes, modes, strict=True)
        )
        self.outer = [step for step in outer if step[0].shape[1] > 1]
        self.rounding = box.rounding(self.engine.eps, dense)
        self.values = [np.array([box.shift]), *(box.scale * own.values for own in modes)]
        self.errors = [EPS * np.abs(self.values[0]), *(abs(box.scale) * m.errors for m in modes)]
        if _has_unproven_zero(problem, box, modes):
            self.errors[0] += RESOLUTION * EPS * problem.norm
        one_sign = any(all((side * v.real >= 0).all() for v in self.values) for side in (1, -1))
        self.relative = one_sign and all(
            np.isrealobj(v) and (e <= 4 * EPS * np.abs(v)).all()
            for v, e in zip(self.values, self.errors, strict=True)
        )
        """Whether every eigenvalue is real and known to nearly all its own digits."""
        self.unknown_functions = threading.Lock()  # a user's callable may not be thread-safe
        self.computed = [a for a, axis in enumerate(box.axes) if not axis.waves]
        """The axes whose eigenvectors have no closed form."""
        terms = problem.all_terms if self.computed else []
        self.mixings = {term: self._mixing(term, modes) for term in terms}

    def _mixing(self, term: Term, modes: list[Modes]) -> list[Array]:
        """Laid out like `values`, and taken along the edges that meet at the spectrum's ends."""
        (shift, *values), mixing = self.values, [np.zeros(len(own.values)) for own in modes]
        for a, find in itertools.product(self.computed, (np.argmin, np.argmax)):
            ends = [int(find(own.values.real)) for own in modes]
            others = sum(own[ends[k]] for k, own in enumerate(values) if k != a)
            y = term.sampled(values[a] + others + shift)
            own = modes[a].mixing(np.where(np.isfinite(y), y, 0), ends[a])
            mixing[a] = np.maximum(mixing[a], own)
        return [np.zeros(1), *mixing]

    def solve(self, sources: Vectors, values: Vectors, tol: Tolerance) -> Outcome:
        engine, errors = self.engine, np.zeros(len(values))
        live = [(j, norm) for j, b in enumerate(sources) if (norm := engine.norm(b))]
        with engine.scratch(len(live) > 1) as spare:
            for j, norm in live:
                first = j == live[0][0]
                x, carrier = sources[j], values[-1] if first else spare[0]
                for lines, forward, _ in self.outer:
                    lines.apply(forward, x, carrier)
                    x = carrier
                    tol.report(math.inf)
                peaks, moved = self._along_last_axis(j, x, values, first)
                errors += self.rounding * peaks * norm + moved
        for value in values:
            for lines, _, backward in self.outer:
                tol.report(math.inf)
                lines.apply(backward, value, value)
        # Rounding on the way there is magnified by f; on the way back it is not.
        norms = np.array([engine.norm(value) for value in values])
        errors += self.rounding * norms
        tol.report(float(errors.max()))
        return Outcome(errors, Status.BOUND, norms=norms)

    def _along_last_axis(self, j: int, x: Array, values: Vectors, first: bool) -> Array:
        """Forward, f and back in one pass. For each output: max |f|, and the eigenvalues' error."""
        lines, forward, backward = self.last

        def work(block: Index) -> list[tuple[float, float]]:
            coefficients, found = forward(lines.of(x)[block]), []
            z = _sums(self.values, block)
            for row, value in zip(self.problem.terms, values, strict=True):
                factors, peak, change = self._factors(row[j], z, block)
                spent = coefficients if change is None and value is values[-1] else None
                part = backward(np.multiply(coefficients, factors, spent, dtype=x.dtype))
                target = lines.of(value)[block]
                target[...] = part if first else target + part
                moved = 0 if change is None else np.linalg.norm(change / (peak or 1) * coefficients)
                found.append((peak, float(moved)))
            return found

        peaks, moved = np.array(lines.each(work)).T
        return np.array([peaks.max(axis=1), np.hypot.reduce(peaks * moved, axis=1)])

    def _factors(self, term: Term, z: Array, block: Index) -> tuple[Array, float, Array | None]:
        """The term at the eigenvalues z, its largest size, and how far their errors can move it."""
        if self.relative and isinstance(term.f, Power) and abs(term.f.alpha) <= 2:
            # A power is as accurate as z itself.
            return *self._evaluate(term, z, self.problem.null_space_split and z == 0), None
        errors = _sums(self.errors, block)
        # An eigenvalue that is merely too small to tell from zero has not been split off.
        removed = self.problem.null_space_split and (z == 0) & (errors == 0)
        if not self.relative:
            z = np.where(np.abs(z) <= errors, 0, z)
        factors, peak = self._evaluate(term, z, removed)
        with self._guard(term):
            change = np.abs(term(z + errors) - factors)
            if term.f.singularities or not term.f.known:  # a jump or a cut shows on one side only
                change = np.fmax(change, np.abs(term(z - errors) - factors))
        if self.computed:
            change += _sums(self.mixings[term], block)
        change[removed] = 0
        return factors, peak, np.nan_to_num(change, nan=peak, posinf=1e100 * peak)

    def _evaluate(self, term: Term, z: Array, removed: Array | bool) -> tuple[Array, float]:
        with self._guard(term):
            factors = term(z)
        factors[removed] = 0
        sizes = np.abs(factors) if np.iscomplexobj(factors) else [-factors.min(), factors.max()]
        peak = float(np.max(sizes))
        if math.isfinite(peak):
            return factors, peak
        bad = z[~np.isfinite(factors)][0]
        finite = np.abs(factors[np.isfinite(factors)])
        grows = term.f.known or finite.max(initial=0) > 1e100 or np.isinf(factors).all()
        if grows and not term.singularity_in(Region.around(bad)):
            raise overflow()
        raise singular(term, f"the spectrum, at the eigenvalue {bad * self.problem.factor:.6g}")

    def _guard(self, term: Term) -> contextlib.AbstractContextManager[object]:
        return contextlib.nullcontext() if term.f.known else self.unknown_functions


def _has_unproven_zero(problem: Problem, box: Box, modes: list[Modes]) -> bool:
    """Say whether the axes claim a zero eigenvalue that A's own null space does not confirm.

    A tiny sink is lost when an axis is assembled, and a root at zero would feel it.
    """
    if problem.null_space_split or box.shift or any(axis.values.all() for axis in modes):
        return False
    return any(0 in breakpoints(term) for term in problem.all_terms)


def _sums(parts: list[Array], block: Index) -> Array:
    """The entries of a Kronecker sum of diagonals, on a block of lines along the last axis."""
    *outer, last = parts
    shape = [len(part) for part in outer]
    where = np.unravel_index(np.arange(*block[0].indices(math.prod(shape))), shape)
    rows = reduce(np.add, (part[i] for part, i in zip(outer, where, strict=True)))
    return np.asarray(rows[:, None, None] + last[:, None])
