"""A Krylov space that is invariant, or nearly so, ends the run with a true error."""

import numpy as np
import pytest
import scipy.sparse
from scipy.fft import dct, idct

import stencilfun as sf
from stencilfun import functions as F
from stencilfun.operators import Grid, Laplacian
from tests.support.checks import relative_error
from tests.support.methods import LANCZOS_METHODS
from tests.support.vectors import random_vector


@pytest.mark.parametrize(
    "method", [None, sf.Arnoldi(), sf.Restarted(), sf.TwoPassLanczos()], ids=repr
)
def test_a_breakdown_is_a_bound_where_f_cannot_magnify_what_it_dropped(method):
    z, b = np.r_[-np.linspace(0, 1, 1999), -100.0], np.zeros(2000)
    b[[0, -1]] = 1e-17, 1
    result = sf.expmv(scipy.sparse.diags_array(z), b, 0.05, method=method)
    assert result.status == "bound"
    assert np.linalg.norm(result.value - np.exp(0.05 * z) * b) <= result.error


@pytest.mark.filterwarnings("ignore::stencilfun.AccuracyWarning")
@pytest.mark.parametrize(
    "method",
    [None, *LANCZOS_METHODS, sf.TimeStepping(), sf.ResidualTime(), sf.MultiShift()],
    ids=repr,
)
@pytest.mark.parametrize(
    ("top", "gap", "share"), [(-500, 15, 2e-14), (-500, 30, 1e-14), (-100, 15, 5e-15)]
)
def test_a_breakdown_far_from_zero_counts_the_share_that_it_dropped(method, top, gap, share):
    z, b = np.linspace(top, top - gap, 200), np.zeros(200)
    b[[0, -1]] = share, 1
    result = sf.expmv(scipy.sparse.diags_array(z), b, method=method)
    assert np.linalg.norm((result.value - np.exp(z) * b) * 1e200) <= result.error * 1e200


@pytest.mark.parametrize("method", [None, *LANCZOS_METHODS], ids=repr)
@pytest.mark.parametrize(("n", "top"), [(60, 60), (60, 600), (2000, 200), (2000, 600)])
def test_the_dominant_eigenvector_needs_no_warning(method, n, top):
    z = np.linspace(top, 1, n)
    A = sf.as_operator(lambda x: idct(z * dct(x, norm="ortho"), norm="ortho"), shape=(n,))
    b = idct(np.eye(1, n)[0], norm="ortho") * (1 + 2e-16 * random_vector(n, seed=2))
    result = sf.expmv(A, b, method=method)
    assert relative_error(result.value / np.exp(top), b) <= 1e-8


def test_a_block_that_breaks_down_is_exact():
    z, B = np.repeat([-1.0, -3.0], 1000), random_vector((2000, 3), seed=2)
    result = sf.expmv(scipy.sparse.diags_array(z), B, method=sf.Quadrature(block="classical"))
    assert result.matvecs == 6
    assert relative_error(result.value, np.exp(z)[:, None] * B) <= 1e-13


def test_an_exact_eigenvector_of_a_stencil_costs_no_accuracy():
    A = (-Laplacian(Grid(60, bc="periodic"))).shift(1e-9)
    result = sf.funmv(F.inverse, A, np.ones(60), method=sf.TwoPassLanczos())
    assert np.allclose(result.value, 1e9, rtol=1e-12) and result.matvecs == 1
