"""A small skew part of an operator is either respected or counted in the error."""

import numpy as np
import pytest
import scipy.linalg
import scipy.sparse

import stencilfun as sf
from stencilfun.operators import Adjacency, Grid, Stencil
from tests.support.checks import relative_error
from tests.support.matrices import path_laplacian
from tests.support.vectors import random_vector


@pytest.mark.parametrize("form", [scipy.sparse.csr_array, np.array])
@pytest.mark.parametrize("drift", [0.3, 1e-4])
def test_a_penalty_entry_does_not_hide_a_drift(form, drift):
    A = path_laplacian(80) + drift * scipy.sparse.diags_array(
        [1, -1.0], offsets=[-1, 1], shape=(80, 80)
    )
    A = A.toarray().astype("f")
    A[0, 0], b = -3e6, random_vector(80, seed=2)
    exact = scipy.linalg.expm(A.astype(float)) @ b
    assert relative_error(sf.expmv(form(A), b, rtol=1e-6).value, exact) <= 1e-6


def test_a_penalty_in_a_stencil():
    centre = np.full(80, -2, "f")
    centre[0], b = -3e6, random_vector(80, seed=2)
    A = Stencil(Grid(80), {-1: 1.25, 0: centre, 1: 0.75})
    exact = scipy.linalg.expm(A.tosparse().toarray().astype(float)) @ b
    assert relative_error(sf.expmv(A, b, rtol=1e-6).value, exact) <= 1e-6


class TestSymmetricToSinglePrecision:
    W = np.triu(1 + np.abs(random_vector((60, 60), seed=2)), 1).astype("f") / 60
    W += np.nextafter(W.T, 2 * W.T)
    b = random_vector(60, seed=2)

    @pytest.mark.parametrize("form", [np.array, Adjacency])
    def test_double_precision_sees_the_difference(self, form):
        exact = scipy.linalg.expm(5j * self.W.astype(float)) @ self.b
        result = sf.expmv(form(self.W), self.b, 5j, rtol=1e-11)
        assert relative_error(result.value, exact) <= 1e-11

    def test_single_precision_does_not(self):
        assert sf.expmv(self.W, self.b.astype("f")).method == sf.Chebyshev()

    def test_a_method_that_needs_symmetry_counts_what_it_drops(self):
        exact = scipy.linalg.expm(self.W.astype(float)) @ self.b
        with pytest.warns(sf.AccuracyWarning):
            result = sf.expmv(self.W, self.b, method=sf.TwoPassLanczos(), rtol=1e-12)
        assert np.linalg.norm(result.value - exact) <= result.error
