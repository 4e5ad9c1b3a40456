"""From the user's operator to the problem that methods see: probed, and of moderate scale."""

import math
from dataclasses import replace

import numpy as np

from ..control.budget import Budget
from ..core import ConvergenceError, Engine, Region
from ..core.gershgorin import ROUNDED_SYMMETRY
from ..core.operator import Affine, Facts, Operator
from ..core.spectrum import probe
from ..core.work import Work
from ..functions import exp, exp_power
from ..method import Problem, Term

_MOST_REACH = 1e16


def moderating_factor(size: float, dtype: np.dtype) -> float:
    """1, or a power of two near `size` if squares of that size would risk leaving the range."""
    limit = 1e8 if np.finfo(dtype).bits == 32 else 1e40
    if not 0 < size < math.inf or 1 / limit < size < limit:
        return 1.0
    return math.ldexp(1.0, max(math.frexp(size)[1] - 1, int(np.finfo(dtype).minexp)))


def _direction(A: Operator, dtype: np.dtype) -> complex:
    """A number that A can be divided by to make it Hermitian, or else 1."""
    scale, base, shift = A.unwrap()
    region = A.facts.region
    if region.is_real or dtype.kind == "f":
        return 1.0
    if region.left == region.right == 0:
        return 1j
    return scale if scale and base.facts.region.is_real and (shift / scale).imag == 0 else 1.0


def _probed(A: Operator, facts: Facts, engine: Engine) -> tuple[Facts, float]:
    hermitian, size = probe(engine, A.may_be_nonlinear)
    if facts.hermitian and not hermitian:
        raise ValueError("A was declared Hermitian, but its products show that it is not symmetric")
    if hermitian and facts.hermitian is not False:
        facts = replace(facts, region=Region.real(facts.region.left, facts.region.right))
    return facts, size


def _plain(number: complex) -> complex:
    return number if number.imag else float(number.real)


def _engine(A: Operator, dtype: np.dtype, may_reorder: bool, work: Work) -> Engine:
    """A's own engine, or one in the user's order if reordered copies would crowd the budget."""
    engine, (scale, base, shift) = A.engine(dtype), A.unwrap()
    crowded = not engine.layout.is_plain and not may_reorder
    if crowded and (A.has_plain_inner_product or A.is_stencil) and not engine.is_distributed:
        engine = Operator.engine(base, dtype, scale, shift)
    engine.confine(A.inside_points)
    engine.work = work
    return engine


def _in_working_precision(
    facts: Facts, dtype: np.dtype, terms: tuple[tuple[Term, ...], ...], keep_symmetry: bool
) -> Facts:
    """An asymmetry that is rounding in single precision is part of the matrix in double.

    A function that is not entire may need the symmetry; it is then kept, and its error counted.
    """
    size = facts.dropped_skew_norm
    if size <= ROUNDED_SYMMETRY * np.finfo(dtype).eps * facts.region.radius:
        return facts
    entire = all(term.f.known and not term.f.singularities for row in terms for term in row)
    if keep_symmetry or facts.hermitian or not entire:
        return facts
    return replace(
        facts, region=facts.region + Region(-size, size, -size, size), dropped_skew_norm=0.0
    )


def _recognised(term: Term) -> Term:
    """Where a sweep of α reaches 1, the methods must see that f is exp."""
    return replace(term, f=exp, t=-term.t) if term.f == exp_power(1) else term


def _rescaled(term: Term, factor: complex) -> Term:
    """For A over `factor`."""
    return replace(term, t=_plain(term.t * factor))


def set_up(
    A: Operator, dtype: np.dtype, terms: tuple[tuple[Term, ...], ...],
    rtol: float, budget: Budget, work: Work, keep_symmetry: bool = False,
) -> Problem:  # fmt: skip
    """Return the problem that methods see. Its engine counts its products in `work`."""
    A = A.restricted_to_mask()
    factor, facts = _direction(A, dtype), A.facts
    if factor != 1:
        scale, base, shift = A.unwrap()
        A = Affine(base, _plain(scale / factor), _plain(shift / factor))
        facts = replace(A.facts, spectrum=facts.affine(1 / factor, 0).spectrum)
    facts = _in_working_precision(facts, dtype, terms, keep_symmetry)
    may_reorder = budget.affords_reordering(terms)
    engine, size = _engine(A, dtype, may_reorder, work), facts.region.radius
    if not facts.region.is_bounded:
        facts, size = _probed(A, facts, engine)
    elif facts.dropped_skew_norm:
        engine.noise = facts.dropped_skew_norm / size
    if (scale := moderating_factor(size, dtype)) != 1:
        A, facts, factor = Affine(A, 1 / scale, 0.0), facts.affine(1 / scale, 0.0), factor * scale
        former, engine = engine, _engine(A, dtype, may_reorder, work)
        engine.noise = former.noise
    terms = tuple(tuple(_rescaled(_recognised(term), factor) for term in row) for row in terms)
    vectors = budget.for_solver(engine, terms)
    return Problem(A, factor, facts, engine, terms, rtol, vectors, size / scale)


def _feels_last_digit(term: Term, problem: Problem) -> bool:
    """For a huge ‖tA‖. A plain callable is tried, since it may as well be a power."""
    if term.f.known:
        return not term.f.singularities
    region = problem.facts.region
    z = np.clip(problem.norm * np.cos(np.arange(1.0, 65)), region.left, region.right)
    here, beside = term.sampled(z), term.sampled(z * (1 - 1e-14))
    with np.errstate(all="ignore"):
        return bool(np.mean(np.abs(beside - here) > 0.1 * np.abs(here)) > 0.25)


def require_feasible(problem: Problem) -> None:
    """Refuse an exponential or oscillation that the last digit of A would change beyond use."""
    for term in problem.all_terms:
        reach = abs(term.t) * problem.norm
        if reach > _MOST_REACH and _feels_last_digit(term, problem):
            raise ConvergenceError(
                f"‖tA‖ is about {reach:.1e}, beyond the limit of {_MOST_REACH:.0e}: the job would"
                f" need {math.sqrt(reach):.1e} products or more, and A to more digits than it has."
                " Shorten t"
            )
