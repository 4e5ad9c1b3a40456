"""Errors in the user's 2-norm, where methods work in a norm with very uneven weights.

A method's bound holds in the weighted norm. It converts to the 2-norm with the root of the weights'
range, which is reached only if all the error sits in the lightest cells. Where rounding keeps that
bound above the tolerance, the error is measured instead: with noise e, the answers for b + e and
for e have errors of their own, and their difference is a second answer for b.
"""

from dataclasses import replace

import numpy as np

from ..control.budget import AMPLE_SPARE_VECTORS
from ..control.rounding import RERUN_MARGIN
from ..core import Array, ConvergenceError, Status, Vectors
from ..core.nullspace import NullSpaceEngine
from ..method import Outcome, Problem, Singular, Solver, Tolerance, clear

_UNEVEN = 4  # A conversion factor up to this size is not worth two more solves.
_SUFFICIENT_SHARE = 1 / 16  # of rtol: a weighted error at which a measurement is likely to pass
_NOISE_SHARE = 1 / 2  # of ‖b‖: it changes a Krylov space, but hardly enlarges the rounding errors
_MOST_SAMPLES, _CLEARLY = 3, 64
"""One distance can be small by luck, so more are taken unless it passes by this factor."""


def with_room_to_measure(problem: Problem) -> Problem | None:
    """Return the problem less the vectors of a measurement, if one may be needed and fits."""
    low, high = problem.engine.norm_range
    held = 2 * len(problem.terms) + len(problem.terms[0]) + 1
    if high <= _UNEVEN * low or problem.spare_vectors < AMPLE_SPARE_VECTORS + held:
        return None
    part = problem.part(problem.terms, held)
    return replace(part, sufficient_rtol=_SUFFICIENT_SHARE * problem.rtol)


class InPlainNorm(Solver):
    """Replaces the bound of `solver` by a measured error, where that bound misses the tolerance.

    Like any solver it takes tolerances and gives errors in the engine's norm. So a measured error
    is divided by the worst-case factor by which the caller will multiply it.
    """

    def __init__(self, solver: Solver, problem: Problem) -> None:
        self.solver, self.engine = solver, problem.engine

    def _plain_norms(self, vectors: Vectors) -> Array:
        return np.array([self.engine.plain_norm(vector) for vector in vectors])

    def solve(self, sources: Vectors, values: Vectors, tol: Tolerance) -> Outcome:
        (low, high), engine = self.engine.norm_range, self.engine
        outcome = self.solver.solve(sources, values, tol).with_norms(engine, values)
        if outcome.status == Status.UNCHECKED or outcome.excess(tol) <= 1:
            return outcome
        norms = self._plain_norms(values)
        if outcome._replace(norms=norms / low).excess(tol) <= 1:
            return outcome
        allowed, measured = tol.allowed(norms / low) * high, np.zeros(len(values))
        try:
            for sample in range(_MOST_SAMPLES):
                distances = self._distances_to_second_answer(sources, values, tol, sample)
                measured = np.maximum(measured, RERUN_MARGIN * distances)
                if (measured > allowed).any() or (_CLEARLY * measured <= allowed).all():
                    break
        except (ConvergenceError, Singular):  # noise can be harder than b; the bound still holds
            return outcome
        # The relative error is taken to be no smaller in the 2-norm than in the weighted one.
        assert outcome.norms is not None
        ratios = np.divide(norms, outcome.norms, out=np.full(len(norms), low), where=norms > 0)
        errors = np.minimum(np.maximum(measured, ratios * outcome.errors) / high, outcome.errors)
        return outcome._replace(errors=errors, status=Status.ESTIMATE)

    def _fill_with_noise(self, noise: Array, seed: int, norm: float) -> None:
        """Make noise of this norm that is even in the user's unknowns, outside the null space."""
        engine = self.engine
        engine.randomize(noise, seed)
        noise *= engine.layout.pack(np.ones(engine.size, engine.dtype))
        if isinstance(engine, NullSpaceEngine):
            engine.project_out(noise)
        engine.assign(noise, noise, norm / (engine.norm(noise) or 1))

    def _distances_to_second_answer(
        self, sources: Vectors, values: Vectors, tol: Tolerance, sample: int
    ) -> Array:
        engine, count = self.engine, len(values)
        with engine.scratch(len(sources)) as others, engine.scratch(2 * count) as answers:
            clear(answers)
            for seed, (noise, b) in enumerate(
                zip(others, sources, strict=True), sample * len(sources)
            ):
                self._fill_with_noise(noise, seed, _NOISE_SHARE * engine.norm(b))
            self.solver.solve(others, answers[:count], tol)
            for noise, b in zip(others, sources, strict=True):
                engine.update(noise, 1, [b], [1])
            self.solver.solve(others, answers[count:], tol)
            for of_noise, of_both, value in zip(
                answers[:count], answers[count:], values, strict=True
            ):
                engine.update(of_both, 1, [of_noise, value], [-1, -1])
            return self._plain_norms(answers[count:])
