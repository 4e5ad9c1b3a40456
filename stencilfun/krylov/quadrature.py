"""Quadrature restarts: the error is an integral of shifted inverses, which a cycle only reweights.

Let f(z) = ∫ w(σ)/(σ - z) dσ, along a cut or round the spectrum. After k cycles the error is g(A)v,

    g(z) = β ∫ w(σ) ρ_1(σ)⋯ρ_k(σ) / (σ - z) dσ,    ρ_j(σ) = h e_mᵀ(σ - H_j)⁻¹e₁,

and the next cycle adds V g(H)e₁, by quadrature. The iterates are those of `Restarted`, but every
cycle costs the same: m products, in m + deflate + 1 vectors. Frommer, Güttel and Schweitzer, SIAM
J. Matrix Anal. Appl. 35 (2014); for blocks, Frommer, Lund and Szyld, Electron. Trans. Numer. Anal.
47 (2017).

For a Stieltjes function ∫ dμ(t)/(z + t), put σ = -t and w dσ = -dμ; g is then the papers' I_m.
Their δ, for the two rules, is `_AGREEMENT`, and `max_matvecs` stands for their limit on the cycles.
"""

import math
from dataclasses import dataclass
from typing import Literal

import numpy as np

from ..control.rounding import QUADRATURE_SUM
from ..core import EPS, Array, length
from ..core.cost import Cost
from ..core.public import public, require_one_of
from ..functions import sign
from ..functions.base import is_entire
from ..method import Method, Problem, Solver, Unsuitable
from .block import ClassicalBlocks, GlobalBlocks
from .contours import WeightedNodes, has_cut_rule
from .cost import restart_cost
from .cycles import Cycles, RestartingSolver, check_settings
from .projection import Cycle, Extraction
from .squaring import with_sign_squared

# The quadrature error of an update is the difference of the coarse and the fine rule. The first
# four thresholds compare it with the update's sum of moduli, the norm of Σ|terms|.
_AGREEMENT = 1e-13
"""Within this fraction, the two rules agree to rounding."""
_NEGLIGIBLE = 1e-14
"""Within this fraction of the largest sum of moduli so far, the difference cannot matter."""
_ROUNDING_LEVEL = 1e-10
"""Below this fraction, a difference that refinement does not halve is rounding error."""
_FAILURE_LEVEL = 1e-4
"""If refinement ends above this fraction, the quadrature has failed."""
_FINE_RULE_FRACTION = 1 / 8
"""The rules converge geometrically, so the fine one errs by only this much of the difference."""
_GROWTH_LIMIT, _CANCELLATION_LIMIT = 10, 100
"""A contour is replaced once the sum of moduli exceeds the first of these times its initial value
and the second times the norm of the update, since rounding errors grow with it."""


@public
@dataclass(frozen=True)
class Quadrature(Method):
    """Restarted Arnoldi at a constant cost per cycle, from an integral f(z) = ∫ dμ(s)/(z + s).

    It supports `power(alpha)` for α ≥ -1, log, `log1p_over_z`, sign, `stieltjes`, and by a contour
    integral the named entire functions such as exp.

    Parameters
    ----------
    m, deflate, extraction
        As for `Restarted`.
    block : {"loop-interchange", "global", "classical"}
        For a block of vectors: whether each column is solved by itself, all share one polynomial,
        or all share one Krylov space.

    Raises
    ------
    ValueError
        If a setting is out of range; or from `funmv`, if f has no integral form.

    Examples
    --------
    >>> import numpy as np
    >>> import stencilfun as sf
    >>> from stencilfun.operators import Grid, Laplacian
    >>> A, b = -Laplacian(Grid((12, 12))), np.ones((12, 12))
    >>> x = sf.funmv(sf.functions.invsqrt, A, b, method=sf.Quadrature(m=10)).value
    >>> np.allclose(np.vdot(x, A @ x), np.vdot(b, b))  # since x = A^(-1/2)b
    True
    """

    m: int | None = None
    deflate: int = 0
    extraction: Extraction = "standard"
    block: Literal["classical", "global", "loop-interchange"] = "loop-interchange"

    takes_several = True
    sees_spectrum_through_b = True

    def __post_init__(self) -> None:
        check_settings(self.m, self.deflate, self.extraction)
        require_one_of(self.block, ("classical", "global", "loop-interchange"), "block")
        if self.block == "classical" and (self.deflate or self.extraction != "standard"):
            raise ValueError("block='classical' takes neither deflate nor extraction; use 'global'")

    def cost(self, problem: Problem) -> Cost:
        return restart_cost(problem, self.m, self.deflate)

    def prepare(self, problem: Problem) -> Solver:
        for term in problem.all_terms:
            if not (has_cut_rule(term.f) or is_entire(term.f) or term.f == sign):
                raise Unsuitable(f"{term.f.name} has no known integral form; use Restarted()")
        if self.block == "loop-interchange" or any(term.f == sign for term in problem.all_terms):
            return with_sign_squared(problem, self.m, self._solver)
        if self.block == "global":
            return GlobalBlocks(problem, self._solver)
        return ClassicalBlocks(problem, self._solver, self.m, quadrature_update)

    def _solver(self, problem: Problem) -> Solver:
        settings = self.m, self.deflate, self.extraction
        return RestartingSolver(self, problem, *settings, quadrature_restarts)


def quadrature_restarts(cycles: Cycles) -> None:
    """Add cycles to each output x until it converges, by quadrature wherever f has a rule.

    `RestartingSolver` has built the first cycle's basis, and calls this if that was not enough.
    """
    basis = cycles.basis
    while True:
        cycle = cycles.project()  # A V = V H + h v e_mᵀ
        for x, g in cycles.unconverged():
            if rule := g.nodes or g.to_quadrature(cycle):
                y = quadrature_update(rule, cycle)  # y = g(H)e₁
            else:  # y = β f(H)e₁ in the first cycle, and for as long as f has no rule
                y = g.last_block(g.chain(cycle), cycle)
            basis.combine(x, cycle.Z @ y)  # x += V y; y came in Schur coordinates
            g.record(cycle, y)
        if cycles.converged(cycle):  # ‖g(A)v‖ is within the tolerance
            return
        size = cycles.restart(cycle)  # V ← [kept Ritz vectors, v]
        basis.extend(size, cycles.report)  # Take m more Arnoldi steps.


def quadrature_update(rule: WeightedNodes, cycle: Cycle) -> Array:
    """Return the update g(H)e₁ in Schur coordinates, by adaptive quadrature.

    The rule's weights are then multiplied by this cycle's ρ, ready for the next cycle.
    """
    if not rule.contour.suits(cycle.ritz, rule.rho):
        rule.refit(cycle.ritz)
    y, difference, modulus_sum = _both_rules(rule, cycle)
    if 0 < _GROWTH_LIMIT * rule.first_modulus_sum < modulus_sum and _cancels(y, modulus_sum):
        rule.refit(cycle.ritz)
        y, difference, modulus_sum = _both_rules(rule, cycle)

    while not difference <= _AGREEMENT * modulus_sum + _NEGLIGIBLE * rule.largest_modulus_sum:
        previous, is_finest = difference, rule.count >= rule.contour.most
        if not is_finest:
            rule.refine()
            y, difference, modulus_sum = _both_rules(rule, cycle)
        if is_finest or previous / 2 < difference < _ROUNDING_LEVEL * modulus_sum:
            rule.error += difference
            break
    if not difference <= _FAILURE_LEVEL * max(modulus_sum, rule.largest_modulus_sum):
        raise rule.failure()

    rule.first_modulus_sum = rule.first_modulus_sum or modulus_sum
    rule.largest_modulus_sum = max(rule.largest_modulus_sum, modulus_sum)
    # Where terms cancel, the difference may be rounding in f, which is no less in the fine rule.
    error = difference if _cancels(y, modulus_sum) else _FINE_RULE_FRACTION * difference
    rule.error = math.hypot(rule.error, error, QUADRATURE_SUM * EPS * modulus_sum)
    # w ← w·ρ(σ). Only a new rule needs the Ritz values of all earlier cycles.
    rule.coarse, rule.fine = (
        (nodes, cycle.times_rho(nodes, w)) for nodes, w in (rule.coarse, rule.fine)
    )
    return y


def _cancels(y: Array, modulus_sum: float) -> bool:
    """Return whether the update y is much smaller than the sum of the moduli of its terms."""
    return modulus_sum > _CANCELLATION_LIMIT * length(y)


def _both_rules(rule: WeightedNodes, cycle: Cycle) -> tuple[Array, float, float]:
    """Return y = Σ w (σ - H)⁻¹e₁ by the fine rule, ‖y - the coarse rule's y‖, and ‖Σ|terms|‖."""
    coarse, fine = cycle.shifted_solves(*rule.coarse), cycle.shifted_solves(*rule.fine)
    y = fine.sum(axis=-1)
    return y, length(y - coarse.sum(axis=-1)), length(np.abs(fine).sum(axis=-1))
