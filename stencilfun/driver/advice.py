"""Suggests a rational Krylov method when a call has used up `max_matvecs`, its products with A.

Such a method solves shifted systems (A - ξI)x = b, which pays where a polynomial in A would need a
high degree.
"""

import math

from ..control.outputs import is_evolution
from ..expansions.chebyshev import Chebyshev
from ..expansions.cost import has_spectrum_on_segment
from ..expansions.faber import Faber
from ..krylov.cost import decay_products
from ..method import Method, Problem
from ..rational.cost import STIFF_DEGREE, least_direct_time
from ..rational.rational_krylov import RationalKrylov, has_poles


def _polynomial_degree(problem: Problem) -> float:
    """Predict the degree that a polynomial method needs for this problem."""
    if is_evolution(problem.all_terms) and problem.facts.region.is_bounded:
        return decay_products(problem)
    return (Chebyshev() if has_spectrum_on_segment(problem) else Faber()).cost(problem).products


def advice(problem: Problem, method: Method) -> str:
    """Return a sentence to append to the error message if shifted solves would help, or else "".

    `method` is the one that has run out of products.
    """
    if isinstance(method, RationalKrylov) or problem.engine.is_distributed:
        return ""
    if _polynomial_degree(problem) < STIFF_DEGREE:
        return ""
    multigrid = RationalKrylov("multigrid").cost(problem)
    if multigrid.time < math.inf:
        vectors = multigrid.vectors + len(problem.terms) + 2
        return (
            ". RationalKrylov('multigrid') takes a few thousand products, with memory for at most"
            f" {vectors} vectors"
        )
    if least_direct_time(problem) < math.inf and has_poles(problem):
        return ". RationalKrylov('direct') takes few products, if there is room for sparse factors"
    return ""
