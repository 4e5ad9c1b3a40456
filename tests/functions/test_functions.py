"""The function objects have accurate values, compare by value, and refuse bad parameters."""

import math
import pickle

import mpmath as mp
import numpy as np
import pytest

from stencilfun import functions as F
from stencilfun import functions as fn
from stencilfun.functions import Singularity, as_function
from tests.support.scalar_functions import EXACT, phi_exact

EPS = np.finfo(float).eps


@pytest.mark.parametrize("f", EXACT, ids=repr)
def test_values_are_accurate_to_a_few_ulp(f):
    rng = np.random.default_rng(0)
    radii = np.r_[np.geomspace(1e-20, 0.5, 15), np.geomspace(0.6, 300, 45)]
    lines = [radii, radii * np.exp(1j * rng.uniform(-np.pi, np.pi, len(radii)))]
    if not f.singularities:
        lines.append(-radii)
    ulps = 8 if np.finfo(np.longdouble).eps < EPS else max(8, f.phi_order or 0)
    rounds_a_root = f in (fn.cos_sqrt, fn.sinc_sqrt, fn.exp_power(0.4))
    with mp.workdps(60):
        for z in lines:
            values = f(z)
            assert values.dtype == z.dtype
            for point, value in zip(map(mp.mpmathify, z.tolist()), values.tolist(), strict=True):
                exact = EXACT[f](point)
                scale = abs(exact)
                if rounds_a_root:  # allow what one ulp in the argument changes
                    scale += abs(EXACT[f](point * (1 + mp.mpf(EPS))) - exact) / EPS
                assert abs(value - exact) <= ulps * EPS * scale, point


@pytest.mark.parametrize(
    ("f", "z", "expected"),
    [
        (fn.phi(3), [0, -np.inf, np.inf, 1e4, np.nan], [1 / 6, 0, np.inf, np.inf, np.nan]),
        (fn.sqrt, [0, -4], [0, np.nan]),
        (fn.sqrt, [-4 + 0j], [2j]),
        (fn.inverse, [0, -0.0, -2], [np.inf, np.inf, -0.5]),
        (fn.power(-0.3), [0j], [np.inf]),
        (fn.log, [0, -1], [-np.inf, np.nan]),
        (fn.log1p_over_z, [0, 5e-324, -1, -2, np.inf], [1, 1, np.inf, np.nan, 0]),
        (fn.log1p_over_z, [0j, 1e-320j, -1 + 0j], [1, 1, np.inf]),
        (fn.sinc, [0], [1]),
        (fn.sinc_sqrt, [0j], [1]),
        (fn.exp_power(0.3), [0, -1], [1, np.nan]),
        (fn.sign, [-2 + 5j, 3j, 1e-9 - 1j], [-1, 0, 1]),
        (fn.indicator(0, 1), [-1, 0, 1, 2, np.nan], [0, 1, 1, 0, np.nan]),
    ],
)
def test_special_points(f, z, expected):
    np.testing.assert_array_equal(f(z), expected)


def test_phi_is_finite_beyond_the_overflow_of_exp():
    assert fn.phi(4)(725.0) == pytest.approx(float(phi_exact(4)(725)), rel=16 * EPS)


@pytest.mark.parametrize(
    "f", [*EXACT, fn.sign, fn.indicator(0, 1), fn.stieltjes(fn.invsqrt)], ids=repr
)
@pytest.mark.parametrize("shape", [(), (0,), (3, 7000)])
def test_any_shape_gives_double_precision_and_survives_pickling(f, shape):
    z = np.full(shape, 0.5, np.float32)
    copy = pickle.loads(pickle.dumps(f))
    assert (copy, hash(copy)) == (f, hash(f))
    values = copy(z)
    assert (values.shape, values.dtype) == (shape, np.float64)
    np.testing.assert_allclose(values, f(0.5), rtol=1e-14)


def test_functions_are_immutable_values():
    assert (fn.phi(0), fn.power(0.5), fn.power(-1)) == (fn.exp, fn.sqrt, fn.inverse)
    assert len({fn.phi(1), fn.phi(1), fn.power(1), fn.exp_power(1), fn.sin, fn.cos}) == 5
    assert repr([fn.phi(2), fn.power(3), fn.power(-0.5)]) == "[phi(2), power(3), invsqrt]"
    assert [f.phi_order for f in (fn.exp, fn.phi(2), fn.cos)] == [0, 2, None]
    with pytest.raises(AttributeError):
        fn.exp.name = "other"


def test_singularities():
    inf, zero = math.inf, (0, 0)
    assert fn.invsqrt.singularities == (Singularity((-inf, 0), zero, "cut"),)
    assert fn.log1p_over_z.singularities == (Singularity((-inf, -1), zero, "cut"),)
    assert fn.inverse.singularities == (Singularity(zero, zero, "pole"),)
    assert fn.indicator(-inf, 2).singularities == (Singularity((2, 2), (-inf, inf), "jump"),)
    assert fn.power(2).singularities == fn.exp_power(2).singularities == ()


@pytest.mark.parametrize(
    ("make", "arguments", "cause"),
    [
        (fn.phi, [-1], "non-negative integer"),
        (fn.phi, [1.5], "non-negative integer"),
        (fn.phi, [np.nan], "non-negative integer"),
        (fn.power, [np.nan], "alpha"),
        (fn.power, [1j], "alpha"),
        (fn.exp_power, [0], "positive"),
        (fn.indicator, [1, 1], "lo < hi"),
        (fn.indicator, [0, np.nan], "hi"),
    ],
)
def test_bad_parameters_name_their_cause(make, arguments, cause):
    with pytest.raises(ValueError, match=cause):
        make(*arguments)


def test_numpy_functions_become_named_ones():
    assert [as_function(f) for f in (np.exp, np.sign, fn.log)] == [fn.exp, fn.sign, fn.log]
    assert not as_function(np.sinc).known
    assert as_function(np.sinc)(0.5) == np.sinc(0.5)


def test_callables_get_a_copy_and_may_be_constant_or_unhashable():
    z = np.arange(3.0)
    np.testing.assert_array_equal(as_function(lambda x: np.square(x, out=x))(z), [0, 1, 4])
    np.testing.assert_array_equal(z, [0, 1, 2])
    np.testing.assert_array_equal(as_function(lambda x: 2)(z), [2.0] * 3, strict=True)
    assert len({as_function(np.poly1d([1, 2])), as_function(np.poly1d([1, 2, 3]))}) == 2


def test_realness_is_probed():
    assert as_function(lambda z: np.log(z - 1)).real
    assert as_function(lambda z: np.exp(z + 0j))(1.0).dtype == np.float64
    assert not as_function(lambda z: np.exp(1j * z)).real
    assert not as_function(lambda z: 1 / (z + 1e-9j)).real


def test_a_callable_that_is_complex_only_far_away_is_not_truncated():
    assert as_function(lambda z: np.sqrt(1e5 - z + 0j))(1e5 + 4) == 2j
    assert np.isnan(as_function(lambda z: np.sqrt(1e20 - z + 0j))(2e20))  # beyond every probe


@pytest.mark.parametrize(
    "f", [3.0, math.exp, lambda z: 1 if z > 0 else 0, lambda z: z[:2], lambda z: None, max, np.sum]
)
def test_what_is_not_a_vectorised_function_is_refused(f):
    with pytest.raises(TypeError, match=r"vectorised|not callable"):
        as_function(f)


def test_an_absurd_order_of_phi_is_refused():
    with pytest.raises(ValueError, match="at most 170"):
        F.phi(10**7)
