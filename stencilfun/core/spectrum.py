"""What a few products reveal about an operator: its symmetry and the ends of its spectrum."""

import math
from collections.abc import Callable
from typing import NamedTuple

import numpy as np
import scipy.linalg

from .engine import Engine
from .factorization import Factorization
from .region import Region
from .result import NOT_FINITE, ConvergenceError, OutOfProducts
from .types import Array
from .zero_thresholds import EIGENVALUE_NOISE

_OUTLIER_SLACK = 0.01  # of the width: an eigenvalue just beyond the rest has no residual to show it
UNCHECKED_STEPS, UNCHECKED_SAFETY_FACTOR = 60, 2
"""For an interval that no later result will check."""
# No power of two, which would round alike; and one negative, for |x| and the like.
_MIX = (0.7, -1.3)
_PLAIN_DEFECT = 32
"""In units of eps: what the long sums and cancellations of an honest product can leave."""
_GROSS_DEFECT = 1e-2
"""More than half precision or an inner iteration would explain."""


class RitzEnds(NamedTuple):
    """The spectrum reaches at least from `low` to `high`, and likely not beyond their residuals."""

    low: float
    high: float
    low_residual: float
    high_residual: float
    steps: int
    rounding: float
    """How far rounding alone may have moved an end."""

    def widened(
        self, bounds: Region, caution: float, outliers: tuple[bool, bool] = (True, True)
    ) -> tuple[float, float]:
        """An interval within `bounds` that is taken to hold the spectrum.

        Each end moves out by `caution` residuals, and further where `outliers` are to be feared.
        """
        is_open = self.low_residual + self.high_residual > 0
        slack = _OUTLIER_SLACK * caution * (self.high - self.low) * is_open
        low = self.low - caution * self.low_residual - self.rounding - slack * outliers[0]
        high = self.high + caution * self.high_residual + self.rounding + slack * outliers[1]
        return max(low, bounds.left), min(high, bounds.right)


def ritz_ends(
    engine: Engine, first: int = 10, until: Callable[[RitzEnds], bool] = lambda _: True
) -> RitzEnds:
    """For Hermitian A, by Lanczos on seeded noise, which sees the eigenvalues that a b may hide.

    It takes `first` steps in two vectors, and then more `until` the caller is content.
    """
    with engine.scratch(2) as ring:
        basis = Factorization(engine, ring, short=True)
        engine.randomize(ring[0])
        if not basis.start(ring[0]):
            raise ConvergenceError("A has no eigenvalue outside its null space")
        while engine.remaining:
            basis.extend(max(first, basis.size + max(basis.size // 4, 1)))
            k, T = basis.size, (basis.diagonal[: basis.size], basis.scales[1 : basis.size])
            (low, u), (high, v) = (
                scipy.linalg.eigh_tridiagonal(*T, select="i", select_range=(i, i))
                for i in (0, k - 1)
            )
            low, high = float(low[0]), float(high[0])
            residuals = [float(basis.coupling * abs(w[-1, 0])) for w in (u, v)]
            rounding = EIGENVALUE_NOISE * engine.eps * max(-low, high)
            ends = RitzEnds(low, high, residuals[0], residuals[1], k, rounding)
            if until(ends) or basis.exhausted:
                return ends
    raise OutOfProducts(
        "max_matvecs ran out while the spectrum was being estimated; raise it, or state the"
        " spectrum with as_operator(A, spectrum=(lo, hi))"
    )


def _defect(engine: Engine, x: Array, y: Array, mixed: Array, scale: float = 1.0) -> float:
    """‖A(scale·mix of the two noises)/scale - `mixed`‖ for a unit mix."""
    engine.randomize(x, 1)
    engine.randomize(y, 2)
    engine.update(x, scale * _MIX[0], [y], [scale * _MIX[1]])
    engine.sweep(x, y, 1 / scale, [mixed], [-1])
    return scale * engine.norm(y) / engine.norm(x)


def _faint_defect(engine: Engine, x: Array, y: Array, mixed: Array) -> float:
    """Beside a faint vector, even a constant term in very small units shows."""
    try:
        return _defect(engine, x, y, mixed, 2.0 ** (np.finfo(engine.dtype).minexp // 4))
    except Exception:  # an inner solver may take it for a breakdown; other errors will come again
        return math.inf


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
            raise ValueError(NOT_FINITE)
        plain = _PLAIN_DEFECT * engine.eps
        if may_be_nonlinear and not _faint_defect(engine, x, y, mixed) / (size or 1) <= plain:
            defect = _defect(engine, x, y, mixed) / (size or 1)
            _require_linear(engine, x, y, defect)
            # eps is twice the largest error of one rounding.
            engine.noise = 2 * defect if defect > plain else engine.noise
    # Rounding errors are unrelated to the noise, so they mostly cancel in the inner product.
    noise = 64 * engine.eps * size / math.sqrt(engine.dimension)
    return abs(forms[0] - forms[1].conjugate()) <= noise, size
