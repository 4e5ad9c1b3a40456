"""The Arnoldi factorisation A V[:k] = V[:k+1] H̄ that every Krylov method builds on."""

import math
from collections.abc import Callable

import numpy as np

from .arnoldi import BREAKDOWN, arnoldi, lanczos
from .engine import Engine
from .result import not_finite
from .types import Array, Vectors


class Factorization:
    """A Krylov basis in the vectors `V`, and the projection H of A on it.

    k steps need k + 1 vectors, and more may be appended to `V` at any time. The stored vectors may
    not be normalised: read them through `combine`, or divide them by `scales`.

    If `short` is true, A must be Hermitian, and Lanczos's three-term recurrence is used, which
    takes two passes over memory for a step. The Arnoldi relation then holds to rounding although
    orthogonality decays, so there may be more steps than dimensions. `V` is used as a ring buffer,
    so two vectors allow any number of steps.

    Otherwise each new vector is orthogonalised against the last `window` vectors, by default all.
    """

    def __init__(
        self, engine: Engine, V: Vectors, *, short: bool = False, window: int | None = None
    ) -> None:
        self.engine, self.V, self.short, self.window = engine, list(V), short, window
        self.breakdown_tol = BREAKDOWN * engine.eps
        self._reset(1.0)

    def _reset(self, scale: float) -> None:
        self.size = 0
        self.exhausted = False
        """Whether the space is invariant under A, so that projection on it is exact."""
        self.dropped = 0.0
        """The norm of the new direction that was dropped as rounding error at a breakdown."""
        self.diagonal, self.scales = np.zeros(0), np.array([scale])
        """If `short`, H is tridiagonal with this diagonal and the off-diagonal scales[1:]."""
        self._H = np.zeros((1, 0), complex)

    def start(self, b: Array) -> float:
        """Start a new basis from b, which may be V[0], and return ‖b‖."""
        beta = self.engine.norm(b)
        if not math.isfinite(beta):
            raise not_finite()
        self.engine.assign(self.V[0], b, 1 / beta if beta else 0)
        self._reset(1.0)
        self.exhausted = beta == 0
        return beta

    def vector(self, j: int) -> Array:
        """Return basis vector j as it is stored, which is multiplied by scales[j]."""
        return self.V[j % len(self.V)]

    def extend(self, size: int, report: Callable[[], None] = lambda: None) -> None:
        """Take steps until there are `size`, the space is exhausted or the products run out."""
        engine = self.engine
        size = min(size, self.size + engine.remaining)
        may_span_all = not self.short and (self.window or size) >= engine.dimension
        size = min(size, engine.dimension) if may_span_all else size
        self._make_room(size)
        while self.size < size and not self.exhausted:
            passes = 2 if self.short else 2 + min(self.window or size, size) // 2
            self._advance(min(size, self.size + max(1, engine.chunk // passes)))
            if not math.isfinite(self.coupling):
                raise not_finite()
            spans_all = may_span_all and self.size == engine.dimension
            self.exhausted = self.coupling <= 0 or spans_all
            if self.exhausted:
                self.dropped = 0.0 if spans_all else -self.coupling
                self._set_coupling(0.0)
            report()

    def resume(self) -> None:
        """Undo a breakdown: the direction that was dropped becomes the next basis vector."""
        engine, k, h = self.engine, self.size, self.dropped
        if not self.short:
            basis, w = self.V[:k], self.V[k]
            for _ in range(2):  # The direction is rounding error, and not orthogonal to the basis.
                engine.update(w, 1, basis, -engine.inner(basis, w))
            h = engine.norm(w)
            engine.assign(w, w, 1 / h if h else 0)
        self._set_coupling(h)
        self.exhausted, self.dropped = h == 0, 0.0

    def _set_coupling(self, h: float) -> None:
        if self.short:
            self.scales[self.size] = h
        else:
            self._H[self.size, self.size - 1] = h

    def _make_room(self, size: int) -> None:
        """Enlarge the arrays of coefficients so that they can hold `size` steps."""
        more = size - len(self.diagonal)
        if more > 0:
            self.diagonal = np.concatenate([self.diagonal, np.zeros(more)])
            self.scales = np.concatenate([self.scales, np.ones(more)])
            if not self.short:
                former, self._H = self._H, np.zeros((size + 1, size), complex)
                self._H[: len(former), : former.shape[1]] = former

    def _advance(self, stop: int) -> None:
        """Take the steps up to number `stop` in one call, or fewer if there is a breakdown."""
        with np.errstate(all="ignore"):
            if self.short:
                first = max(self.size - 1, 0)
                V = [self.vector(j) for j in range(first, stop + 1)]
                T = self.diagonal[first:], self.scales[first:]
                steps = self.engine.run(
                    lanczos, V, *T, self.size - first, stop - first, self.breakdown_tol
                )
            else:
                V, window = self.V[: stop + 1], self.window or stop
                if len(V) <= stop:
                    raise IndexError(f"{stop} steps need {stop + 1} vectors, not {len(V)}")
                steps = self.engine.run(
                    arnoldi, V, self._H, self.size, stop, window, self.breakdown_tol
                )
        self.size += steps

    @property
    def coupling(self) -> float:
        """The number h in A V = V H + h v e_kᵀ, where v is the next basis vector.

        It is zero after a breakdown.
        """
        k = self.size
        return float(self.scales[k] if self.short else self._H[k, k - 1].real) if k else 0.0

    @property
    def extended(self) -> Array:
        """A copy of H̄, with k + 1 rows and k columns. It is real for a real engine or Lanczos."""
        k = self.size
        if not self.short:
            return np.array((self._H.real if self.engine.is_real else self._H)[: k + 1, :k])
        H, j = np.zeros((k + 1, k)), np.arange(k)
        H[j, j] = self.diagonal[:k]
        H[j + 1, j], H[j[:-1], j[1:]] = self._off_diagonals()
        return H

    def _off_diagonals(self) -> tuple[Array, Array]:
        """Return the subdiagonal and the superdiagonal of the tridiagonal H̄."""
        return self.scales[1 : self.size + 1], self.scales[1 : self.size]

    @property
    def H(self) -> Array:
        """A copy of the square projection of A."""
        return self.extended[:-1]

    def combine(self, y: Array, coefficients: Array, gamma: complex = 1) -> None:
        """Set y ← γy + Σ coefficients[j]·(basis vector j), in one pass.

        y may be V[0], but no other vector of the basis.
        """
        count = len(coefficients)
        weights = coefficients / np.where(self.scales[:count] > 0, self.scales[:count], np.inf)
        self.engine.update(
            y, gamma, self.V[:count], weights.real if self.engine.is_real else weights
        )

    def retreat(self) -> None:
        """Forget the last step."""
        self.size, self.exhausted, self.dropped = self.size - 1, False, 0.0

    def restart(self, residual: Array | None = None, keep: Array | None = None) -> Array:
        """Restart from a residual vector, and return its coordinates in the new basis.

        `residual` holds the k + 1 coordinates of that unit vector in the present basis. By default
        it is the last basis vector.

        `keep` makes the restart thick, and needs full orthogonalisation. Its columns must be
        orthonormal, and H̄ must map them into the span of themselves and `residual`, as it does
        with Ritz vectors.
        """
        k, V = self.size, self.V
        if keep is None or keep.shape[1] == 0:
            scale = float(self.scales[k])
            if residual is None or not residual[:k].any():
                V[0], V[k] = V[k], V[0]
            else:
                self.combine(V[0], residual, 0)
                scale = self.engine.norm(V[0]) if self.short else 1.0
            self._reset(scale)
            return np.array([scale if residual is not None and residual[:k].any() else 1.0])
        residual = np.eye(k + 1)[k] if residual is None else residual
        P = np.vstack([keep, np.zeros(keep.shape[1])])
        rest = residual
        for _ in range(2):
            rest = rest - P @ (P.conj().T @ rest)
        P = np.column_stack([P, rest / np.linalg.norm(rest)])
        H = P.conj().T @ self.extended @ keep
        self.engine.rotate(V[: k + 1], P)
        self._reset(1.0)
        self._make_room(keep.shape[1])
        self.size, self._H[:] = keep.shape[1], H
        return np.asarray(P.conj().T @ residual)
