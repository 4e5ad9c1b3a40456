"""Stieltjes forms, their quadrature rules and users' densities reproduce their functions."""

import mpmath as mp
import numpy as np
import pytest

from stencilfun import functions as fn

FORMS = [*map(fn.power, (-0.999, -0.5, -0.01, 0.3, 2.5, -1)), fn.log, fn.log1p_over_z, fn.sign]


def summed(rule, w):
    nodes, weights = rule
    return (weights / (w[:, None] + nodes)).sum(axis=1)


@pytest.mark.slow
@pytest.mark.parametrize("f", FORMS, ids=repr)
@pytest.mark.parametrize(("lo", "hi"), [(2, 2), (0.3, 50), (1e-3, 1e7), (1e8, 1e12)])
def test_rules_converge_at_zolotarevs_rate(f, lo, hi):
    form = f.integral
    z = np.geomspace(lo, hi, 100) ** (1 / form.inner)
    if f == fn.sign:
        z[::2] *= -1
    for n in (3, 12, 30, 60, 300):
        nodes, weights = rule = form.rule(n, lo, hi)
        assert len(nodes) <= n
        assert form.positive
        assert (nodes >= 0).all()
        assert (weights > 0).all()
        g = summed(rule, z**form.inner)
        bound = 16 * np.exp(-2 * np.pi**2 * n / np.log(16 * hi / lo)) + 1e-13
        np.testing.assert_allclose(g, form.g(z**form.inner), rtol=bound)
        np.testing.assert_allclose(
            form.constant + (z - form.root) ** form.power * g, f(z), rtol=bound
        )


def test_rules_serve_complex_arguments():
    w = np.geomspace(1, 1e4, 50) * np.exp(1j * np.linspace(-2, 2, 50))
    np.testing.assert_allclose(
        summed(fn.log.integral.rule(96, 1, 1e4), w), np.log(w) / (w - 1), 1e-13
    )


def test_rules_integrate_the_decaying_factor_of_a_restart():
    nodes, weights = fn.power(-0.25).integral.rule(64, 1e-2, 1e8)

    def integrand(s):
        return (0.05 / (0.05 + s)) ** 40 * (300 / (300 + s)) ** 400 / (1 + s)

    with mp.workdps(25):  # s = u⁴ removes the singularity
        exact = mp.quad(lambda u: 4 * u**2 * integrand(u**4), [0, 0.1, 0.2, 0.4, 1, mp.inf])
    assert weights @ integrand(nodes) == pytest.approx(float(exact) / 2**0.5 / np.pi, rel=1e-10)


def test_which_functions_have_a_form():
    assert [f.integral for f in (fn.exp, fn.power(-1.5), fn.power(2), fn.power(0))] == [None] * 4
    np.testing.assert_array_equal(fn.inverse.integral.rule(9, 1, 2), [[0], [1]])


DENSITIES = {
    "slow tail": (lambda s: s**-0.02, 0, lambda z: mp.pi / mp.sinpi(0.02) * z**-0.02),
    "strong singularity": (lambda s: s**-0.98, 0, lambda z: mp.pi / mp.sinpi(0.98) * z**-0.98),
    "exponential": (lambda s: np.exp(-s), 0, lambda z: mp.exp(z) * mp.e1(z)),
    "singular start": (lambda s: (s - 3) ** -0.5, 3, lambda z: mp.pi / mp.sqrt(z + 3)),
    "box": (lambda s: (s > 0.7) & (s < 5), 0, lambda z: mp.log((z + 5) / (z + 0.7))),
    "signed": (lambda s: (1 - s) * np.exp(-s), 0, lambda z: (1 + z) * mp.exp(z) * mp.e1(z) - 1),
}


@pytest.mark.parametrize("name", DENSITIES)
def test_a_users_density(name):
    density, start, formula = DENSITIES[name]
    f = fn.stieltjes(density, start=start)
    assert f.integral.positive == (name != "signed")
    x = np.geomspace(1e-6, 30, 12)
    for z in (x, x * np.exp(1j * np.linspace(-3.1, 3.1, 12))):
        with mp.workdps(30):
            exact = [complex(formula(mp.mpmathify(point))) for point in z.tolist()]
        np.testing.assert_allclose(f(z), exact, rtol=1e-13)
    np.testing.assert_allclose(f(np.tile(x, 200))[:12], f(x), rtol=1e-13)
    np.testing.assert_allclose(summed(f.integral.rule(90, 1e-6, 30), x), f(x), rtol=1e-12)
    assert np.isnan(f(-start - 1.0))


def test_a_density_at_the_tip_of_its_cut():
    assert fn.stieltjes(lambda s: s * np.exp(-s))(0) == pytest.approx(1, rel=1e-14)
    assert fn.stieltjes(lambda s: 1 / s, start=1)(-1) == np.inf


@pytest.mark.parametrize(
    ("density", "start", "cause"),
    [
        (lambda s: 1 / s, 0, "diverges"),
        (lambda s: 1, 0, "diverges"),
        (lambda s: np.sqrt(s - 1) / s, 0, "not finite"),
        (lambda s: (2 + np.sin(s)) / np.sqrt(s), 0, "oscillates"),
        (lambda s: 1j / (1 + s), 0, "real"),
        (lambda s: 1 / s, -1, "start"),
    ],
)
def test_bad_densities_name_their_cause(density, start, cause):
    with pytest.raises(ValueError, match=cause):
        fn.stieltjes(density, start=start)


@pytest.mark.parametrize(
    "arguments", [(0, 1, 2), (2.5, 1, 2), (4, 0, 2), (4, 3, 2), (4, 1, np.inf)]
)
def test_bad_rules_are_refused(arguments):
    with pytest.raises(ValueError, match=r"nodes|lo"):
        fn.invsqrt.integral.rule(*arguments)
