"""From the user's operator to the problem that methods see: probed, and of moderate scale."""

import math
from dataclasses import replace

import numpy as np

from ..control.budget import Budget
from ..core import ConvergenceError, Engine, Region
from ..core.gershgorin import ROUNDED_SYMMETRY
from ..core.operator import Affine, Facts, Operator
from ..core.precision import precision_of
from ..core.spectrum import probe
from ..core.work import Work
from ..functions import exp, exp_power
from ..functions.base import is_entire
from ..method import Problem, Term

Rows = tuple[tuple[Term, ...], ...]

MODERATE_IN_SINGLE, _MODERATE_IN_DOUBLE = 1e8, 1e40
"""Sizes within these factors of 1 can be multiplied and squared without leaving the range."""
_LARGEST_NORM = 1e16
"""Beyond this ‖tA‖, a change in A's last digit moves an eigenvalue of tA by more than 1."""
_EXP_OF_MINUS_Z = exp_power(1)


def moderating_factor(size: float, dtype: np.dtype) -> float:
    """Return 1 for a moderate size, or else a power of two near it, by which to divide."""
    precision = precision_of(dtype)
    limit = MODERATE_IN_SINGLE if precision.is_single else _MODERATE_IN_DOUBLE
    if 1 / limit < size < limit or not 0 < size < math.inf:
        return 1.0
    return max(math.ldexp(0.5, math.frexp(size)[1]), precision.tiny)


def set_up(
    A: Operator, dtype: np.dtype, terms: Rows, rtol: float, budget: Budget, work: Work,
    keep_symmetry: bool = False,
) -> Problem:  # fmt: skip
    """Return the problem for these terms of A, on an engine that counts its products in `work`.

    A is restricted to its mask, divided by a complex number if that makes it Hermitian, probed if
    it has no bounds, and scaled if its norm is extreme. `keep_symmetry` is `Method.needs_symmetry`.
    """
    A = A.restricted_to_mask()
    factor, facts = _hermitian_factor(A, dtype), A.facts
    if factor != 1:
        scale, base, shift = A.unwrap()
        A = Affine(base, _real_if_possible(scale / factor), _real_if_possible(shift / factor))
        facts = replace(A.facts, spectrum=facts.affine(1 / factor, 0).spectrum)
    facts = _in_working_precision(facts, dtype, terms, keep_symmetry)
    may_reorder = budget.affords_reordering(terms)
    engine, norm = _engine(A, dtype, may_reorder, work), facts.region.radius
    if not facts.region.is_bounded:
        facts, norm = _probed(A, facts, engine)
    elif facts.dropped_skew_norm:
        engine.noise = facts.dropped_skew_norm / norm
    if (unit := moderating_factor(norm, dtype)) != 1:
        A, facts, factor = Affine(A, 1 / unit, 0.0), facts.affine(1 / unit, 0.0), factor * unit
        noise, engine = engine.noise, _engine(A, dtype, may_reorder, work)
        engine.noise = noise
    terms = tuple(tuple(_converted(term, factor) for term in row) for row in terms)
    vectors = budget.for_solver(engine, terms)
    return Problem(A, factor, facts, engine, terms, rtol, vectors, norm / unit)


def inner_problem(outer: Problem, B: Operator, budget: Budget) -> Problem:
    """Return the problem in which a transform has put B in the place of `outer.A`."""
    engine = outer.engine
    inner = set_up(B, engine.dtype, outer.terms, outer.rtol, budget, engine.work)
    return replace(inner, factor=inner.factor * outer.factor, sufficient_rtol=outer.sufficient_rtol)


def _hermitian_factor(A: Operator, dtype: np.dtype) -> complex:
    """Return a number c for which A/c is Hermitian, if A is not and `dtype` is complex; else 1."""
    scale, base, shift = A.unwrap()
    region = A.facts.region
    if region.is_real or dtype.kind == "f":
        return 1.0
    if region.left == region.right == 0:
        return 1j
    return scale if scale and base.facts.region.is_real and (shift / scale).imag == 0 else 1.0


def _probed(A: Operator, facts: Facts, engine: Engine) -> tuple[Facts, float]:
    """Return the facts with what a few products show of A's symmetry, and A's rough norm."""
    hermitian, norm = probe(engine, A.may_be_nonlinear)
    if facts.hermitian and not hermitian:
        raise ValueError("A was declared Hermitian, but its products show that it is not symmetric")
    if hermitian and facts.hermitian is not False:
        facts = replace(facts, region=Region.real(facts.region.left, facts.region.right))
    return facts, norm


def _real_if_possible(number: complex) -> complex:
    return number if number.imag else float(number.real)


def _engine(A: Operator, dtype: np.dtype, may_reorder: bool, work: Work) -> Engine:
    """Return A's engine, or one in the user's order if reordered copies would crowd the budget."""
    engine = A.engine(dtype)
    is_crowded = not engine.layout.is_plain and not may_reorder
    if is_crowded and (A.has_plain_inner_product or A.is_stencil) and not engine.is_distributed:
        scale, base, shift = A.unwrap()
        engine = Operator.engine(base, dtype, scale, shift)
    engine.confine(A.inside_points)
    engine.work = work
    return engine


def _in_working_precision(facts: Facts, dtype: np.dtype, terms: Rows, keep_symmetry: bool) -> Facts:
    """Return the facts with A's skew part put back, if it is more than rounding in `dtype`.

    A single-precision matrix may be symmetric to its own rounding, but not to that of a vector in
    double precision. A method or a function that is not entire may need the symmetry. It is then
    kept, and the skew part is counted as an error in each product.
    """
    skew = facts.dropped_skew_norm
    if skew <= ROUNDED_SYMMETRY * precision_of(dtype).eps * facts.region.radius:
        return facts
    are_entire = all(is_entire(term.f) for row in terms for term in row)
    if keep_symmetry or facts.hermitian or not are_entire:
        return facts
    widened = facts.region + Region(-skew, skew, -skew, skew)
    return replace(facts, region=widened, dropped_skew_norm=0.0)


def _converted(term: Term, factor: complex) -> Term:
    """Return the same function of A, written as a function of A/factor.

    exp(-z^α) with α = 1 becomes exp, which methods have special ways to treat.
    """
    f, t = (exp, -term.t) if term.f == _EXP_OF_MINUS_Z else (term.f, term.t)
    return Term(f, _real_if_possible(t * factor), term.weight)


def require_feasible(problem: Problem) -> None:
    """Refuse an exponential or oscillation that the last digit of A would change beyond use."""
    for term in problem.all_terms:
        norm = abs(term.t) * problem.norm
        if norm > _LARGEST_NORM and _depends_on_last_digit(term, problem):
            raise ConvergenceError(
                f"‖tA‖ is about {norm:.1e}, beyond the limit of {_LARGEST_NORM:.0e}: the job would"
                f" need {math.sqrt(norm):.1e} products or more, and A to more digits than it has."
                " Shorten t"
            )


def _depends_on_last_digit(term: Term, problem: Problem) -> bool:
    """Tell whether f, at a huge ‖tA‖, changes greatly when its argument does in the last digits.

    That is so for exp and cos, but not for a power. A plain callable may be either, so it is tried:
    it counts if it changes by a tenth at a quarter of the sample points.
    """
    if term.f.known:
        return not term.f.singularities
    region = problem.facts.region
    z = np.clip(problem.norm * np.cos(np.arange(1.0, 65)), region.left, region.right)
    here, beside = term.sampled(z), term.sampled(z * (1 - 1e-14))
    with np.errstate(all="ignore"):
        return bool(np.mean(np.abs(beside - here) > 0.1 * np.abs(here)) > 0.25)
