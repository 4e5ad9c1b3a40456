"""An interval that holds a Hermitian spectrum, and is tight where the function is sensitive."""

import contextlib
import math
from typing import NamedTuple

import numpy as np

from ..core.arrays import Array
from ..core.engine import Engine, Vectors
from ..core.region import Region
from ..core.spectrum import RitzEnds, not_finite, ritz_ends
from ..krylov.factorization import Factorization
from ..krylov.mapped import MappedEngine
from ..method import Problem, Term, out_of_products, singular

POWER_STEPS = 8


class Span(NamedTuple):
    """low ≤ z ≤ high, less the gap |z| < `gap`."""

    low: float
    high: float
    gap: float = 0.0

    @property
    def radius(self) -> float:
        return max(-self.low, self.high)

    def points(self, finest: float) -> Array:
        """Samples that crowd towards the ends, down to a distance of `finest`."""
        if self.gap:
            side = Span(self.gap, self.radius).points(finest)
            return np.concatenate([-side, side])
        width = self.high - self.low
        finest = min(finest, width) / 100
        if not finest > 0:
            return np.array([self.low, self.high])
        offsets = np.geomspace(finest, width / 2, int(40 * math.log10(width / finest)) + 100)
        return np.concatenate([[self.low, self.high], self.low + offsets, self.high - offsets])


def stated_span(problem: Problem, term: Term) -> Span | None:
    """What the operator or the user says, unless that is too loose for the function."""
    region, stated = problem.facts.region, problem.facts.spectrum
    if stated is not None and region.meets(Region.around(*stated)):
        region &= Region.around(*stated)
    if not region.is_bounded or term.singularity_in(region):
        return None
    if term.f.phi_order is not None and region.scaled(term.t).right > 2:
        return None
    return Span(region.left, region.right)


def estimated_span(problem: Problem, term: Term, caution: float = 1.0) -> Span:
    """From Lanczos on noise, which sees the eigenvalues that b hides. Caution asks for more."""
    engine, region, t = problem.engine, problem.facts.region, term.t
    span, jumps = Span(1.0, 1.0), any(s.kind == "jump" for s in term.f.singularities)
    with contextlib.closing(ritz_ends(engine, int(10 * caution))) as estimates:
        for ends in estimates:
            rounding = 16 * engine.eps * max(-ends.low, ends.high)
            low = max(ends.low - 2 * ends.low_residual - rounding, region.left)
            high = min(ends.high + 2 * ends.high_residual + rounding, region.right)
            if term.f.phi_order is not None:
                span, doubt = Span(low, high), high - ends.high if t.real > 0 else ends.low - low
                if abs(t) * (doubt - rounding) <= 1 / caution:
                    break
            elif jumps and ends.low < 0 < ends.high:
                break
            else:
                span, settled = _clear_of_singularity(problem, term, ends, Span(low, high), caution)
                if settled:
                    break
    if jumps and ends.low < 0 < ends.high:
        return _around_gap(problem, caution)
    # The far end is cheap to overstate, and an outlier there is easily missed.
    slack = 0.05 * caution * (span.high - span.low)
    if t.real > 0 if term.f.phi_order is not None else -span.low > span.high:
        return Span(max(span.low - slack, region.left), span.high)
    return Span(span.low, min(span.high + slack, region.right))


def _clear_of_singularity(
    problem: Problem, term: Term, ends: RitzEnds, wide: Span, caution: float
) -> tuple[Span, bool]:
    """The span, and whether its end nearest to the singularity is known well enough."""
    side = 1.0 if ends.high > -ends.low else -1.0
    near, residual = (ends.low, ends.low_residual) if side > 0 else (-ends.high, ends.high_residual)
    rounding = 4 * problem.engine.eps * wide.radius
    is_zero = abs(near) <= rounding and bool(np.isfinite(term(0.0)))
    if is_zero or not wide.radius:
        near, residual = 2 * (rounding or 1e-100), 0.0
    if term.singularity_in(Region.around(side * (near - rounding), side * max(near, wide.radius))):
        low, high = (end * problem.factor for end in ends[:2])
        raise singular(term, f"the interval that the spectrum spans ({low:.6g}, {high:.6g})")
    tip = max((s.real[1] for s in term.f.singularities), default=0.0) / abs(term.t)
    room = near - min(tip, 0.0)
    reach = sorted([side * (near - room / 2), side * max(near, wide.radius)])
    return Span(*reach), residual <= room / (4 * caution)


def _around_gap(problem: Problem, caution: float) -> Span:
    """For an indefinite A, from the ends of the spectrum of A²."""
    engine = problem.engine

    def square(x: Array, y: Array) -> None:
        with engine.scratch(1) as (middle,):
            engine.sweep(x, middle)
            engine.sweep(middle, y)

    with contextlib.closing(
        ritz_ends(MappedEngine(engine, square), int(20 * caution))
    ) as estimates:
        for ends in estimates:
            unresolved = ends.low <= 16 * engine.eps * ends.high
            if unresolved or ends.low_residual <= ends.low / (8 * caution):
                break
    radius = 1.1 * math.sqrt(ends.high + ends.high_residual)
    return Span(-radius, radius, engine.eps * radius if unresolved else math.sqrt(ends.low) / 2)


def abscissa(H: Array) -> float:
    """The right end of the numerical range: ‖exp(sH)‖ ≤ exp(s·abscissa)."""
    return float(np.linalg.eigvalsh(H + H.conj().T)[-1] / 2)


def noise_projection(engine: Engine, V: Vectors) -> Array:
    """A short Arnoldi run on noise. It finds outlying eigenvalues however well b hides them."""
    basis = Factorization(engine, V)
    engine.randomize(V[0])
    basis.start(V[0])
    basis.extend(min(8, len(V) - 1))
    if basis.size == 0 and not basis.exhausted:
        raise out_of_products()
    return basis.H if basis.size else np.zeros((1, 1))


def power_radius(problem: Problem, center: complex) -> float:
    """An estimate of ‖(A - center)^k‖^(1/k) for large k, from eight products in two vectors."""
    engine = problem.engine
    if engine.remaining < POWER_STEPS:
        raise out_of_products()
    with engine.scratch(2) as (x, y):
        engine.randomize(x)
        norm = engine.norm(x)
        rates: list[float] = []
        while norm and len(rates) < POWER_STEPS:
            engine.sweep(x, y, 1 / norm, [x], [-center / norm])
            x, y, norm = y, x, engine.norm(y)
            rates.append(norm)
    if not math.isfinite(norm):
        raise not_finite()
    # The mean rate suits operators far from normal; the last two find an outlier in a large one.
    return max(math.prod(r ** (1 / len(some)) for r in some) for some in (rates[:-1], rates[-2:]))


def is_loose(problem: Problem) -> bool:
    """Whether a few products show the stated region to be much too large."""
    low, high = problem.facts.region.corners
    half = (high - low) / 2
    return power_radius(problem, low + half) < 0.6 * max(half.real, half.imag)
