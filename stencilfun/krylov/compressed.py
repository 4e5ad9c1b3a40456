"""Lanczos with compression: the steps of full Lanczos, in a basis of bounded size.

Let S be the projection of A on the basis. Later steps couple to that basis only through a few
functions of S applied to the last unit vector. So whenever the basis is full, it is cut down to the
span of those vectors. At the end, the coefficients of the result are compared with those of full
Lanczos, and a second pass computes the answer again if compression has lost too much. Casulli and
Simunec, SIAM J. Sci. Comput. 47 (2025).
"""

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np
import scipy.linalg

from ..control.budget import FULL_BASIS_ORDER, basis_size
from ..control.feature_points import breakpoints
from ..core import EPS, TINY, Array, Factorization, Vectors, length, whole_number
from ..core.cost import Cost
from ..core.public import public
from ..method import Method, Outcome, Problem, Solver, Term, Tolerance, out_of_products
from .arnoldi import MOST_LANCZOS_STEPS, StoredBasis, grow_until_converged
from .cost import lanczos_cost
from .stopping import errors_of
from .two_pass import TwoPass, require_hermitian, second_pass

_LEAST_BASIS = 8
_DEFAULT_BASIS = 64
_LANCZOS_SHARE = 0.9
"""Lanczos's own error may take this share of the tolerance; the rest is for the compression."""
_DROPPED_FRACTION = 1e-3
"""Singular values below this fraction of rtol are dropped. It is small, because the losses of all
compressions add up."""
_SVD_ROUNDING = 1e-14
"""Singular values below this are rounding error, and are dropped whatever rtol is."""
_BEYOND_RITZ = 1e3
"""The coupling functions cover scales this many times beyond those of the Ritz values, which have
not yet reached the ends of the spectrum."""


@public
@dataclass(frozen=True)
class CompressedLanczos(Method):
    """The Lanczos approximation ‖b‖ V f(T) e₁ in one pass, with a basis that is compressed.

    It is for Hermitian A with expensive products. It compresses exp and φ with real t, and named
    functions with a cut, a pole or a jump. Any other f takes two passes.

    Parameters
    ----------
    m : int, optional
        The size of the basis. By default 64, or what `max_vectors` allows.

    Raises
    ------
    ValueError
        If a setting is out of range; or from `funmv`, if A is not Hermitian.

    Examples
    --------
    >>> import numpy as np
    >>> import stencilfun as sf
    >>> from stencilfun.operators import Grid, Laplacian
    >>> A, b = -Laplacian(Grid((12, 12))), np.ones((12, 12))
    >>> x = sf.funmv(sf.functions.invsqrt, A, b, method=sf.CompressedLanczos(m=40)).value
    >>> np.allclose(np.vdot(x, A @ x), np.vdot(b, b))  # since x = A^(-1/2)b
    True
    """

    m: int | None = None

    takes_several = True
    sees_spectrum_through_b = True
    needs_symmetry = True

    def __post_init__(self) -> None:
        if self.m is not None:
            whole_number(self.m, "m", _LEAST_BASIS)

    def cost(self, problem: Problem) -> Cost:
        return lanczos_cost(problem, vectors=(self.m or _DEFAULT_BASIS) + 1)

    def prepare(self, problem: Problem) -> Solver:
        require_hermitian(self, problem)
        if problem.engine.dimension <= min(self.m or FULL_BASIS_ORDER, problem.spare_vectors - 1):
            return StoredBasis(self, problem, None, "standard")
        m = basis_size(self, problem, self.m, _DEFAULT_BASIS, least=_LEAST_BASIS)
        if not all(map(_is_compressible, problem.all_terms)):
            return TwoPass(problem)
        return _CompressedSolver(problem, m)


def _is_compressible(term: Term) -> bool:
    """Return whether `_coupling_functions` knows a family of functions for this term."""
    return not term.t.imag and (term.f.phi_order is not None or bool(term.f.singularities))


def _coupling_functions(term: Term, ritz: Array) -> Array:
    """Return the functions of S through which later steps couple to the basis, for this term.

    Each column holds one function's values at the Ritz values. They are exponentials at many times
    for exp and φ, and otherwise resolvents at many distances from each singular point.
    """
    x = term.t.real * ritz[:, None]
    if term.f.phi_order is not None:
        times = np.geomspace(1 / (_BEYOND_RITZ * max(np.ptp(x), 1)), 1, 100)
        return np.asarray(np.exp((x - x.max()) * np.append(times, 0)))
    functions = []
    for point, singularity in zip(breakpoints(term), term.f.singularities, strict=True):
        w = x - term.t.real * point
        high = np.abs(w).max()
        shifts = np.geomspace(np.abs(w).min() / _BEYOND_RITZ + EPS * high, _BEYOND_RITZ * high, 150)
        if singularity.kind == "jump" or (w.min() < 0 and singularity.kind == "pole"):
            # The spectrum may lie on both sides of the point, so the shifts are imaginary.
            functions += [w / (w**2 + shifts**2), shifts / (w**2 + shifts**2)]
        else:
            functions.append(1 / (np.abs(w) + shifts))
    return np.hstack(functions)


class _CompressedBasis(Factorization):
    """A basis of the vectors `kept`, followed by the Lanczos vectors from number `first` on.

    `S` is the projection of A on the kept vectors, `c` holds b's coordinates in them, and `last`
    holds those of Lanczos vector first - 1. `kept_in_lanczos` expresses the kept vectors as
    combinations of all Lanczos vectors so far, and `accumulated` does the same for what has been
    added to the outputs.
    """

    def __init__(self, problem: Problem, V: Vectors, b: Array, values: Vectors) -> None:
        super().__init__(problem.engine, V, short=True)
        self.problem, self.values, self.m = problem, values, len(V) - 1
        self.kept: list[Array] = []
        self.first, self.recent = 0, [V[0], *V]
        self.beta = self.start(b)
        self.S, self.c, self.last = np.zeros((0, 0)), np.array([self.beta]), np.zeros(0)
        self.kept_in_lanczos, self.accumulated = np.zeros((0, 0)), np.zeros((0, len(values)))

    def vector(self, j: int) -> Array:
        return self.recent[j + 1 - self.first]

    def _current(self) -> tuple[list[Array], Array, Array, Array]:
        """Return the stored vectors, their scales, and S and c extended by the new steps."""
        kept, new = len(self.kept), slice(self.first, self.size)
        subdiagonal = self.scales[new][1:]
        T = np.diag(self.diagonal[new]) + np.diag(subdiagonal, 1) + np.diag(subdiagonal, -1)
        S = scipy.linalg.block_diag(self.S, T) if kept else T
        S[:kept, kept] = S[kept, :kept] = self.scales[self.first] * self.last
        vectors = self.kept + self.recent[1 : 1 + len(T)]
        scales = np.append(np.ones(kept), self.scales[new])
        return vectors, scales, S, np.pad(self.c, (0, len(S) - len(self.c)))

    def _apply_f(self, ritz: Array, Q: Array, c: Array) -> Array:
        """Return f(S)c for S = Q·diag(ritz)·Qᵀ, in a column for each output.

        Values of f that are not finite count as zero.
        """
        values = np.column_stack([term(ritz) for term in self.problem.all_terms])
        return np.asarray(Q @ (np.where(np.isfinite(values), values, 0) * (c @ Q)[:, None]))

    def _in_lanczos(self, Y: Array) -> Array:
        """Convert coordinates in the stored vectors to coordinates in all Lanczos vectors."""
        return np.vstack([self.kept_in_lanczos @ Y[: len(self.kept)], Y[len(self.kept) :]])

    def _add_to_outputs(self, vectors: Vectors, scales: Array, Y: Array) -> None:
        """Add to each output the combination of the stored vectors that its column of Y gives."""
        for value, y in zip(self.values, Y.T, strict=True):
            self.engine.update(value, 1, vectors, y / scales)
        self.accumulated = self._in_lanczos(Y) + np.pad(
            self.accumulated, ((0, self.size - self.first), (0, 0))
        )

    def compress(self) -> None:
        """Replace the stored vectors V by V·U, where U spans the dominant coupling vectors.

        The outputs receive V·(f(S)c - U·f(UᵀSU)·Uᵀc), which is the part that later steps cannot
        change.
        """
        vectors, scales, S, c = self._current()
        ritz, Q = np.linalg.eigh(S)
        columns = Q[-1][:, None] * np.hstack(
            [_coupling_functions(t, ritz) for t in self.problem.all_terms]
        )
        columns /= np.maximum(np.linalg.norm(columns, axis=0), TINY)
        U, singular_values, _ = np.linalg.svd(columns, full_matrices=False)
        rank = np.count_nonzero(
            singular_values > max(_DROPPED_FRACTION * self.problem.rtol, _SVD_ROUNDING)
        )
        U = Q @ U[:, : min(rank, self.m - max(2, self.m // 8))]
        self.S, self.c, self.last = U.T @ S @ U, c @ U, U[-1]
        deferred = U @ self._apply_f(*np.linalg.eigh(self.S), self.c)
        self._add_to_outputs(vectors, scales, self._apply_f(ritz, Q, c) - deferred)
        self.kept_in_lanczos = self._in_lanczos(U)
        self.engine.rotate(vectors, U / scales[:, None])
        # The last Lanczos vector serves one more step, which then overwrites it.
        self.recent = [vectors[-1], self.vector(self.size), *vectors[len(self.S) :][::-1]]
        self.kept, self.first = vectors[: len(self.S)], self.size

    def finish(self) -> None:
        """Add V·f(S)c for the vectors that are still stored, which completes the outputs."""
        if self.size > self.first:
            vectors, scales, S, c = self._current()
            self._add_to_outputs(vectors, scales, self._apply_f(*np.linalg.eigh(S), c))


class _CompressedSolver(Solver):
    """The solver that compresses, and falls back on a second pass if that has lost too much."""

    def __init__(self, problem: Problem, m: int) -> None:
        self.problem, self.m = problem, m

    def solve(self, sources: Vectors, values: Vectors, tol: Tolerance) -> Outcome:
        problem, engine = self.problem, self.problem.engine
        with engine.scratch(self.m + 1) as V, np.errstate(all="ignore"):
            basis = _CompressedBasis(self.problem, V, sources[0], values)

            def extend(size: int, report: Callable[[], None]) -> None:
                while basis.size < size and engine.remaining and not basis.exhausted:
                    if basis.size - basis.first + len(basis.kept) == self.m:
                        basis.compress()
                    basis.extend(min(size, basis.first + self.m - len(basis.kept)), report)

            share, limit = tol.scaled(_LANCZOS_SHARE), MOST_LANCZOS_STEPS
            approximant = grow_until_converged(
                problem, basis, basis.beta, share, limit, extend=extend
            )
            basis.finish()
            if not approximant.converged:
                raise approximant.failure("Loosen rtol, or use Chebyshev() or Quadrature()")
            errors, status = errors_of(approximant.estimates)
            losses = np.array(
                [length(y) for y in (basis.accumulated - approximant.coefficients()).T]
            )
            goals = [max(tol.allowed(e.norm), 3 * e.rounding) for e in approximant.estimates]
            if (errors + losses <= goals).all():
                return Outcome(errors + losses, status)
            if engine.remaining < basis.size - 1:
                raise out_of_products(2 * basis.size)
            second_pass(approximant, sources[0], basis.beta, values, tol)
        return Outcome(errors, status)
