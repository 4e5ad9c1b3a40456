"""An interval that holds a Hermitian spectrum, and is tight where the function is sensitive."""

import contextlib
import math

import numpy as np

from ..core.engine import Vector
from ..core.region import Region
from ..core.spectrum import RitzEnds, ritz_ends
from ..method import Problem, Term, singular
from .fractions import Span
from .mapped import MappedEngine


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


def estimated_span(problem: Problem, term: Term, care: float = 1.0) -> Span:
    """From Lanczos on noise, which sees the eigenvalues that b hides. `care` ≥ 1 asks for more."""
    engine, region, t = problem.engine, problem.facts.region, term.t
    span, jumps = Span(1.0, 1.0), any(s.kind == "jump" for s in term.f.singularities)
    with contextlib.closing(ritz_ends(engine, int(10 * care))) as estimates:
        for ends in estimates:
            rounding = 16 * engine.eps * max(-ends.low, ends.high)
            low = max(ends.low - 2 * ends.low_residual - rounding, region.left)
            high = min(ends.high + 2 * ends.high_residual + rounding, region.right)
            if term.f.phi_order is not None:
                span, doubt = Span(low, high), high - ends.high if t.real > 0 else ends.low - low
                if abs(t) * (doubt - rounding) <= 1 / care:
                    break
            elif jumps and ends.low < 0 < ends.high:
                break
            else:
                span, settled = _clear_of_singularity(problem, term, ends, Span(low, high), care)
                if settled:
                    break
    if jumps and ends.low < 0 < ends.high:
        return _around_gap(problem, care)
    # The far end is cheap to overstate, and an outlier there is easily missed.
    slack = 0.05 * care * (span.high - span.low)
    if t.real > 0 if term.f.phi_order is not None else -span.low > span.high:
        return Span(max(span.low - slack, region.left), span.high)
    return Span(span.low, min(span.high + slack, region.right))


def _clear_of_singularity(
    problem: Problem, term: Term, ends: RitzEnds, wide: Span, care: float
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
    return Span(*reach), residual <= room / (4 * care)


def _around_gap(problem: Problem, care: float) -> Span:
    """For an indefinite A, from the ends of the spectrum of A²."""
    engine = problem.engine

    def square(x: Vector, y: Vector) -> None:
        with engine.scratch(1) as (middle,):
            engine.sweep(x, middle)
            engine.sweep(middle, y)

    with contextlib.closing(ritz_ends(MappedEngine(engine, square), int(20 * care))) as estimates:
        for ends in estimates:
            unresolved = ends.low <= 16 * engine.eps * ends.high
            if unresolved or ends.low_residual <= ends.low / (8 * care):
                break
    radius = 1.1 * math.sqrt(ends.high + ends.high_residual)
    return Span(-radius, radius, engine.eps * radius if unresolved else math.sqrt(ends.low) / 2)
