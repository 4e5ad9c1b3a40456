"""Arnoldi's method: f(A)b ≈ ‖b‖ V f(H) e₁, from one growing basis; Lanczos if A is Hermitian.

k steps take k products and k + 1 vectors. No other polynomial method needs many fewer products.
Saad, SIAM J. Numer. Anal. 29 (1992); for the extractions, Frommer, Lund and Szyld, SIAM J. Matrix
Anal. Appl. 41 (2020).
"""

import contextlib
import math
from collections.abc import Callable
from dataclasses import dataclass, field

import numpy as np

from ..control.budget import basis_size
from ..core import Array, ConvergenceError, Factorization, Vectors, length, whole_number
from ..core.cost import Cost
from ..core.public import public
from ..method import Method, Outcome, Problem, Solver, Tolerance, out_of_products
from .cost import arnoldi_cost
from .projection import Extraction, Projection, check_extraction
from .remainder import Remainder
from .ritz import Undefined
from .stopping import CheckSchedule, ErrorEstimate, errors_of, require_affordable, total_error

MOST_LANCZOS_STEPS = 40_000
"""Lanczos's process stops here, because the tridiagonal eigenproblem costs the square of this."""
_MOST_DENSE_STEPS = 1500
"""With a full H the process stops here, because f(H) costs the cube of this."""
_FIRST_TEST = 4
"""The error is first tested after this many steps."""
_LANCZOS_STEPS_PER_ORDER = 10
"""Once orthogonality is lost, Lanczos may need up to this many times the order of A in steps."""

Extend = Callable[[int, Callable[[], None]], None]
"""A function that takes steps until the basis has the given size, and reports on the way."""


@public
@dataclass(frozen=True)
class Arnoldi(Method):
    """The Krylov approximation f(A)b ≈ ‖b‖ V f(H) e₁, with no restarts, for any f and any A.

    It takes the fewest products and the most memory: one vector per step.

    Parameters
    ----------
    m : int, optional
        The most steps. By default the basis grows as far as memory allows.
    extraction : {"standard", "harmonic", "radau"}
        Whether f is interpolated at the Ritz values, at the harmonic Ritz values, or with one node
        at the far end of the spectrum.

    Raises
    ------
    ValueError
        If a setting is out of range; or from `funmv`, if `m` vectors do not fit `max_vectors`.

    Examples
    --------
    >>> import numpy as np
    >>> import stencilfun as sf
    >>> from stencilfun.operators import Advection, Grid, Laplacian
    >>> grid = Grid(100, bc="periodic")
    >>> A = Laplacian(grid) + Advection(grid, [0.5])
    >>> result = sf.expmv(A, np.eye(100)[0], t=5, method=sf.Arnoldi(m=50))
    >>> print(f"{result.value.sum():.6f}")  # heat is conserved
    1.000000
    """

    m: int | None = None
    extraction: Extraction = "standard"

    takes_several = True
    sees_spectrum_through_b = True

    def __post_init__(self) -> None:
        if self.m is not None:
            whole_number(self.m, "m", 1)
        check_extraction(self.extraction)

    def cost(self, problem: Problem) -> Cost:
        return arnoldi_cost(problem, self.m)

    def prepare(self, problem: Problem) -> Solver:
        return StoredBasis(self, problem, self.m, self.extraction)


@dataclass
class Approximant:
    """The approximation V·y to each output, from the latest projection on which f was defined."""

    basis: Factorization
    outputs: int
    estimates: list[ErrorEstimate] = field(default_factory=list)
    latest: tuple[Projection, Array] | None = None
    """That projection, and a matrix with a column y for each output, in its Schur coordinates."""
    converged: bool = False

    @property
    def error(self) -> float:
        return total_error(self.estimates) if self.estimates else math.inf

    def coefficients(self) -> Array:
        """Return the coefficients of the basis vectors, with one column for each output."""
        if self.latest is None:
            return np.zeros((1, self.outputs))
        Y = self.latest[0].expand(self.latest[1])
        return Y.real if self.basis.engine.is_real else Y

    def write(self, values: Vectors) -> None:
        """Write V·y into each of the `values`."""
        for value, y in zip(values, self.coefficients().T, strict=True):
            self.basis.combine(value, y, 0)

    def failure(self, remedy: str) -> ConvergenceError:
        """Return the exception for a run that has not converged, with `remedy` as its advice."""
        if not self.basis.engine.remaining:
            return out_of_products()
        return ConvergenceError(f"the tolerance was not met in {self.basis.size} steps. {remedy}")


def grow_until_converged(
    problem: Problem, basis: Factorization, beta: float, tol: Tolerance, limit: int,
    extraction: Extraction = "standard", extend: Extend | None = None,
) -> Approximant:  # fmt: skip
    """Extend a basis that began at a vector of norm β until all outputs meet the tolerance.

    Return the latest approximation, which has not converged if `limit` steps or the products ran
    out. A caller that manages the vectors itself passes `extend` in place of `basis.extend`.
    """
    engine, extend = basis.engine, extend or basis.extend
    approximant, schedule, size = (
        Approximant(basis, len(problem.terms)),
        CheckSchedule(),
        _FIRST_TEST,
    )
    while engine.remaining:
        extend(min(size, limit), lambda: tol.report(approximant.error))  # A V = V H + h v e_kᵀ
        try:
            with np.errstate(all="ignore"):
                cycle = Projection(basis, problem.facts.region, extraction)
                Y, approximant.estimates = _evaluate(
                    problem, cycle, beta, tol, approximant.estimates
                )
                approximant.latest = cycle, Y
                excess = max(estimate.excess(tol) for estimate in approximant.estimates)
        except Undefined as undefined:  # The offending Ritz value may move in later steps.
            if basis.exhausted:
                raise undefined.final from None
            excess = math.inf
        tol.report(approximant.error)
        if excess > 1 and basis.dropped and basis.size < limit:
            basis.resume()  # The direction that the breakdown dropped as rounding may matter.
        approximant.converged = excess <= 1 or basis.exhausted
        if approximant.converged:
            break
        # A basis that may grow to span the whole space converges however large ‖tA‖ is.
        if approximant.latest and limit < engine.dimension * (
            _LANCZOS_STEPS_PER_ORDER if basis.short else 1
        ):
            require_affordable(problem, approximant.latest[0])
        if basis.size >= limit:
            break
        size = schedule.after(basis.size, excess)
    return approximant


def _evaluate(
    problem: Problem,
    cycle: Projection,
    beta: float,
    tol: Tolerance,
    previous_estimates: list[ErrorEstimate],
) -> tuple[Array, list[ErrorEstimate]]:
    """Return the columns y = β·f(H)e₁, one for each output, and the estimates of their errors."""
    columns, estimates = [], []
    for k, term in enumerate(problem.all_terms):
        g = Remainder(
            problem,
            term,
            beta,
            previous_estimates[k].truncation if previous_estimates else math.inf,
        )
        g.evaluate_at_ritz(cycle)
        y = g.last_block(None, cycle)
        g.record(cycle, y)
        columns.append(y)
        estimates.append(g.assess(length(y), tol))
    return np.column_stack(columns), estimates


class StoredBasis(Solver):
    """The solver that keeps every basis vector, and allocates them as the basis grows."""

    def __init__(
        self, method: Method, problem: Problem, m: int | None, extraction: Extraction
    ) -> None:
        self.problem, self.extraction = problem, extraction
        engine = problem.engine
        # Full orthogonalisation saves steps on hard problems, and is cheap only on short vectors.
        self.short = problem.hermitian and engine.dimension > _MOST_DENSE_STEPS
        most = MOST_LANCZOS_STEPS if self.short and extraction == "standard" else _MOST_DENSE_STEPS
        self.limit = basis_size(method, problem, m, most, least=1)
        if self.short and m is None:  # Without orthogonality, the order of A is no limit.
            self.limit = int(max(self.limit, min(most, problem.ample_vectors - 1)))

    def solve(self, sources: Vectors, values: Vectors, tol: Tolerance) -> Outcome:
        engine = self.problem.engine
        with contextlib.ExitStack() as stack:
            basis = Factorization(engine, stack.enter_context(engine.scratch(1)), short=self.short)

            def extend(size: int, report: Callable[[], None]) -> None:
                basis.V += stack.enter_context(engine.scratch(size + 1 - len(basis.V)))
                basis.extend(size, report)

            beta = basis.start(sources[0])  # v_1 = b/β
            approximant = grow_until_converged(
                self.problem, basis, beta, tol, self.limit, self.extraction, extend
            )
            approximant.write(values)  # x = V y
        if not approximant.converged:
            other = "TwoPassLanczos()" if self.problem.hermitian else "Restarted()"
            raise approximant.failure(f"Raise m or max_vectors, or use {other}")
        return Outcome(*errors_of(approximant.estimates))
