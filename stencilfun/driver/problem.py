"""Turns the user's operator and terms into the `Problem` that methods see.

A *term* is a function z ↦ weight·f(tz). A's *facts* are what is known of it beforehand, above all
its *bounds* (`facts.region`), a rectangle that holds its numerical range. The *engine* performs the
products with A and the other vector operations, in one number type. `engine.noise` is the relative
error of a product, where that exceeds the rounding of that type.
"""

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
"""A table of terms, with a row for each output and a column for each input vector."""

MODERATE_IN_SINGLE = 1e8
"""In single precision, a norm within this factor of 1 is *moderate*: the product of two such norms
can be squared without overflow or underflow."""
_MODERATE_IN_DOUBLE = 1e40
"""In double precision, a norm within this factor of 1 is moderate."""
_LARGEST_NORM = 1e16
"""Beyond this ‖tA‖, a change in A's last digit moves an eigenvalue of tA by more than 1."""
_EXP_OF_MINUS_Z = exp_power(1)

# A callable f depends on the last digits of its argument if, at more than `_SENSITIVE_FRACTION` of
# `_SAMPLE_COUNT` points, a relative change of `_ARGUMENT_CHANGE` in z makes one of more than
# `_LARGE_CHANGE` in f(z).
_SAMPLE_COUNT = 64
_ARGUMENT_CHANGE = 1e-14
_LARGE_CHANGE = 0.1
_SENSITIVE_FRACTION = 0.25


def moderating_factor(size: float, dtype: np.dtype) -> float:
    """Return the number by which to divide something of this size, to make that size moderate.

    It is 1 if the size is moderate already, zero or not finite. Otherwise it is a power of two near
    the size, so that the division is exact.
    """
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

    A is restricted to its mask, and divided by a complex number if that makes it Hermitian. If it
    has no bounds, products with random vectors test its symmetry and estimate its norm. If that
    norm is extreme, A is scaled. Each t is multiplied by all that A was divided by, so tA is
    unchanged.

    `keep_symmetry` says that the method needs a Hermitian A, so that one that is Hermitian only to
    its own, lower precision must be taken as Hermitian.
    """
    A = A.restricted_to_mask()
    factor, facts = _hermitian_factor(A, dtype), A.facts
    if factor != 1:
        scale, base, shift = A.unwrap()  # A = scale·base + shift·I
        A = Affine(base, _real_if_possible(scale / factor), _real_if_possible(shift / factor))
        facts = replace(A.facts, spectrum=facts.affine(1 / factor, 0).spectrum)
    facts = _in_working_precision(facts, dtype, terms, keep_symmetry)
    may_reorder = budget.affords_reordering(terms)
    engine, norm = _engine(A, dtype, may_reorder, work), facts.region.radius
    if not facts.region.is_bounded:
        facts, norm = _probed(A, facts, engine)
    elif facts.dropped_skew_norm:
        # A is treated as Hermitian, so its small skew part counts as an error in each product.
        engine.noise = facts.dropped_skew_norm / norm
    if (norm_scale := moderating_factor(norm, dtype)) != 1:
        A, facts, factor = (
            Affine(A, 1 / norm_scale, 0.0),
            facts.affine(1 / norm_scale, 0.0),
            factor * norm_scale,
        )
        noise, engine = engine.noise, _engine(A, dtype, may_reorder, work)
        engine.noise = noise
    terms = tuple(tuple(_term_for_divided_operator(term, factor) for term in row) for row in terms)
    max_vectors = budget.for_solver(engine, terms)
    return Problem(A, factor, facts, engine, terms, rtol, max_vectors, norm / norm_scale)


def inner_problem(outer: Problem, B: Operator, budget: Budget) -> Problem:
    """Return the problem with the terms of `outer`, and the operator B in the place of its A.

    A transform, such as balancing, solves this in place of `outer`. The two count their products
    together.
    """
    engine = outer.engine
    inner = set_up(B, engine.dtype, outer.terms, outer.rtol, budget, engine.work)
    return replace(inner, factor=inner.factor * outer.factor, sufficient_rtol=outer.sufficient_rtol)


def _hermitian_factor(A: Operator, dtype: np.dtype) -> complex:
    """Return a number c for which A/c is Hermitian.

    Return 1 if A is Hermitian already, if `dtype` is real, or if no such number is evident.
    """
    scale, base, shift = A.unwrap()
    region = A.facts.region
    if region.is_real or dtype.kind == "f":
        return 1.0
    if region.left == region.right == 0:  # A is skew-Hermitian.
        return 1j
    # A/scale = base + (shift/scale)·I is Hermitian if the base is, and that shift is real.
    return scale if scale and base.facts.region.is_real and (shift / scale).imag == 0 else 1.0


def _probed(A: Operator, facts: Facts, engine: Engine) -> tuple[Facts, float]:
    """Return the facts and an estimate of ‖A‖, from a few products with random vectors.

    If these show A to be Hermitian, its region becomes real, unless the user has said that it is
    not.
    """
    hermitian, norm = probe(engine, A.may_be_nonlinear)
    if facts.hermitian and not hermitian:
        raise ValueError("A was declared Hermitian, but its products show that it is not symmetric")
    if hermitian and facts.hermitian is not False:
        facts = replace(facts, region=Region.real(facts.region.left, facts.region.right))
    return facts, norm


def _real_if_possible(number: complex) -> complex:
    return number if number.imag else float(number.real)


def _engine(A: Operator, dtype: np.dtype, may_reorder: bool, work: Work) -> Engine:
    """Return A's engine, which counts its products in `work`.

    An operator's own engine may store vectors in another order, for speed, and then needs copies of
    them. Unless the memory budget has room for those (`may_reorder`), the generic engine is used
    where possible, which keeps the user's order.
    """
    engine = A.engine(dtype)
    lacks_room_for_copies = not engine.layout.is_plain and not may_reorder
    if (
        lacks_room_for_copies
        and (A.has_plain_inner_product or A.is_stencil)
        and not engine.is_distributed
    ):
        scale, base, shift = A.unwrap()
        engine = Operator.engine(base, dtype, scale, shift)
    engine.confine(A.inside_points)
    engine.work = work
    return engine


def _in_working_precision(facts: Facts, dtype: np.dtype, terms: Rows, keep_symmetry: bool) -> Facts:
    """Return the facts, with the bounds widened by a skew part that exceeds rounding in `dtype`.

    A single-precision matrix may be symmetric to its own rounding, but not to that of a vector in
    double precision. It is then treated as non-Hermitian, unless the symmetry is needed: by the
    method (`keep_symmetry`), by the user's declaration, or by an f that is not entire. In those
    cases the facts are unchanged, and `set_up` counts the skew part as an error in each product.
    """
    skew = facts.dropped_skew_norm
    if skew <= ROUNDED_SYMMETRY * precision_of(dtype).eps * facts.region.radius:
        return facts
    are_entire = all(is_entire(term.f) for row in terms for term in row)
    if keep_symmetry or facts.hermitian or not are_entire:
        return facts
    widened = facts.region + Region(-skew, skew, -skew, skew)
    return replace(facts, region=widened, dropped_skew_norm=0.0)


def _term_for_divided_operator(term: Term, factor: complex) -> Term:
    """Return the same function of A, written as a function of A/factor.

    exp(-z^α) with α = 1 becomes exp, which methods have special ways to treat.
    """
    f, t = (exp, -term.t) if term.f == _EXP_OF_MINUS_Z else (term.f, term.t)
    return Term(f, _real_if_possible(t * factor), term.weight)


def require_feasible(problem: Problem) -> None:
    """Raise `ConvergenceError` if ‖tA‖ is so large that f(tA) depends on A's last digit."""
    for term in problem.all_terms:
        norm = abs(term.t) * problem.norm
        if norm > _LARGEST_NORM and _depends_on_last_digit(term, problem):
            raise ConvergenceError(
                f"‖tA‖ is about {norm:.1e}, beyond the limit of {_LARGEST_NORM:.0e}: the call would"
                f" need {math.sqrt(norm):.1e} products or more, and its answer would depend on more"
                " digits than A has. Shorten t"
            )


def _depends_on_last_digit(term: Term, problem: Problem) -> bool:
    """Tell whether f, at a huge ‖tA‖, changes greatly when its argument does in the last digits.

    That is taken to hold for every named entire function, such as exp and cos, and for no named
    function with a singularity, such as a power. A callable may be of either kind, so it is
    sampled.
    """
    if term.f.known:
        return not term.f.singularities
    region = problem.facts.region
    # The cosines of whole numbers are spread irregularly over [-1, 1].
    z = problem.norm * np.cos(np.arange(1.0, _SAMPLE_COUNT + 1))
    z = np.clip(z, region.left, region.right)
    here, beside = term.sampled(z), term.sampled(z * (1 - _ARGUMENT_CHANGE))
    with np.errstate(all="ignore"):
        changes_greatly = np.abs(beside - here) > _LARGE_CHANGE * np.abs(here)
        return bool(np.mean(changes_greatly) > _SENSITIVE_FRACTION)
