"""Lanczos with compression: the steps of full Lanczos, in a basis of bounded size.

Later steps couple to the old basis only through a few functions of its projection S applied to the
last unit vector, so the basis is cut down to their span whenever it is full. The result is compared
with that of full Lanczos on the small side, and a second pass repairs it should it fall short.
Casulli and Simunec, SIAM J. Sci. Comput. 47 (2025).
"""

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np
import scipy.linalg

from ..control.budget import WHOLE_BASIS, basis_size
from ..control.feature_points import breakpoints
from ..core import EPS, TINY, Array, Factorization, Vectors, length, whole_number
from ..core.cost import Cost
from ..core.public import public
from ..method import Method, Outcome, Problem, Solver, Term, Tolerance, out_of_matvecs
from .arnoldi import MOST_LANCZOS_STEPS, StoredBasis, grow_until_converged
from .cost import lanczos_cost
from .stopping import errors_of
from .two_pass import TwoPass, require_hermitian, second_pass

_LEAST = 8
_DEFAULT_BASIS = 64
_LANCZOS_SHARE = 0.9  # of the tolerance; the rest is left for the compression
_DROPPED, _SVD_NOISE = 1e-3, 1e-14  # singular values beside rtol, as every compression adds a loss
_BEYOND_RITZ = 1e3  # how far the filters reach past the Ritz values, which have not yet arrived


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
            whole_number(self.m, "m", _LEAST)

    def cost(self, problem: Problem) -> Cost:
        return lanczos_cost(problem, vectors=(self.m or _DEFAULT_BASIS) + 1)

    def prepare(self, problem: Problem) -> Solver:
        require_hermitian(self, problem)
        if problem.engine.dimension <= min(self.m or WHOLE_BASIS, problem.spare_vectors - 1):
            return StoredBasis(self, problem, None, "standard")
        m = basis_size(self, problem, self.m, _DEFAULT_BASIS, least=_LEAST)
        if not all(map(_is_compressible, problem.all_terms)):
            return TwoPass(problem)
        return _Compressed(problem, m)


def _is_compressible(term: Term) -> bool:
    return not term.t.imag and (term.f.phi_order is not None or bool(term.f.singularities))


def _filters(term: Term, ritz: Array) -> Array:
    """The functions that matter for f, at the Ritz values: exponentials or resolvents."""
    x = term.t.real * ritz[:, None]
    if term.f.phi_order is not None:
        times = np.geomspace(1 / (_BEYOND_RITZ * max(np.ptp(x), 1)), 1, 100)
        return np.asarray(np.exp((x - x.max()) * np.append(times, 0)))
    filters = []
    for point, singularity in zip(breakpoints(term), term.f.singularities, strict=True):
        w = x - term.t.real * point
        high = np.abs(w).max()
        shifts = np.geomspace(np.abs(w).min() / _BEYOND_RITZ + EPS * high, _BEYOND_RITZ * high, 150)
        if singularity.kind == "jump" or (w.min() < 0 and singularity.kind == "pole"):
            filters += [w / (w**2 + shifts**2), shifts / (w**2 + shifts**2)]
        else:
            filters.append(1 / (np.abs(w) + shifts))
    return np.hstack(filters)


class _CompressedBasis(Factorization):
    """The vectors `kept`, and after them the Lanczos vectors from number `first` on.

    S is A's projection on them, c holds b, and `lanczos` gives them in the Lanczos vectors.
    `given` is what has gone into the outputs, in the Lanczos vectors too.
    """

    def __init__(self, problem: Problem, V: Vectors, b: Array, values: Vectors) -> None:
        super().__init__(problem.engine, V, short=True)
        self.problem, self.values, self.m = problem, values, len(V) - 1
        self.kept: list[Array] = []
        self.first, self.recent = 0, [V[0], *V]
        self.beta = self.start(b)
        self.S, self.c, self.last = np.zeros((0, 0)), np.array([self.beta]), np.zeros(0)
        self.lanczos, self.given = np.zeros((0, 0)), np.zeros((0, len(values)))

    def vector(self, j: int) -> Array:
        return self.recent[j + 1 - self.first]

    def _current(self) -> tuple[list[Array], Array, Array, Array]:
        """The vectors, their scales, S and c, with the new steps included."""
        kept, new = len(self.kept), slice(self.first, self.size)
        beside = self.scales[new][1:]
        T = np.diag(self.diagonal[new]) + np.diag(beside, 1) + np.diag(beside, -1)
        S = scipy.linalg.block_diag(self.S, T) if kept else T
        S[:kept, kept] = S[kept, :kept] = self.scales[self.first] * self.last
        vectors = self.kept + self.recent[1 : 1 + len(T)]
        scales = np.append(np.ones(kept), self.scales[new])
        return vectors, scales, S, np.pad(self.c, (0, len(S) - len(self.c)))

    def _applied(self, ritz: Array, Q: Array, c: Array) -> Array:
        values = np.column_stack([term(ritz) for term in self.problem.all_terms])
        return np.asarray(Q @ (np.where(np.isfinite(values), values, 0) * (c @ Q)[:, None]))

    def _in_lanczos(self, Y: Array) -> Array:
        return np.vstack([self.lanczos @ Y[: len(self.kept)], Y[len(self.kept) :]])

    def _give(self, vectors: Vectors, scales: Array, Y: Array) -> None:
        for value, y in zip(self.values, Y.T, strict=True):
            self.engine.update(value, 1, vectors, y / scales)
        self.given = self._in_lanczos(Y) + np.pad(self.given, ((0, self.size - self.first), (0, 0)))

    def compress(self) -> None:
        vectors, scales, S, c = self._current()
        ritz, Q = np.linalg.eigh(S)
        columns = Q[-1][:, None] * np.hstack([_filters(t, ritz) for t in self.problem.all_terms])
        columns /= np.maximum(np.linalg.norm(columns, axis=0), TINY)
        U, weights, _ = np.linalg.svd(columns, full_matrices=False)
        rank = np.count_nonzero(weights > max(_DROPPED * self.problem.rtol, _SVD_NOISE))
        U = Q @ U[:, : min(rank, self.m - max(2, self.m // 8))]
        self.S, self.c, self.last = U.T @ S @ U, c @ U, U[-1]
        later = U @ self._applied(*np.linalg.eigh(self.S), self.c)
        self._give(vectors, scales, self._applied(ritz, Q, c) - later)
        self.lanczos = self._in_lanczos(U)
        self.engine.rotate(vectors, U / scales[:, None])
        # The last Lanczos vector serves one more step, which then overwrites it.
        self.recent = [vectors[-1], self.vector(self.size), *vectors[len(self.S) :][::-1]]
        self.kept, self.first = vectors[: len(self.S)], self.size

    def finish(self) -> None:
        if self.size > self.first:
            vectors, scales, S, c = self._current()
            self._give(vectors, scales, self._applied(*np.linalg.eigh(S), c))


class _Compressed(Solver):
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
            found = grow_until_converged(problem, basis, basis.beta, share, limit, extend=extend)
            basis.finish()
            if not found.converged:
                raise found.failure("Loosen rtol, or use Chebyshev() or Quadrature()")
            errors, status = errors_of(found.estimates)
            losses = np.array([length(y) for y in (basis.given - found.coefficients()).T])
            goals = [max(tol.allowed(e.norm), 3 * e.rounding) for e in found.estimates]
            if (errors + losses <= goals).all():
                return Outcome(errors + losses, status)
            if engine.remaining < basis.size - 1:
                raise out_of_matvecs(2 * basis.size)
            second_pass(found, sources[0], basis.beta, values, tol)
        return Outcome(errors, status)
