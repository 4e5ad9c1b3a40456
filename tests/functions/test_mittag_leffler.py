"""The Mittag-Leffler function is compared with its series and its Laplace transform."""

import pickle

import mpmath
import numpy as np
import pytest
import scipy.special

import stencilfun as sf
from stencilfun.operators import Advection, Grid, Laplacian
from tests.support.assembly import laplacian
from tests.support.checks import relative_error
from tests.support.references import hermitian_function

E = sf.functions.mittag_leffler


def by_series(alpha, beta, z):
    """Sum the power series, with enough digits to absorb the cancellation of its terms."""
    radius = abs(z) ** (1 / alpha)
    with mpmath.workdps(40 + int(radius / 2)):
        total, k, z = 0, 0, mpmath.mpc(z)
        while True:
            term = z**k * mpmath.rgamma(mpmath.mpf(alpha) * k + beta)
            total, k = total + term, k + 1
            if alpha * k + beta > radius + 2 and abs(term) < 1e-25 * abs(total):
                return complex(total)


def by_inversion(alpha, beta, x):
    """Return E(-x) for α < 1, by Talbot's method."""
    with mpmath.workdps(40):
        a, b = mpmath.mpf(alpha), mpmath.mpf(beta)
        return float(mpmath.invertlaplace(lambda s: s ** (a - b) / (s**a + x), 1, method="talbot"))


@pytest.mark.slow
@pytest.mark.parametrize("alpha", [0.01, 0.1, 0.37, 0.5, 0.8, 0.99])
@pytest.mark.parametrize("beta", [1, None, 2.3])
def test_the_whole_negative_axis(alpha, beta):
    beta, x = beta or alpha, np.array([1e-9, 0.49, 0.51, 1, 1.9, 2.2, 5, 14, 33, 59, 70, 1e4, 1e12])
    exact = [by_inversion(alpha, beta, point) for point in x.tolist()]
    assert np.allclose(E(alpha, beta)(-x), exact, rtol=2e-12, atol=0)


@pytest.mark.slow
@pytest.mark.parametrize("seed", range(12))
def test_the_complex_plane(seed):
    rng = np.random.default_rng(seed)
    alpha = [0.3, 1.0, 2.0, *rng.uniform(0.4, 2, 3)][seed % 6]
    beta = [rng.uniform(0, 3), 1.5, -2.2, 9.0][seed // 3]
    radii = np.geomspace(0.3, 110, 14)
    z = radii**alpha * np.exp(1j * np.pi * rng.choice([0, 1, alpha / 2, alpha, *rng.random(3)], 14))
    exact = np.array([by_series(alpha, beta, point) for point in z.tolist()])
    scale = abs(exact) + abs(scipy.special.rgamma(beta)) / (1 + abs(z))
    assert (abs(E(alpha, beta)(z) - exact) <= 5e-15 * (10 + radii / alpha) * scale).all()


def test_closed_forms():
    x = np.append(0, np.geomspace(1e-6, 1e6, 200))
    assert np.allclose(E(0.5)(-x), scipy.special.erfcx(x), rtol=2e-14, atol=0)
    assert np.allclose(E(2)(-x), np.cos(np.sqrt(x)), rtol=0, atol=1e-12)
    assert np.allclose(E(2, 2)(-x), np.sinc(np.sqrt(x) / np.pi), rtol=0, atol=1e-14)
    assert np.allclose(E(1, 0)(-x), -x * np.exp(-x), rtol=0, atol=1e-14)
    assert E(1) == sf.functions.exp and E(1, 3) == sf.functions.phi(2)
    assert E(0.5)([40.0, -np.inf]).tolist() == [np.inf, 0] and np.isnan(E(0.5)(np.nan))
    assert pickle.loads(pickle.dumps(E(0.7, 2))) == E(0.7, 2.0)


def test_a_jordan_block():
    z, f = -3.0, E(0.5)
    slope = 2 * z * f(z) + 2 / np.sqrt(np.pi)
    assert np.allclose(f.matrix([[z, 1], [0, z]]), [[f(z), slope], [0, f(z)]], rtol=0, atol=1e-12)


@pytest.mark.slow
@pytest.mark.parametrize(
    "method",
    [None, sf.Chebyshev(), sf.Arnoldi(), sf.TwoPassLanczos(), sf.CompressedLanczos(),
     sf.Restarted(40), sf.Separable()],
    ids=repr,
)  # fmt: skip
def test_subdiffusion(method):
    grid, b = Grid((24, 26), bc="neumann"), np.random.default_rng(0).random((24, 26))
    exact = hermitian_function(lambda z: scipy.special.erfcx(-30 * z), laplacian(grid), b)
    assert (
        relative_error(sf.funmv(E(0.5), Laplacian(grid), b, 30, method=method).value, exact) < 1e-8
    )


@pytest.mark.slow
@pytest.mark.parametrize("method", [None, sf.Faber(), sf.Restarted(10)], ids=repr)
def test_with_advection(method):
    grid, b = Grid((24, 26), bc="periodic"), np.random.default_rng(0).random((24, 26))
    A = Laplacian(grid) + Advection(grid, (0.8, -0.5))
    z = np.fft.fft2((A @ np.eye(1, grid.size)[0]).reshape(grid.shape))
    exact = np.fft.ifft2(scipy.special.erfcx(-2 * z) * np.fft.fft2(b))
    assert relative_error(sf.funmv(E(0.5), A, b, 2, method=method).value, exact) < 1e-8


@pytest.mark.parametrize("arguments", [(0,), (2.5,), (np.nan,), (1j,), (0.5, 500)])
def test_parameters_out_of_range(arguments):
    with pytest.raises(ValueError, match=r"alpha|beta"):
        E(*arguments)


@pytest.mark.parametrize(("alpha", "beta"), [(1, 0), (1, -10), (1, -20), (2, -1), (2, -20)])
def test_where_the_first_terms_vanish(alpha, beta):
    z = np.array([-0.51, -3.0, -58.8, 2.0])
    exact = [by_series(alpha, beta, point).real for point in z]
    assert np.allclose(E(alpha, beta)(z), exact, rtol=1e-11, atol=0)
