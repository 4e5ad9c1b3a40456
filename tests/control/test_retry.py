"""Solves are repeated with tighter tolerances, and raise an error if that does not help."""

import numpy as np
import pytest

import stencilfun as sf
from stencilfun.expansions.substeps import Substepping
from stencilfun.operators import Grid, Laplacian
from stencilfun.stepping.global_error import AccumulatedError
from tests.support.checks import relative_error
from tests.support.vectors import random_vector


class TestARetryLoopThatGivesUp:
    A, b = Laplacian(Grid(300)), random_vector(300, seed=5)

    def test_in_time_stepping(self, monkeypatch):
        monkeypatch.setattr(AccumulatedError, "errors", lambda *_: (1e-3, 1e-15))
        with pytest.raises(sf.ConvergenceError, match="truncation error stays"):
            sf.expmv(self.A, self.b, 5, method=sf.TimeStepping(10))

    def test_in_substeps(self, monkeypatch):
        take = Substepping._take_steps
        monkeypatch.setattr(
            Substepping, "_take_steps", lambda *given: take(*given)._replace(truncation=np.ones(1))
        )
        with pytest.raises(sf.ConvergenceError, match="truncation error stays"):
            sf.expmv(self.A, self.b, 5, method=sf.Taylor())

    @pytest.mark.parametrize("method", [sf.Arnoldi(), sf.Restarted(10), sf.MultiShift()])
    @pytest.mark.parametrize("left", [1e-2, 1e-4, 1e-6])
    def test_sources_that_cancel_are_solved_until_they_do_not_matter(self, method, left):
        z, Q = np.linalg.eigh(self.A.tosparse().toarray())
        forcing = Q @ (-(1 - left) * z * np.exp(z) / np.expm1(z) * (Q.T @ self.b))
        exact = left * Q @ (np.exp(z) * (Q.T @ self.b))
        result = sf.phimv(self.A, [self.b, forcing], method=method, rtol=1e-3)
        assert relative_error(result.value, exact) <= 1e-3
