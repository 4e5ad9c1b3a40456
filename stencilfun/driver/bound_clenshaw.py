"""A planned step on a small grid, where Python's bookkeeping would cost more than the products.

One polynomial, good enough for most vectors, is bound to fixed workspace and run in a single
compiled call. An answer that misses the tolerance is left to the general path.
"""

import math

import numpy as np

from ..core import Array, Result, Status, Terms
from ..core.native.engine import NativeEngine
from ..expansions.chebyshev import Chebyshev
from ..expansions.interval import interval_on
from ..expansions.series import Segment, Series
from ..expansions.summation import Basis, rounding_error
from ..options import Options, inside_part
from .choice import candidates
from .masks import add_outside
from .prepared import Prepared

_MOST_ENTRIES, _MOST_DEGREE = 8192, 400
# The answer's norm that the polynomial allows for, beside that of a typical answer.
_SMALL_ANSWER = 0.02
_MODERATE = 1e8  # sizes within this factor of 1 have squares in range, even in single precision


class BoundClenshaw:
    def __init__(self, prepared: Prepared, segment: Segment, series: Series) -> None:
        assert isinstance(prepared.engine, NativeEngine)
        engine, profile = prepared.engine, series.profile
        self.prepared, self.method = prepared, Chebyshev(summation="clenshaw")
        self.shapes = (prepared.A.vector_shape, (engine.size,))
        self.degree = max(1, series.degree_for(_SMALL_ANSWER * prepared.rtol * profile.typical))
        self.error = series.error(self.degree)
        self.error += rounding_error([(profile, 1.0)], profile.peak, engine.eps)
        weights = series.polynomial(self.degree)[::-1]
        self.b, self.x, y = (engine.zeros() for _ in range(3))
        self.first_weight = weights[0].item()
        steps = Basis.on(segment).clenshaw_steps(0, self.degree, self.degree)
        self.run = engine.bind(self.x, y, steps, Terms([self.b], weights[1:, None]))
        self.value = y if self.degree % 2 else self.x

    def __call__(self, b: Array) -> Result | None:
        prepared = self.prepared
        if b.shape not in self.shapes:
            return None
        with prepared.lock:
            self.b.reshape(b.shape)[...] = inside_part(prepared.A, b)
            length = math.sqrt(abs(np.vdot(self.b, self.b)))
            if not 1 / _MODERATE < length < _MODERATE:  # also if it is not finite
                return None
            np.multiply(self.b, self.first_weight, out=self.x)
            self.run()
            error, norm = self.error * length, math.sqrt(abs(np.vdot(self.value, self.value)))
            if not error <= max(prepared.options.atol, prepared.rtol * (norm - error)) < math.inf:
                return None
            value = self.value.reshape(b.shape).copy()
        add_outside(prepared.A, prepared.terms, [b], value[None])
        return Result(value, error, self.degree, self.method, Status.BOUND)


def bind_clenshaw(prepared: Prepared) -> BoundClenshaw | None:
    """For one named function of a small compiled Hermitian operator, with the default options."""
    problem, options = prepared.problem, prepared.options
    if (
        problem is None
        or len(prepared.terms) > 1
        or options != Options(rtol=options.rtol, atol=options.atol)
        or type(problem.engine) is not NativeEngine
        or not (problem.engine.layout.is_plain and problem.A.has_plain_inner_product)
        or problem.engine.size > _MOST_ENTRIES
        or not (problem.hermitian and problem.facts.region.is_bounded)
        or not problem.terms[0][0].f.known
        or next(candidates(problem)).method != Chebyshev()
    ):
        return None
    segment = Segment.between(*problem.facts.region.corners)
    interval = interval_on(problem, segment)
    if interval.degree > _MOST_DEGREE or not 1 / _MODERATE < interval.peak < _MODERATE:
        return None
    return BoundClenshaw(prepared, segment, interval.table[0][0])
