"""Faber expansion: f(A)b ≈ Σ a_k F_k(A)b, in the Faber polynomials of an ellipse.

They obey a three-term recurrence, and ‖F_k(A)‖ ≤ 2 if the ellipse holds the numerical range.
Degree m takes m products and three vectors, result included. Moret and Novati, J. Comput. Appl.
Math. 131 (2001); Beckermann and Reichel, SIAM J. Numer. Anal. 47 (2009).
"""

import math
from dataclasses import dataclass

from ..method import Method, Problem, Solver
from .adaptive import faber_basis
from .analytic import Analytic
from .best_ellipse import fit
from .evolution import Evolution, Scheme, inscribed, stated_products
from .grouping import Grouped, groups, is_evolution
from .hull import Hull

_SCHEME = Scheme(inscribed, faber_basis, most_degree=2**16)


@dataclass(frozen=True)
class Faber(Method):
    """Faber expansion, for any operator and any f that is analytic round its numerical range."""

    takes_sums = True
    takes_several = True

    def prepare(self, problem: Problem) -> Solver:
        return Grouped(self, problem, _solver)


def _solver(group: Problem) -> Solver:
    if is_evolution(group):
        return Evolution(group, _SCHEME)
    return Analytic(group, faber_basis, _SCHEME.most_degree)


def predicted_products(problem: Problem) -> float:
    """Roughly what `Faber` takes on the operator's stated region, found without any product.

    Infinite if there is no such region, or if f is singular or needs a very high degree there.
    """
    region, total = problem.facts.region, 0.0
    if not region.is_bounded:
        return math.inf
    for _, group in groups(problem):
        if is_evolution(group):
            total += stated_products(group, _SCHEME)
        else:
            found = fit(group, Hull.of(region), most_degree=2**11)
            total += found.degree * len(group.terms[0]) if found else math.inf
    return total
