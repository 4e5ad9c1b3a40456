"""Arnoldi's method: f(A)b ≈ ‖b‖ V f(H) e₁, from one growing basis; Lanczos if A is Hermitian.

k steps take k products and k + 1 vectors. No other polynomial method needs many fewer products.
Saad, SIAM J. Numer. Anal. 29 (1992); for the extractions, Frommer, Lund and Szyld, SIAM J. Matrix
Anal. Appl. 41 (2020).
"""

import contextlib
from dataclasses import dataclass

from ..core.arrays import whole_number
from ..core.engine import Vectors
from ..method import Method, Outcome, Problem, Run, Solver
from .factorization import Factorization
from .projection import Extraction, check_extraction
from .stopping import basis_size, errors_of
from .unrestarted import MOST_LANCZOS_STEPS, Growth

SMALL = 256
"""Up to this order a whole basis is cheap, and ends every problem exactly."""
_MOST_DENSE_STEPS = 1500


@dataclass(frozen=True)
class Arnoldi(Method):
    """The unrestarted Krylov approximation, for any f and any A.

    m: the most steps to take. By default the basis grows as far as memory allows.
    extraction: "standard" interpolates f at the Ritz values, "harmonic" at the harmonic Ritz
        values, and "radau" puts one node at the far end of the spectrum.
    """

    m: int | None = None
    extraction: Extraction = "standard"

    takes_several = True

    def __post_init__(self) -> None:
        if self.m is not None:
            whole_number(self.m, "m", 1)
        check_extraction(self.extraction)

    def prepare(self, problem: Problem) -> Solver:
        return StoredBasis(self, problem, self.m, self.extraction)


class StoredBasis(Solver):
    def __init__(
        self, method: Method, problem: Problem, m: int | None, extraction: Extraction
    ) -> None:
        self.method, self.problem, self.extraction = method, problem, extraction
        engine = problem.engine
        # Full orthogonalisation saves steps on hard problems, and is cheap only on short vectors.
        self.short = problem.hermitian and engine.dimension > _MOST_DENSE_STEPS
        most = MOST_LANCZOS_STEPS if self.short and extraction == "standard" else _MOST_DENSE_STEPS
        team = engine.communicator
        vector_bytes = engine.dimension * engine.dtype.itemsize / team.size
        most = int(min(most, team.memory / (2 * vector_bytes)))
        self.limit = basis_size(method, problem, m, most, least=1)
        if self.short and m is None:  # without orthogonality the order of A is no limit
            self.limit = int(max(self.limit, min(most, problem.ample_vectors - 1)))

    def solve(self, sources: Vectors, values: Vectors, run: Run) -> Outcome:
        engine = self.problem.engine
        with contextlib.ExitStack() as stack:
            basis = Factorization(engine, stack.enter_context(engine.scratch(1)), short=self.short)
            growth = Growth(self.problem, basis, basis.start(sources[0]), run, self.extraction)

            def extend(size: int) -> None:
                basis.V += stack.enter_context(engine.scratch(size + 1 - len(basis.V)))
                basis.extend(size, growth.report)

            converged = growth.converge(self.limit, extend)
            for value, y in zip(values, growth.coefficients().T, strict=True):
                basis.combine(value, y, 0)
        if not converged:
            other = "TwoPassLanczos()" if self.problem.hermitian else "Restarted()"
            raise growth.failure(f"Raise m or max_vectors, or use {other}")
        return Outcome(*errors_of(growth.estimates), self.method)
