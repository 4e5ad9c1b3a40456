"""Truncated Taylor series in substeps: exp(A)b = (e^(μ/s)·T_m((A - μ)/s))^s b.

The degree is at most 55, and s is the least for which ‖A - μ‖/s, or a smaller estimate from powers
of A - μ, is within that degree's reach at this tolerance. A few products per unit of ‖tA‖, and
three vectors, result included. Al-Mohy and Higham, SIAM J. Sci. Comput. 33 (2011).
"""

from collections.abc import Iterator
from dataclasses import dataclass

from ..method import Method, Problem, Solver, Unsuitable, prepare
from .adaptive import Shape, faber_basis
from .discs import discs
from .evolution import Evolution, Scheme
from .grouping import Grouped, is_evolution
from .hull import Hull
from .oscillation import KINDS, Oscillation


@dataclass(frozen=True)
class Taylor(Method):
    """Taylor series, for exp, φ_k, cos, sin, sinc, cosh, sinh, cos_sqrt and sinc_sqrt."""

    takes_sums = True
    takes_several = True

    def prepare(self, problem: Problem) -> Solver:
        for f in (term.f for term in problem.all_terms):
            if f.phi_order is None and not (f.known and f.name in KINDS):
                other = "Chebyshev()" if problem.hermitian else "Faber() or Restarted()"
                raise Unsuitable(
                    f"Taylor serves exp, phi(k), {', '.join(KINDS)}, but not {f.name}. Use {other}"
                )
        return Grouped(self, problem, _solver)


def _shifted_discs(problem: Problem, hull: Hull, least_radius: float) -> Iterator[Shape]:
    return discs(problem, hull, hull.frame(problem.engine.is_real)[0], least_radius)


def _solver(group: Problem) -> Solver:
    if is_evolution(group):  # the Faber polynomials of a disc are powers
        return Evolution(group, Scheme(_shifted_discs, faber_basis, most_degree=55))
    return prepare(_EachOscillation(), group)


class _EachOscillation(Method):
    def prepare(self, problem: Problem) -> Solver:
        problem.require_vectors(Taylor(), 3)
        return Oscillation(problem)
