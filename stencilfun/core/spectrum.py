"""What a few products reveal about an operator: its symmetry and the ends of its spectrum."""

import math
from collections.abc import Generator
from typing import NamedTuple

import numpy as np
import scipy.linalg

from .arnoldi import lanczos
from .arrays import Array
from .engine import Engine
from .nullspace import NullSpace
from .result import ConvergenceError, Overflow

_NOT_FINITE = "a product with A gave NaN or infinity (overflow, or an error in A's own code)"
# No power of two, which would round alike; and one negative, for |x| and the like.
_MIX = (0.7, -1.3)
_PLAIN_DEFECT = 32
"""In units of eps: what the long sums and cancellations of an honest product can leave."""
_GROSS_DEFECT = 1e-2
"""More than half precision or an inner iteration would explain."""


def not_finite() -> Overflow:
    return Overflow(_NOT_FINITE)


class RitzEnds(NamedTuple):
    """The spectrum reaches at least from `low` to `high`, and likely not beyond their residuals."""

    low: float
    high: float
    low_residual: float
    high_residual: float
    steps: int


def ritz_ends(engine: Engine, first: int = 10) -> Generator[RitzEnds, None, None]:
    """Ever better ends for Hermitian A, from a seeded Lanczos run in two vectors.

    Close the iterator to give the vectors back. It ends when the Krylov space is exhausted.
    """
    diagonal, norms, done = np.zeros(0), np.zeros(1), 0
    with engine.scratch(2) as ring:
        engine.randomize(ring[0])
        norms[0] = engine.norm(ring[0])
        if norms[0] == 0:  # nothing is left outside the null space
            return
        while True:
            count = min(max(first - done, done // 4, 1), engine.remaining)
            if count == 0:
                raise ConvergenceError(
                    "max_matvecs ran out while the spectrum was being estimated; raise it, or state"
                    " the spectrum with as_operator(A, spectrum=(lo, hi))"
                )
            diagonal, norms = np.pad(diagonal, (0, count)), np.pad(norms, (0, count))
            goal = done + count
            while done < goal and norms[done] > 0:
                stop = min(goal, done + engine.chunk // 4)
                V = ring * (stop // 2 + 1)
                done += engine.run(lanczos, V, diagonal, norms, done, stop, 8 * engine.eps)
            if not np.isfinite(norms[done] + diagonal[done - 1]):
                raise not_finite()
            (low, u), (high, v) = (
                scipy.linalg.eigh_tridiagonal(
                    diagonal[:done], norms[1:done], select="i", select_range=(i, i)
                )
                for i in (0, done - 1)
            )
            residuals = (float(norms[done] * abs(w[-1, 0])) for w in (u, v))
            yield RitzEnds(float(low[0]), float(high[0]), next(residuals), next(residuals), done)
            if norms[done] == 0:
                return


def probed_null_space(engine: Engine, norm: float) -> tuple[NullSpace | None, float]:
    """The constants, if a product shows that they are null, and a point amid the other eigenvalues.

    For a Hermitian A of about this norm, whose entries cannot be read.
    """
    with engine.scratch(2) as (x, y):
        x.fill(1)
        (total,) = engine.sweep(x, y, probes=[x])
        rounding = engine.eps * norm  # that of single rows mostly cancels in their sum
        if not (engine.largest(y) < 16 * rounding and abs(total) <= rounding * engine.dimension):
            return None, 0.0
        engine.randomize(x)
        x -= x.mean()
        mean = engine.sweep(x, y, probes=[x])[0].real / engine.norm(x) ** 2
    leak = abs(total) / (norm * engine.dimension)
    return NullSpace(np.broadcast_to(1.0, engine.dimension), leak=leak), float(mean)


def _defect(engine: Engine, x: Array, y: Array, mixed: Array) -> float:
    """‖A(mix of the two noises) - `mixed`‖ for a unit mix; x holds the first noise."""
    engine.randomize(y, 2)
    engine.update(x, _MIX[0], [y], [_MIX[1]])
    engine.sweep(x, y, 1, [mixed], [-1])
    return engine.norm(y) / engine.norm(x)


def _require_linear(engine: Engine, x: Array, y: Array, defect: float) -> None:
    x.fill(0)
    engine.sweep(x, y)
    if engine.largest(y) != 0:
        raise ValueError(
            "A is not linear: it does not map zero to zero. Constant terms, such as boundary"
            " values, belong in a source term: use phimv(A, [b, source])"
        )
    if not defect <= _GROSS_DEFECT:
        raise ValueError(
            f"A is not linear: A(x + y) differs from Ax + Ay by {defect:.0%}. A callable must be"
            " the product x ↦ Ax with one constant matrix"
        )


def require_linear_at(engine: Engine, b: Array, norm: float) -> None:
    """For an A of this norm whose products are noisy: it may be a term that is large only for b.

    Scaling by a power of two changes no rounding, so a linear product follows it exactly.
    """
    size = engine.largest(b)
    if size <= 1 or engine.remaining < 2:
        return
    scale = 2.0 ** math.frexp(size)[1]
    with engine.scratch(2) as (x, y):
        engine.assign(x, b, 1 / scale)
        engine.sweep(x, y, scale)
        engine.sweep(b, y, 1, [y], [-1])
        defect = engine.norm(y) / (norm * engine.norm(b))
    if not defect <= max(_GROSS_DEFECT**2, _PLAIN_DEFECT * engine.eps):
        raise ValueError(
            "A is not linear for vectors of the size of b. A callable must be the product x ↦ Ax"
            " with one constant matrix; other terms belong in the g of pde.integrate"
        )


def probe(engine: Engine, may_be_nonlinear: bool = True) -> tuple[bool, float]:
    """From two products with noise: whether A is Hermitian to rounding, and its typical size.

    A third shows whether A is linear, and how precise its products are, which sets `engine.noise`.
    """
    with engine.scratch(2) as (x, y):
        sizes, forms, mixed = [], [], engine.zeros()
        for seed, weight in enumerate(_MIX, 1):
            engine.randomize(x, seed)
            length = engine.norm(x)
            engine.sweep(x, y)
            sizes.append(engine.norm(y) / length)
            engine.update(mixed, 1, [y], [weight])
            engine.randomize(x, 3 - seed)
            forms.append(complex(engine.inner([x], y)[0]) / (length * engine.norm(x)))
        size = max(sizes)
        if not math.isfinite(sum(sizes)):
            raise ValueError(_NOT_FINITE)
        defect = _defect(engine, x, y, mixed) / (size or 1) if may_be_nonlinear else 0.0
        if not defect <= _PLAIN_DEFECT * engine.eps:
            _require_linear(engine, x, y, defect)
            engine.noise = 2 * defect  # eps is twice the largest error of one rounding
    # Rounding errors are unrelated to the noise, so they mostly cancel in the inner product.
    noise = 64 * engine.eps * size / math.sqrt(engine.dimension)
    return abs(forms[0] - forms[1].conjugate()) <= noise, size
