"""What `TransformedSolver` does for every transform, shown on one whose answers are known."""

import numpy as np
import pytest

import stencilfun as sf
from stencilfun.control.budget import Budget
from stencilfun.control.transform import Reduction, Transform, TransformedSolver
from stencilfun.core.work import Work
from stencilfun.driver.problem import set_up
from stencilfun.method import Outcome, Solver, Term, Tolerance

RTOL, UNIT = 1e-6, 8.0


class Cancelling(Transform):
    """The inner problem is for b/UNIT, and all but `kept` of its answer cancels."""

    def __init__(self, kept, error=0.0):
        terms = ((Term(sf.functions.exp, 1.0),),)
        A = sf.as_operator(np.zeros((4, 4)))
        self.outer = self.inner = set_up(A, np.dtype(float), terms, RTOL, Budget(), Work())
        self.kept, self.error = kept, error

    def forward(self, sources, values, work, tol, solve):
        return Reduction([sources[0] / UNIT], values, UNIT)

    def backward(self, reduction, sources, values):
        values[0][:] = UNIT * values[0] - (1 - self.kept) * sources[0]

    def added_errors(self, reduction, sources, values):
        return np.array([self.error])


class Sloppy(Solver):
    """Copies b, with nearly the largest error that it is allowed, but at least `floor`."""

    def __init__(self, floor=0.0, failure=None):
        self.floor, self.failure, self.solves = floor, failure, 0

    def solve(self, sources, values, tol):
        self.solves += 1
        error = max(0.99 * tol.at(np.linalg.norm(sources[0])), self.floor)
        values[0] += sources[0]
        values[0][0] += error
        tol.report(error)
        if self.failure:
            raise self.failure
        return Outcome(np.array([error]), sf.Status.BOUND)


def solved(transform, inner, value=None, rtol=RTOL, atol=0.0):
    b, value, reports = np.ones(4), np.zeros(4) if value is None else value, []
    solver = TransformedSolver(transform, lambda _: inner)
    outcome = solver.solve([b], [value], Tolerance(rtol, atol, reports.append))
    return np.linalg.norm(value - transform.kept * b), outcome.errors[0], reports


@pytest.mark.parametrize(("kept", "solves"), [(1, 1), (1e-3, 2)])
def test_the_inner_tolerance_is_tightened_until_the_outer_is_met(kept, solves):
    error, reported, reports = solved(Cancelling(kept), inner := Sloppy())
    assert error <= RTOL * 2 * kept and inner.solves == solves
    assert reported == reports[-1] == pytest.approx(error, rel=1e-4)


def test_an_absolute_tolerance_is_tightened_too():
    error, reported, _ = solved(Cancelling(1, error=5e-7), inner := Sloppy(), rtol=0.0, atol=1e-6)
    assert error <= reported <= 1e-6 and inner.solves == 2


def test_nothing_is_repeated_where_rounding_stops_the_inner_solve():
    _, reported, _ = solved(Cancelling(1), inner := Sloppy(floor=1e-3))
    assert inner.solves == 1 and reported == UNIT * 1e-3


def test_nothing_is_repeated_where_the_maps_alone_miss_the_tolerance():
    error, reported, _ = solved(Cancelling(1, error=1e-3), inner := Sloppy())
    assert inner.solves == 1 and reported == pytest.approx(1e-3 + error)


def test_a_partial_result_is_mapped_back():
    value = np.zeros(4)
    with pytest.raises(sf.ConvergenceError, match="out of luck"):
        solved(Cancelling(0.5), Sloppy(failure=sf.ConvergenceError("out of luck")), value)
    assert value == pytest.approx(0.5, abs=1e-5)
