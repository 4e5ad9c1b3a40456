"""Each kind of Chebyshev coefficients agrees with its definition."""

import numpy as np
import pytest
import scipy.linalg
import scipy.optimize
import scipy.sparse as sp
from numpy.polynomial import chebyshev, legendre

import stencilfun as sf
from stencilfun import functions
from tests.support.checks import relative_error

KINDS = ["interpolation", "series", "least-squares", "minimax"]
X = np.cos(np.linspace(0, np.pi, 2001))


def polynomial(f, degree, z=X, interval=(-1, 1), **settings):
    """Return the values at z of the polynomial that stands for f."""
    method = sf.Chebyshev(degree, interval, **settings)
    result = sf.funmv(f, sp.diags_array(z), np.ones(len(z)), method=method)
    assert result.status == "unchecked"
    assert result.matvecs == degree
    return result.value


def runge(z):
    return 1 / (1 + 9 * (z - 0.2) ** 2)


@pytest.mark.parametrize("degree", [1, 6, 31])
def test_default_interpolates(degree):
    nodes = np.cos(np.arange(degree + 1) * np.pi / degree)
    assert relative_error(polynomial(runge, degree, nodes), runge(nodes)) < 1e-13


@pytest.mark.parametrize("degree", [0, 1, 6, 31])
def test_series_is_truncated(degree):
    expected = chebyshev.chebval(X, chebyshev.chebinterpolate(runge, 300)[: degree + 1])
    assert relative_error(polynomial(runge, degree, coefficients="series"), expected) < 1e-12


@pytest.mark.parametrize("f", [runge, lambda z: np.exp(9j * z)])
@pytest.mark.parametrize("degree", [0, 1, 6, 31])
def test_least_squares_is_the_legendre_series(f, degree):
    nodes, weights = legendre.leggauss(150)
    expected = legendre.legval(X, legendre.legfit(nodes, f(nodes), degree, w=np.sqrt(weights)))
    assert relative_error(polynomial(f, degree, coefficients="least-squares"), expected) < 1e-11


@pytest.mark.parametrize("degree", [0, 1, 7, 12, 150])
def test_minimax_error_of_a_pole_has_a_closed_form(degree):
    a = 1 + 4 / (degree + 3) ** 2
    least = (a - np.sqrt(a**2 - 1)) ** degree / (a**2 - 1)
    z = a + X
    value = polynomial(functions.inverse, degree, z, (a - 1, a + 1), coefficients="minimax")
    assert np.abs(value - 1 / z).max() == pytest.approx(least, rel=1e-4)


@pytest.mark.parametrize("f", [np.abs, lambda z: np.sin(7 * z), lambda z: np.cos(40 * z), runge])
@pytest.mark.parametrize("degree", [4, 9])
def test_minimax_matches_a_linear_program(f, degree):
    V, ones = chebyshev.chebvander(X, degree), np.ones((len(X), 1))
    program = scipy.optimize.linprog(
        np.eye(degree + 2)[-1],
        np.block([[V, -ones], [-V, -ones]]),
        np.concatenate([f(X), -f(X)]),
        bounds=(None, None),
    )
    error = np.abs(polynomial(f, degree, coefficients="minimax") - f(X)).max()
    assert error == pytest.approx(program.fun, rel=1e-3)


@pytest.mark.parametrize("kind", KINDS)
@pytest.mark.parametrize("rtol", [1e-3, 1e-7, 1e-12])
@pytest.mark.parametrize("summation", ["clenshaw", "forsythe"])
def test_every_kind_meets_a_tolerance(kind, rtol, summation):
    z = 50.5 + 49.5 * X[::10]
    fs = [functions.invsqrt, functions.log, functions.exp_power(1.0)]
    method = sf.Chebyshev(coefficients=kind, summation=summation)
    for b in (np.ones(len(z)), np.eye(len(z))[-1] + 0.1 * np.eye(len(z))[0]):
        result = sf.funmv(fs, sp.diags_array(z), b, t=0.5, method=method, rtol=rtol)
        expected = np.array([f(z / 2) * b for f in fs])
        assert max(map(relative_error, result.value, expected)) <= rtol
        assert np.linalg.norm(result.value - expected) <= result.error


@pytest.mark.parametrize("kind", KINDS[:3])
@pytest.mark.parametrize("degree", [None, 45])
def test_real_skew_operators_stay_real(kind, degree):
    A = sp.diags_array([1.0, -1.0], offsets=[1, -1], shape=(30, 30))
    b = np.random.default_rng(0).standard_normal(30)
    value = sf.expmv(A, b, 8.0, method=sf.Chebyshev(degree, coefficients=kind)).value
    assert value.dtype == float
    assert relative_error(value, scipy.linalg.expm(8 * A.toarray()) @ b) < 1e-8


def test_series_of_sign_is_exact():
    k = np.arange(1, 20, 2)
    expected = np.cos(np.outer(np.arccos(X), k)) @ (4 / np.pi * (-1.0) ** (k // 2) / k)
    assert np.abs(polynomial(functions.sign, 20, coefficients="series") - expected).max() < 1e-12


def test_least_squares_of_sign():
    value = polynomial(functions.sign, 3, coefficients="least-squares")
    assert np.abs(value - legendre.legval(X, [0, 3 / 2, 0, -7 / 8])).max() < 1e-9


def test_jackson_damping_removes_the_overshoot():
    f, z = functions.indicator(2.0, 3.5), 3 + 2 * X
    assert polynomial(f, 200, z, (1, 5), coefficients="series").max() > 1.05
    value = polynomial(f, 200, z, (1, 5), damping="jackson")
    assert 0 <= value.min() <= value.max() <= 1
    away = np.minimum(abs(z - 2), abs(z - 3.5)) > 0.3
    assert np.abs(value - f(z))[away].max() < 1e-3


def test_jackson_factors_are_the_autocorrelation_of_a_sine_window():
    window = np.sin(np.pi * np.arange(1, 10) / 10)
    factors = np.correlate(window, window, "full")[8:] / (window @ window)
    f = chebyshev.Chebyshev(np.ones(9))
    value = polynomial(f, 8, damping="jackson")
    assert relative_error(value, chebyshev.chebval(X, factors)) < 1e-12


@pytest.mark.parametrize("opaque", [False, True])
@pytest.mark.parametrize("t", [1.0, -3.0])
def test_a_step_finds_its_own_interval(opaque, t):
    z = np.concatenate([np.linspace(-3, -1, 200), np.linspace(1, 7, 200)])
    A = (lambda x: z * x) if opaque else sp.diags_array(z)
    method = sf.Chebyshev(300, damping="jackson")
    value = sf.funmv(functions.sign, A, np.ones(400), t, method=method).value
    assert np.abs(value - np.sign(t * z)).max() < 1e-3


@pytest.mark.parametrize(
    ("settings", "message"),
    [
        ({"coefficients": "best"}, "coefficients must be"),
        ({"degree": 5, "damping": "lorentz"}, "damping must be"),
        ({"damping": "jackson"}, "give a degree"),
        ({"degree": 5, "damping": "jackson", "coefficients": "minimax"}, "needs the series"),
    ],
)
def test_bad_settings(settings, message):
    with pytest.raises(ValueError, match=message):
        sf.Chebyshev(**settings)


@pytest.mark.parametrize(
    ("f", "t", "degree", "kind", "message"),
    [
        (functions.exp, 1j, 8, "minimax", "real function"),
        (functions.exp, 1j, None, "minimax", "real function"),
        (functions.sign, 1, 8, "minimax", "jumps"),
        (functions.inverse, 1, 7, "series", "singular"),
    ],
)
def test_unsuitable_functions(f, t, degree, kind, message):
    method = sf.Chebyshev(degree, (-1, 1), coefficients=kind)
    with pytest.raises(ValueError, match=message):
        sf.funmv(f, sp.diags_array(X), np.ones(len(X)), t, method=method)
