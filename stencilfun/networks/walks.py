"""exp(βW)b with every entry within the tolerance, although the entries differ by many decades.

A tolerance in the 2-norm gives no digit of a node that is far from the hubs. If W and b have no
negative entry, neither has any term of the Taylor series, so rounding errs in proportion to each
entry. About βλ + 7√(βλ) products suffice, where λ is the largest eigenvalue, in three vectors.
See Xue and Ye, on exponentials of essentially non-negative matrices.
"""

import math
import warnings
from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np

from ..core import EPS, TINY, Array, Operator, Result, Status, Vectors, length
from ..core.public import users_stack_level
from ..core.result import AccuracyWarning
from ..core.work import MAX_MATVECS
from ..functions import exp
from ..method import (
    Method,
    Outcome,
    Problem,
    Progress,
    Solver,
    Term,
    Tolerance,
    out_of_matvecs,
    overflow,
)
from ..options import Options
from ..sums import Sums

_STEPS_BETWEEN_TESTS = 4  # a test costs as much as a product on a sparse graph
_UNDERFLOW = TINY / EPS  # smaller entries have lost digits, and are not judged


@dataclass(frozen=True)
class PositiveSeries(Method):
    """The Taylor series of exp(tA)b, for t > 0 and for A and b with no negative entry."""

    def prepare(self, problem: Problem) -> Solver:
        problem.require_vectors(self, 2)
        return _PositiveSeriesSolver(problem)


class _PositiveSeriesSolver(Solver):
    def __init__(self, problem: Problem) -> None:
        self.engine, self.t = problem.engine, problem.terms[0][0].t

    def solve(self, sources: Vectors, values: Vectors, tol: Tolerance) -> Outcome:
        engine, (total,), degree = self.engine, values, 0
        with engine.scratch(2) as (term, work):
            engine.assign(term, sources[0])
            engine.assign(total, term)
            while True:
                for _ in range(_STEPS_BETWEEN_TESTS):
                    if not engine.remaining:
                        raise out_of_matvecs()
                    degree += 1
                    engine.sweep(term, work, self.t / degree)  # (tA)ᵏb/k!
                    term, work = work, term
                    engine.update(total, 1, [term], [1])
                if not math.isfinite(norm := engine.norm(total)):
                    raise overflow()
                np.divide(term, np.add(total, _UNDERFLOW, out=work), out=work)
                truncation = _relative_tail(float(work.max()), degree) * norm
                rounding = (degree + 2) * engine.eps * norm
                tol.report(truncation + rounding)
                if truncation <= max(tol.allowed(norm) - rounding, engine.eps * norm):
                    return Outcome(np.array([truncation + rounding]), Status.BOUND)


def _relative_tail(share: float, degree: int) -> float:
    """Bound what the later terms add to any entry, if the last is at most `share` of each.

    Let s be the sum of the terms below degree k, and let term k be at most r·s. Multiplying term j
    by tA gives j + 1 times the next, so tAs ≤ (k - 1 + kr)·s. Term k and all later ones are
    therefore within a geometric series, whose sum is r·s·(k + 1)/(2 - kr).
    """
    if not (degree + 1) * share < 1:
        return math.inf
    ratio = share / (1 - share)
    return ratio * (degree + 1) / (2 - degree * ratio)


class Entrywise(NamedTuple):
    values: Array
    excess: float
    """The largest ratio of an entry's possible error to its tolerance."""

    def checked(self) -> Array:
        """Return the values, with a warning if some may miss the tolerance."""
        if self.excess > 1:
            warnings.warn(
                f"rounding errors may put the smallest centralities off by {self.excess:.3g} times"
                " the tolerance. Loosen rtol, lower beta, or set atol to the size below which a"
                " value does not matter. With no negative weight, leaving out `method` also helps",
                AccuracyWarning,
                stacklevel=users_stack_level(),
            )
        return self.values


class WalkCounter:
    """Takes exponentials of one graph, which share the budget and the count of products.

    If the values will be `normalized`, `atol` refers to their shares of the sum.
    """

    def __init__(self, options: Options, normalized: bool) -> None:
        self.options, self.normalized, self.matvecs = options, normalized, 0
        self.budget = options.max_matvecs or MAX_MATVECS

    def _expmv(self, W: Operator, beta: float, b: Array, options: Options) -> Result:
        def callback(progress: Progress) -> None:
            assert self.options.callback is not None
            self.options.callback(Progress(self.matvecs + progress.matvecs, progress.error))

        if self.matvecs >= self.budget:
            raise out_of_matvecs()
        options = replace(
            options, max_matvecs=self.budget - self.matvecs, callback=options.callback and callback
        )
        result = Sums(W, [(Term(exp, beta),)], options, (), warns=False).once([b])
        self.matvecs += result.matvecs
        return result

    def by_series(self, W: Operator, beta: float, b: Array, rtol: float) -> Entrywise:
        """Return exp(βW)b by `PositiveSeries`."""
        options = replace(self.options, rtol=rtol, method=PositiveSeries())
        result = self._expmv(W, beta, b, options)
        allowed = max(options.atol, rtol * length(result.value))
        return Entrywise(result.value, result.error / allowed)

    def by_norm(self, W: Operator, beta: float, b: Array, rtol: float) -> Entrywise:
        """Return exp(βW)b by any method, with its error tightened until it suits every entry."""
        options, goal = replace(self.options, rtol=rtol), math.inf
        while True:
            result = self._expmv(W, beta, b, options)
            sizes, last_digit = np.abs(result.value), EPS * length(result.value)
            atol = self.options.atol * (float(sizes.sum()) if self.normalized else 1.0)
            needed = max(atol, rtol * float(sizes.min()), TINY)
            excess = 0.0 if result.status == Status.UNCHECKED else result.error / needed
            if excess <= 1 or result.error > goal or goal <= last_digit:
                return Entrywise(result.value, excess)
            goal = max(needed / 2, last_digit / 2)
            options = replace(options, rtol=0.0, atol=goal)
