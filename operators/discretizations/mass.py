"""Solves with a mass matrix, and an engine that works in its inner product.

A solve is a Chebyshev iteration of fixed degree. It needs no factors and no inner products, and,
being one polynomial in M, it is linear and symmetric, as the methods assume of an operator.
"""

import math

import numpy as np

from stencilfun.core import Array, Engine, Matrix, Numbers, Vectors, WeightedVectors
from stencilfun.core.spectrum import RitzEnds, ritz_ends

_WORST_CONDITION = 1e4
"""Beyond this condition number a solve takes thousands of steps and loses four digits."""
_FIRST_LANCZOS_STEPS = 30
_RITZ_SAFETY = 0.9
"""The least Ritz value lies above the least eigenvalue, so the interval must start lower."""
_BOUND_SAFETY = 0.8
"""An eigenvalue below this share of the interval's low end would have failed the test solve."""
_SOLVED_RESIDUAL = 16
"""The test solve passes with a residual of this many eps·‖M‖·‖x‖, which rounding can leave."""


class Mass:
    """A positive definite matrix with a unit diagonal, and `bounds` on its spectrum.

    Lanczos runs until the Chebyshev iteration on the interval that it has found solves a random
    system to working precision.
    """

    def __init__(self, matrix: Matrix) -> None:
        if not matrix.facts.region.is_real:
            raise ValueError("the mass matrix must be symmetric (Hermitian), but it is not")
        self.matrix = matrix
        engine, region = matrix.engine(matrix.dtype), matrix.facts.region

        def is_enough(ends: RitzEnds) -> bool:
            if not ends.low > ends.high / _WORST_CONDITION:
                raise ValueError(
                    "the mass matrix is not positive definite, or is nearly singular: scaled"
                    f" to a unit diagonal, it has an eigenvalue of {ends.low:.3g} or less"
                )
            self._low, self._high = max(_RITZ_SAFETY * ends.low, region.left), region.right
            return self._solves_a_random_system(engine)

        ritz_ends(engine, _FIRST_LANCZOS_STEPS, is_enough)
        self.bounds = (max(_BOUND_SAFETY * self._low, region.left), self._high)

    def _solves_a_random_system(self, engine: Engine) -> bool:
        with engine.scratch(3) as (b, x, y):
            engine.randomize(b, 1)
            x, residual = solve(engine, self.iteration(engine.eps), b, x, y)
            engine.sweep(x, residual, -1, [b], [1])
            allowed = _SOLVED_RESIDUAL * engine.eps * self._high * engine.norm(x)
            return engine.norm(residual) <= allowed

    def iteration(self, eps: float) -> tuple[Array, Array]:
        """Return steps for `Engine.recur` that reduce the error by `eps`, and b's weights."""
        center = (self._high + self._low) / 2
        spread = max((self._high - self._low) / (2 * center), eps)
        omegas = [1.0, 1 / (1 - spread**2 / 2)]
        while len(omegas) < math.acosh(2 / eps) / math.acosh(1 / spread):
            omegas.append(1 / (1 - spread**2 * omegas[-1] / 4))
        omega = np.array(omegas)
        return np.column_stack([-omega / center, omega, 1 - omega]), omega[:, None] / center


def solve(
    mass: Engine, iteration: tuple[Array, Array], b: Array, x: Array, y: Array
) -> tuple[Array, Array]:
    """Solve Mx = b in the workspace x and y. Return the one that holds M⁻¹b, and then the other."""
    steps, weights = iteration
    mass.assign(x, b, weights[0, 0])
    y.fill(0)
    return mass.recur(x, y, steps[1:], WeightedVectors([b], weights[1:]))


class MassEngine(Engine):
    """The engine for A = M⁻¹K + shift·I, with the inner product ⟨u, v⟩ = uᴴMv."""

    temporaries = 3

    def __init__(self, stiffness: Engine, mass: Mass, shift: complex) -> None:
        super().__init__(stiffness.size, stiffness.dtype)
        self._stiffness, self._shift = stiffness, shift
        self._mass = mass.matrix.engine(self.dtype)
        self._iteration = mass.iteration(self.eps)
        self.norm_range = (mass.bounds[1] ** -0.5, mass.bounds[0] ** -0.5)

    @property
    def chunk(self) -> int:
        return max(4, self._mass.chunk // len(self._iteration[0]))

    def release(self, keep_cache: bool = False) -> None:
        super().release(keep_cache)
        self._mass.release()

    def sweep(
        self, x: Array, y: Array, alpha: complex = 1,
        vectors: Vectors = (), weights: Numbers = (), probes: Vectors = (),
    ) -> Array:  # fmt: skip
        self.work.matvecs += 1
        with self._mass.scratch(3) as (load, *work):
            self._stiffness.sweep(x, load)
            product, _ = solve(self._mass, self._iteration, load, *work)
            self._mass.update(y, 0, [*vectors, product, x], [*weights, alpha, alpha * self._shift])
        return self.inner(probes, y)

    def update(
        self, y: Array, gamma: complex, vectors: Vectors, weights: Numbers, probes: Vectors = ()
    ) -> Array:
        if len(vectors):
            self._mass.update(y, gamma, vectors, weights)
        if not len(probes):
            return np.zeros(0)
        with self._mass.scratch(1) as (weighted,):
            return self._mass.sweep(y, weighted, probes=probes)
