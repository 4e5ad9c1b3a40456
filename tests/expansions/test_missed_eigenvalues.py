"""An eigenvalue that a short estimate of the spectrum misses counts, if f is large there."""

import warnings

import numpy as np
import pytest
import scipy.sparse
from scipy.sparse.linalg import aslinearoperator

import stencilfun as sf
from stencilfun import functions as F
from stencilfun.control.retry import Candidates, EnclosureViolated
from stencilfun.method import Outcome
from stencilfun.operators import Advection, Grid, Laplacian
from tests.support.checks import relative_error
from tests.support.methods import method_name

N = 40_000
FORMS = pytest.mark.parametrize("form", [lambda A: A, aslinearoperator], ids=["bounded", "opaque"])


def isolated(low, share):
    """Build a problem with one eigenvalue far below the others, whose mode is faint in b."""
    z, b = np.geomspace(1, 15, N), np.ones(N)
    z[0], b[0] = low, share
    return z, scipy.sparse.diags_array(z, format="csr"), b


@pytest.mark.slow
@FORMS
@pytest.mark.parametrize("share", [1, 1e-4])
@pytest.mark.parametrize(
    "method",
    [
        None, sf.Chebyshev(), sf.Chebyshev(summation="clenshaw"), sf.Faber(), sf.TwoPassLanczos(),
        sf.CompressedLanczos(30), sf.Restarted(20, deflate=2), sf.MultiShift(), sf.RationalKrylov(),
    ],
    ids=method_name,
)  # fmt: skip
def test_beside_a_pole(form, share, method):
    z, A, b = isolated(3e-4, share)
    f, exact = (F.inverse, b / z) if share == 1 else (F.invsqrt, b / np.sqrt(z))
    rtol = 1e-2 if share == 1 else 1e-5
    assert relative_error(sf.funmv(f, form(A), b, method=method, rtol=rtol).value, exact) <= rtol


@FORMS
@pytest.mark.parametrize(
    "method",
    [
        None, sf.Chebyshev(), sf.Faber(), sf.Leja(), sf.Taylor(), sf.TwoPassLanczos(),
        sf.Quadrature(15), sf.TimeStepping(15), sf.ResidualTime(15), sf.MultiShift(),
        sf.RationalKrylov(),
    ],
    ids=method_name,
)  # fmt: skip
def test_the_one_mode_that_does_not_decay(form, method):
    z, A, b = isolated(1e-3, 1e-5)
    result = sf.expmv(form(A), b, -14, method=method, rtol=1e-3)
    assert relative_error(result.value, np.exp(-14 * z) * b) <= 1e-3


def test_a_sum_of_sources_on_an_estimated_interval():
    z, A, b = isolated(1e-3, 1e-5)
    result = sf.phimv(aslinearoperator(A), [b, 1e-9 * b], -14, method=sf.Chebyshev(), rtol=1e-3)
    exact = (np.exp(-14 * z) + 1e-9 * np.expm1(-14 * z) / z) * b
    assert relative_error(result.value, exact) <= 1e-3


def test_a_stated_spectrum_that_leaves_one_out_is_refused():
    _, A, b = isolated(1e-6, 1e-3)
    declared = sf.as_operator(aslinearoperator(A), spectrum=(1, 15))
    with pytest.raises(ValueError, match="does not hold the spectrum"):
        sf.funmv(F.inverse, declared, b, method=sf.Chebyshev(), rtol=1e-2)


@pytest.mark.slow
@pytest.mark.parametrize("method", [sf.Faber(), sf.Leja()], ids=method_name)
def test_a_faint_constant_mode_outside_an_estimated_ellipse(method):
    grid = Grid((48, 40), bc="periodic")
    A = (-(3.3 * Laplacian(grid) + Advection(grid, (0.06, -0.09), "upwind"))).shift(0.011)
    b = np.random.default_rng(0).standard_normal(grid.shape)
    b += 3e-7 - b.mean()
    z = np.fft.fftn((A @ np.eye(1, grid.size)[0]).reshape(grid.shape))
    exact = np.fft.ifftn(np.fft.fftn(b) / np.sqrt(z)).real
    # The series' own noise, which that mode magnifies, is about as large as the tolerance.
    with warnings.catch_warnings(action="ignore", category=sf.AccuracyWarning):
        result = sf.funmv(F.invsqrt, A, b, method=method, rtol=1e-11)
    assert relative_error(result.value, exact) <= 1e-11


@pytest.mark.slow
def test_noise_that_a_stray_magnifies_is_counted():
    grid = Grid((64, 50), bc="periodic")
    A = (-(4.755 * Laplacian(grid) + Advection(grid, (0.075, -0.118), "upwind"))).shift(0.0056)
    b = np.random.default_rng(1).standard_normal(grid.shape)
    b += 2e-7 - b.mean()
    z = np.fft.fftn((A @ np.eye(1, grid.size)[0]).reshape(grid.shape))
    z[0, 0] = 0.0056
    with warnings.catch_warnings(action="ignore", category=sf.AccuracyWarning):
        result = sf.funmv(F.invsqrt, A, b, method=sf.Faber(), rtol=1e-12)
    exact = np.fft.ifftn(np.fft.fftn(b) / np.sqrt(z)).real
    assert np.linalg.norm(result.value - exact) <= result.error < 1e-7


def test_a_vector_orthogonal_to_an_unknown_null_space_is_served():
    z, A, b = isolated(0.0, 0.0)
    result = sf.funmv(F.inverse, aslinearoperator(A), b)
    assert relative_error(result.value[1:], 1 / z[1:]) <= 1e-8


def test_an_estimate_ends_when_its_ends_have_converged():
    z = -np.linspace(3, 750, 500)

    def f(x):
        return np.exp(-(((x + 750) / 0.2) ** 2))

    A = aslinearoperator(scipy.sparse.diags_array(z))
    result = sf.funmv(f, A, np.ones(500), method=sf.Chebyshev(), rtol=1e-6, max_matvecs=20_000)
    assert relative_error(result.value, f(z)) <= 1e-6


def test_an_answer_that_rounding_spoilt_stands_if_narrower_enclosures_fail():
    value = np.zeros(1)

    def attempt(width):
        value[:] += width
        if width < 3:
            raise EnclosureViolated
        return Outcome(np.array([width]), sf.Status.ESTIMATE), True

    outcome = Candidates(lambda: iter([3, 1, 2])).solve(attempt, [value], lambda a, b: a < b)
    assert outcome.errors == value == 3
