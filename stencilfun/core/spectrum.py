"""Estimates from a few products: the ends of A's spectrum, its symmetry and its linearity."""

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

_OUTLIER_SLACK = 0.01
"""An end may move out by this fraction of the interval's width, times the safety factor.

An eigenvalue just beyond the others does not show in the residual of the outermost Ritz value.
"""
UNCHECKED_STEPS, UNCHECKED_SAFETY_FACTOR = 60, 2
"""The Lanczos steps and the safety factor for an interval that no later result will check."""
_MIX = (0.7, -1.3)
"""The weights with which the test of linearity combines two random vectors.

Neither is a power of two, which would round alike on both sides of the test. One is negative, to
expose maps such as x ↦ |x|.
"""
_ROUNDING_DEFECT = 32
"""Long sums and cancellation can make a linear product miss linearity by this·eps·‖A‖."""
_NONLINEAR_DEFECT = 1e-2
"""A relative defect above this is more than half precision or an inner iteration would explain."""
_SYMMETRY_DEFECT = 64
"""A counts as Hermitian if |⟨u, Av⟩ - ⟨Au, v⟩| ≤ this·eps·‖A‖/√N for random unit vectors."""


class RitzEnds(NamedTuple):
    """The least and the largest Ritz value of a Lanczos run, with their residual norms.

    The spectrum reaches at least from `low` to `high`, and probably no further than the residuals
    beyond them.
    """

    low: float
    high: float
    low_residual: float
    high_residual: float
    steps: int
    rounding: float
    """How far rounding alone may have moved an end."""

    def widened(
        self, bounds: Region, safety_factor: float, outliers: tuple[bool, bool] = (True, True)
    ) -> tuple[float, float]:
        """Return an interval within `bounds` that is taken to hold the spectrum.

        Each end moves out by `safety_factor` times its residual. `outliers` says, for the lower and
        the upper end, whether to move it further to allow for an eigenvalue that was missed.
        """
        # If both residuals vanish, the Krylov space is invariant and no eigenvalue can be hidden.
        may_hide_more = self.low_residual + self.high_residual > 0
        slack = _OUTLIER_SLACK * safety_factor * (self.high - self.low) * may_hide_more
        low = self.low - safety_factor * self.low_residual - self.rounding - slack * outliers[0]
        high = self.high + safety_factor * self.high_residual + self.rounding + slack * outliers[1]
        return max(low, bounds.left), min(high, bounds.right)


def ritz_ends(
    engine: Engine, first: int = 10, until: Callable[[RitzEnds], bool] = lambda _: True
) -> RitzEnds:
    """Return the extreme Ritz values of a Hermitian A, by Lanczos's process in two vectors.

    It starts from a seeded random vector, which unlike b has a component along every eigenvector.
    It takes `first` steps, and then a quarter more at a time, until `until` accepts the result.
    """
    with engine.scratch(2) as ring:
        basis = Factorization(engine, ring, short=True)
        engine.randomize(ring[0])
        if not basis.start(ring[0]):
            raise ConvergenceError("A has no eigenvalue outside its null space")
        while engine.remaining:
            basis.extend(max(first, basis.size + max(basis.size // 4, 1)))
            k = basis.size
            T = basis.diagonal[:k], basis.scales[1:k]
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


def _linearity_defect(
    engine: Engine, x: Array, y: Array, mixed: Array, scale: float = 1.0
) -> float:
    """Return ‖A(scale·w)/scale - mixed‖/‖w‖, which is zero if A is linear.

    w combines the two random vectors of `probe` with the weights `_MIX`, and `mixed` is the same
    combination of their products. x and y are overwritten.
    """
    engine.randomize(x, 1)
    engine.randomize(y, 2)
    engine.update(x, scale * _MIX[0], [y], [scale * _MIX[1]])
    engine.sweep(x, y, 1 / scale, [mixed], [-1])
    return scale * engine.norm(y) / engine.norm(x)


def _defect_at_tiny_scale(engine: Engine, x: Array, y: Array, mixed: Array) -> float:
    """Return the linearity defect for a tiny vector, beside which even a small constant shows."""
    try:
        return _linearity_defect(engine, x, y, mixed, 2.0 ** (np.finfo(engine.dtype).minexp // 4))
    except Exception:
        # An inner solver may take the tiny vector for a breakdown. Any other error will be raised
        # again when the caller repeats the test at the usual scale.
        return math.inf


def _require_linear(engine: Engine, x: Array, y: Array, defect: float) -> None:
    """Raise ValueError if A·0 ≠ 0, or if the relative `defect` is too large for a linear map."""
    x.fill(0)
    engine.sweep(x, y)
    if engine.largest(y) != 0:
        raise ValueError(
            "A is not linear: it does not map zero to zero. Constant terms, such as boundary"
            " values, belong in a source term: use phimv(A, [b, source])"
        )
    if not defect <= _NONLINEAR_DEFECT:
        raise ValueError(
            f"A is not linear: A(x + y) differs from Ax + Ay by {defect:.0%}. A callable must be"
            " the product x ↦ Ax with one constant matrix"
        )


def require_linear_at(engine: Engine, b: Array, norm: float) -> None:
    """Raise ValueError if A, which has this norm, is not linear at vectors as large as b.

    What `probe` took for inexact products may be a nonlinear term that is large only for b. The
    test compares Ab with s·A(b/s) for a power of two s. Such a scaling changes no rounding, so a
    linear product follows it exactly.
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
    if not defect <= max(_NONLINEAR_DEFECT**2, _ROUNDING_DEFECT * engine.eps):
        raise ValueError(
            "A is not linear for vectors of the size of b. A callable must be the product x ↦ Ax"
            " with one constant matrix; other terms belong in the g of pde.integrate"
        )


def probe(engine: Engine, may_be_nonlinear: bool = True) -> tuple[bool, float]:
    """Return whether A is Hermitian to rounding, and ‖Ax‖/‖x‖ for a typical x.

    Both come from products with two random vectors. If A `may_be_nonlinear`, a third product tests
    its linearity. A large defect raises ValueError. A small one that exceeds rounding is taken as
    the precision of A's products, and sets `engine.noise`.
    """
    with engine.scratch(2) as (x, y):
        # For the random vectors u and v, these get ‖Au‖/‖u‖ and ‖Av‖/‖v‖, and the normalised
        # ⟨v, Au⟩ and ⟨u, Av⟩. The vectors are drawn again from their seeds, to save memory.
        sizes, forms = [], []
        mixed = engine.zeros()
        for seed, weight in enumerate(_MIX, 1):
            engine.randomize(x, seed)
            length = engine.norm(x)
            engine.sweep(x, y)
            sizes.append(engine.norm(y) / length)
            engine.update(mixed, 1, [y], [weight])
            engine.randomize(x, 3 - seed)  # This is the other of the two vectors.
            forms.append(complex(engine.inner([x], y)[0]) / (length * engine.norm(x)))
        size = max(sizes)
        if not math.isfinite(sum(sizes)):
            raise ValueError(NOT_FINITE)
        rounding = _ROUNDING_DEFECT * engine.eps
        unit = size or 1
        if may_be_nonlinear and not _defect_at_tiny_scale(engine, x, y, mixed) / unit <= rounding:
            defect = _linearity_defect(engine, x, y, mixed) / unit
            _require_linear(engine, x, y, defect)
            # eps is twice the largest error of one rounding.
            engine.noise = 2 * defect if defect > rounding else engine.noise
    # Rounding errors are unrelated to the random vectors, and mostly cancel in the inner product.
    allowed = _SYMMETRY_DEFECT * engine.eps * size / math.sqrt(engine.dimension)
    return abs(forms[0] - forms[1].conjugate()) <= allowed, size
