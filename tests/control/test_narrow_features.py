"""A feature of f that a few samples would miss is found, even when no basis is complete."""

import numpy as np
import pytest
import scipy.interpolate
import scipy.sparse
from scipy.sparse.linalg import aslinearoperator

import stencilfun as sf
from stencilfun import functions as F
from stencilfun.operators import Diagonal
from tests.support.checks import relative_error
from tests.support.methods import method_name

pytestmark = pytest.mark.slow

N = 1500
B = np.random.default_rng(1).standard_normal(N)
HERMITIAN = [None, sf.Chebyshev(), sf.TwoPassLanczos(), sf.Arnoldi(), sf.CompressedLanczos(20)]


def diagonal(values):
    return scipy.sparse.diags_array(values, format="csr")


@pytest.mark.parametrize("method", HERMITIAN, ids=method_name)
@pytest.mark.parametrize("alpha", [2, 6])
def test_a_named_peak_between_the_first_samples(method, alpha):
    z = np.linspace(-0.9, 3.1, N)
    result = sf.funmv(F.exp_power(alpha), diagonal(z), B, 170, method=method, rtol=1e-6)
    assert relative_error(result.value, np.exp(-((170 * z) ** alpha)) * B) <= 1e-6


def test_fractional_diffusion_of_an_indefinite_square():
    z = np.linspace(-0.9, 3.1, N)
    result = sf.pde.fractional_diffusion(diagonal(z), B, 2, 3e4, rtol=1e-6)
    assert relative_error(result.value, np.exp(-3e4 * z * z) * B) <= 1e-6


@pytest.mark.parametrize("form", [lambda A: A, aslinearoperator], ids=["bounded", "opaque"])
@pytest.mark.parametrize("background", [0, 1])
@pytest.mark.parametrize("where", [0, 700, -1])
def test_a_callables_peak_on_one_eigenvalue(form, background, where):
    z = np.linspace(2, 9, N)

    def f(x):
        return background + np.exp(-(((x - z[where]) / 1e-4) ** 2))

    result = sf.funmv(f, form(diagonal(z)), B, rtol=1e-6)
    assert relative_error(result.value, f(z) * B) <= 1e-6


@pytest.mark.parametrize(("frequency", "height"), [(100, 1e-3), (1000, 0.05)])
def test_a_faint_peak_on_an_oscillation(frequency, height):
    z = np.linspace(0.5, 4, N)

    def f(x):
        return np.cos(frequency * x) + height * np.exp(-(((x - z[617]) / 4e-5) ** 2))

    assert relative_error(sf.funmv(f, diagonal(z), B, rtol=1e-6).value, f(z) * B) <= 1e-6


@pytest.mark.parametrize("ends", [(2, 9), (1000, 1001)])
def test_times_that_may_share_a_scan(ends):
    z, times = np.linspace(*ends, N), np.array([1.1, 1.9])

    def f(x):
        return 1 + np.exp(-(((x - 1.1 * z[40]) / 1e-4) ** 2))

    result = sf.funmv(f, diagonal(z), B, times, rtol=1e-6)
    assert relative_error(result.value, f(np.outer(times, z)) * B) <= 1e-6


def test_the_tail_of_a_kink_that_lies_under_the_noise_is_counted():
    z, b = np.append(np.linspace(1, 3, N - 2), [2.4e5, 4.5e5]), np.eye(N)[-2]

    def f(x):
        return abs(x - 2.4e5) ** 3

    with pytest.warns(sf.AccuracyWarning):
        result = sf.funmv(f, diagonal(z), b, method=sf.Chebyshev(), atol=1e3)
    assert np.linalg.norm(result.value) <= result.error


def test_a_table_that_covers_only_the_spectrum():
    z, nodes = np.linspace(2, 9, N), np.linspace(1.9, 9.1, 4)
    table = scipy.interpolate.interp1d(nodes, nodes**3, "cubic")
    assert relative_error(sf.funmv(table, diagonal(z), B).value, z**3 * B) <= 1e-8


def test_a_band_at_the_low_end_of_a_stiff_spectrum():
    z = np.append([1.0, 2.05, 3], np.linspace(0.9e6, 1e6, N - 3))

    def band(x):
        return 1.0 * ((x > 2) & (x < 2.1))

    assert relative_error(sf.funmv(band, diagonal(z), B, rtol=1e-4).value, band(z) * B) <= 1e-4


@pytest.mark.parametrize("method", [sf.Chebyshev(), sf.Faber(), sf.Restarted(10)], ids=method_name)
def test_a_method_that_cannot_resolve_a_feature_says_so(method):
    z = np.linspace(0, 1, N)

    def f(x):
        return np.exp(x) + np.exp(-(((x - z[611]) / 2e-6) ** 2))

    with pytest.raises((sf.ConvergenceError, ValueError)):
        sf.funmv(f, diagonal(z), B, method=method, max_matvecs=300)


def test_samples_that_are_all_zero_prove_nothing():
    z = np.linspace(0, 1, N)
    with pytest.warns(sf.AccuracyWarning, match="zero at every point"):
        sf.funmv(lambda x: 1.0 * (abs(x - z[611]) < 1e-14), diagonal(z), B)


def test_a_function_that_is_seen_to_live_elsewhere_gives_zero_quietly():
    A = diagonal(np.linspace(1, 2, N))
    for f in (lambda x: np.exp(-1000 * x), lambda x: np.maximum(x - 5, 0)):
        assert not sf.funmv(f, A, B).value.any()


@pytest.mark.parametrize("form", [Diagonal, lambda z: aslinearoperator(diagonal(z))])
def test_a_callable_is_complex_if_it_is_anywhere_on_the_spectrum(form):
    z = np.linspace(100, 900, N)

    def f(x):
        return 1 + 1j * np.exp(-(((x - 431) / 9) ** 2))

    assert relative_error(sf.funmv(f, form(z), B).value, f(z) * B) <= 1e-8
    assert sf.funmv(lambda x: f(x).imag + 0j, form(z), B).value.dtype == float


@pytest.mark.parametrize("method", [sf.Leja(), sf.Faber()], ids=repr)
@pytest.mark.parametrize("rtol", [1e-3, 1e-4, 1e-5])
def test_a_bound_sees_a_peak_between_a_few_points_of_the_ellipse(method, rtol):
    z = np.linspace(0, 8, 3000) ** 2 / 8
    A, b = scipy.sparse.diags_array(z), np.exp(-(((z - 0.005) / 0.004) ** 2))
    result = sf.funmv(F.exp_power(2), A, b, 170, method=method, rtol=rtol)
    assert result.status == "bound"
    assert np.linalg.norm(result.value - np.exp(-((170 * z) ** 2)) * b) <= result.error


@pytest.mark.filterwarnings("ignore::stencilfun.AccuracyWarning")
def test_rounding_in_a_lone_ritz_value_is_counted():
    """A narrow peak at the spectrum's end rests on one eigenvalue, so nothing averages out."""
    for seed in range(30):
        rng = np.random.default_rng(seed)
        z, b = rng.uniform(1, 9) * np.tanh(rng.standard_normal(3000)), rng.uniform(size=3000)
        width = z.max() * 10 ** rng.uniform(-3.5, -2.5)
        centre = z.max() + width * rng.uniform(-1, 1)

        def peak(x, centre=centre, width=width):
            return np.exp(-(((x - centre) / width) ** 2))

        A = scipy.sparse.diags_array(z)
        result = sf.funmv(peak, A, b, rtol=1e-13, method=sf.TwoPassLanczos())
        assert np.linalg.norm(result.value - peak(z) * b) <= result.error


@pytest.mark.parametrize("background", [0, 1])
def test_a_band_that_a_contour_would_never_meet(background):
    z = np.linspace(0, 7.3, N)

    def band(x):
        return background + 1.0 * (abs(x - 3.21) < 0.1)

    with pytest.raises(sf.ConvergenceError):
        sf.funmv(band, diagonal(z), B, rtol=1e-4, max_matvecs=100, method=sf.Restarted(20))


def test_a_narrow_imaginary_part_in_the_spectrum_of_a_callable():
    z = np.linspace(500, 507.3, 200)
    A, b = aslinearoperator(diagonal(z)), B[:200]

    def f(x):
        return 1 + 0.5j * np.exp(-(((x - z[77]) / 0.002) ** 2))

    assert relative_error(sf.funmv(f, A, b, rtol=1e-6).value, f(z) * b) <= 1e-6
    with pytest.raises(ValueError, match=r"complex near.*spectrum="):
        sf.plan(f, A, rtol=1e-6) @ b
    step = sf.plan(f, sf.as_operator(A, spectrum=(500, 508)), rtol=1e-6, method=sf.Arnoldi())
    assert relative_error(step @ b, f(z) * b) <= 1e-6


def test_a_callable_turns_complex_beside_a_time_that_is_so_already():
    d, b, times = np.linspace(1, 10, 200), B[:200], [1, 0.1j]

    def f(z):
        return np.emath.sqrt((z - 5.3) ** 2 - 0.01)

    value = sf.funmv(f, sf.as_operator(lambda x: d * x, shape=200), b, times, rtol=1e-3).value
    assert relative_error(value, [f(t * d) * b for t in times]) < 1e-3
