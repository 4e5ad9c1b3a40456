"""Conjugate gradients for many shifts of one Hermitian operator, on a single Lanczos process.

Each shift keeps one direction vector. The directions are brought up to date once per block of
Lanczos steps, and the solutions are never stored, only their weighted sum.
"""

from collections.abc import Iterator

import numpy as np

from ..core.arnoldi import lanczos
from ..core.arrays import Array
from ..core.engine import Engine, Vectors
from ..core.spectrum import not_finite
from ..method import out_of_products


def direction_vectors(engine: Engine, poles: Array) -> int:
    """In real arithmetic a complex direction is two vectors, and updating it takes one more."""
    return 2 * len(poles) + 1 if engine.is_real and np.iscomplexobj(poles) else len(poles)


class ShiftedSystems:
    """values[k] += Σ weights[k]·(A - poles)⁻¹b; in real arithmetic, the real part of that.

    `work` holds the direction vectors, and at least two more for Lanczos. b is its last vector.
    The residual of system i is `residuals[i]` times a unit vector that all active ones share.
    """

    def __init__(
        self, engine: Engine, poles: Array, weights: Array, work: Vectors, values: Vectors
    ) -> None:
        self.engine, self.poles, self.weights, self.values = engine, poles, weights, values
        count = direction_vectors(engine, poles)
        self._ring, self._directions = list(work[count:])[::-1], list(work[:count])
        self._split = count > len(poles)
        self.steps = 0
        self.diagonal, self.norms = np.zeros(64), np.zeros(65)
        self.norms[0] = engine.norm(work[-1])
        self.residuals = np.full(len(poles), self.norms[0], np.result_type(poles, float))
        self.active = np.arange(len(poles))
        self._multipliers = np.zeros_like(self.residuals)

    def blocks(self) -> Iterator[None]:
        """Advance while any system is active, and pause after each block of steps."""
        engine, ring = self.engine, self._ring
        while len(self.active) and self.norms[self.steps] > 0:
            start = self.steps
            count = min(len(ring) - 1, 2 + start // 4, engine.remaining)
            if count == 0:
                raise out_of_products()
            if start + count > len(self.diagonal):
                self.diagonal, self.norms = (
                    np.pad(a, (0, start)) for a in (self.diagonal, self.norms)
                )
            lo = max(start - 1, 0)
            V = [ring[j % len(ring)] for j in range(lo, start + count + 1)]
            self.steps += engine.run(
                lanczos, V, self.diagonal[lo:], self.norms[lo:],
                start - lo, start + count - lo, 8 * engine.eps,
            )  # fmt: skip
            if not np.isfinite(self.norms[self.steps] + self.diagonal[self.steps - 1]):
                raise not_finite()
            self._absorb(V[start - lo : self.steps - lo], start)
            yield

    def _recur(self, start: int) -> tuple[Array, Array]:
        """The new directions and the gains in x, each in terms of [old direction, *block]."""
        active, count = self.active, self.steps - start
        poles, zeta, multiplier = (
            a[active] for a in (self.poles, self.residuals, self._multipliers)
        )
        d = np.zeros((len(active), count + 1), zeta.dtype)
        d[:, 0], gain = 1, np.zeros_like(d)
        for j in range(start, self.steps):  # T - ξ = L D Lᵀ, one pivot at a time
            pivot = self.diagonal[j] - poles - self.norms[j] * multiplier
            d *= -multiplier[:, None]
            d[:, j - start + 1] = 1 / self.norms[j]
            gain += (zeta / pivot)[:, None] * d
            multiplier = self.norms[j + 1] / pivot
            zeta = -multiplier * zeta
        self.residuals[active], self._multipliers[active] = zeta, multiplier
        return d, gain

    def _absorb(self, block: Vectors, start: int) -> None:
        engine, D = self.engine, self._directions
        with np.errstate(all="ignore"):
            d, gain = self._recur(start)
        for value, weights in zip(self.values, self.weights[:, self.active], strict=True):
            own = np.flatnonzero(weights)
            if not own.size:
                continue
            fresh = weights[own] @ gain[own, 1:]
            own = own if start else own[:0]  # before the first block the directions hold anything
            old, gains = [D[i] for i in self.active[own]], weights[own] * gain[own, 0]
            if self._split:
                old += [D[i + len(self.poles)] for i in self.active[own]]
                gains = np.r_[gains, 1j * gains]
            factors = np.r_[gains, fresh]
            engine.update(value, 1, [*old, *block], factors.real if engine.is_real else factors)
        for i, row in zip(self.active, d, strict=True):
            if not self._split:
                engine.update(D[i], row[0], block, row[1:])
                continue
            k = i + len(self.poles)
            pair, c = ([D[i], D[k]], row[0]) if start else ([block[0]] * 2, 0j)
            engine.update(D[-1], 0, [*pair, *block], [c.real, -c.imag, *row[1:].real])
            engine.update(D[k], c.real, [pair[0], *block], [c.imag, *row[1:].imag])
            D[i], D[-1] = D[-1], D[i]
