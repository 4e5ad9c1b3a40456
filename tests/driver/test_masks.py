"""Whatever the points outside a mask hold has no effect on the inside."""

import math
import pickle

import numpy as np
import pytest
import scipy.linalg
import scipy.sparse
from scipy.integrate import solve_ivp

import stencilfun as sf
from stencilfun import functions as F
from stencilfun.compat import expm_multiply
from stencilfun.operators import Advection, Diagonal, Diffusion, Grid, Laplacian, Robin, Stencil
from tests.support.checks import relative_error

SHAPE = (22, 20)
X, Y = np.meshgrid(np.linspace(-1, 1, 22), np.linspace(-1, 1, 20), indexing="ij")
INSIDE = X * X + Y * Y < 0.8
B, K = 1 + np.random.default_rng(4).random((2, *SHAPE))
FILLS = pytest.mark.parametrize("fill", [-9999, np.finfo(float).max, np.nan, "masked"])
WALLS = pytest.mark.parametrize("bc", ["dirichlet", "neumann"])


def filled(values, fill):
    if fill == "masked":
        return np.ma.array(np.where(INSIDE, values, 7), mask=~INSIDE)
    return np.where(INSIDE, values, fill)


def operators(bc, fill):
    grid, k = Grid(SHAPE, bc=bc, mask=INSIDE), filled(K, fill)
    L = Laplacian(grid)
    return [
        L,
        Diffusion(grid, k, "harmonic").shift(-0.5),
        L - 2 * Diagonal(k),
        L + Advection(grid, [k, 0.3], "upwind"),
        1j * (Stencil(grid, {(0, 1): k, (1, 0): 0.5}) + Diagonal(k)),
    ]


def block_of(A):
    rows = np.flatnonzero(INSIDE)
    return A.tosparse()[rows][:, rows].toarray()


@pytest.mark.slow
@WALLS
@FILLS
def test_fills_change_no_bit_inside(bc, fill):
    for A, clean in zip(operators(bc, fill), operators(bc, 0), strict=True):
        result, expected = sf.expmv(A, filled(B, fill), 9), sf.expmv(clean, B * INSIDE, 9)
        assert np.array_equal(result.value[INSIDE], expected.value[INSIDE])
        assert (result.error, result.matvecs) == (expected.error, expected.matvecs)
        exact = scipy.linalg.expm(9 * block_of(clean)) @ B[INSIDE]
        assert relative_error(result.value[INSIDE], exact) <= 1e-8


@WALLS
@pytest.mark.parametrize(
    "method", [None, sf.Chebyshev(), sf.Restarted(10), sf.MultiShift(), sf.RationalKrylov()]
)
def test_a_singular_function_sees_only_the_inside(bc, method):
    A = (-Laplacian(Grid(SHAPE, bc=bc, mask=INSIDE))) + Diagonal(filled(K / 50, -3))
    value = sf.funmv(F.invsqrt, A, filled(B, 1e9), method=method).value
    exact = np.linalg.solve(scipy.linalg.sqrtm(block_of(A)), B[INSIDE])
    assert relative_error(value[INSIDE], exact) <= 1e-8 and not value[~INSIDE].any()


def test_outside_each_point_gets_f_of_its_diagonal_entry():
    L, block = Laplacian(Grid(SHAPE, mask=INSIDE)), np.stack([B, K], axis=-1)
    for A, d in ((L, 0 * K), (L.shift(0.3), 0.3 + 0 * K), (2 * (L - Diagonal(K)), -2 * K)):
        assert np.array_equal(A.tosparse().diagonal()[~INSIDE.ravel()], d[~INSIDE])
        values = sf.expmv(A, block, [0, 0.5]).value
        assert np.allclose(values[:, ~INSIDE, 1], [K[~INSIDE], (np.exp(d / 2) * K)[~INSIDE]])
        assert np.allclose((sf.plan(F.exp, A) @ B)[~INSIDE], (np.exp(d) * B)[~INSIDE])
    assert np.allclose(sf.phimv(L, [B, K], 2).value[~INSIDE], (B + 2 * K)[~INSIDE])
    assert not sf.pde.fractional_solve((-L).shift(1), filled(B, np.nan), 0.5).value[~INSIDE].any()


def test_singular_values_and_scipys_interface():
    L = Laplacian(Grid(SHAPE, mask=INSIDE))
    for call in (
        lambda b: sf.generalized_funmv(np.sinh, L, b).value,
        lambda b: expm_multiply(L, b),
    ):
        found, clean = (call(filled(B, fill).ravel()).reshape(SHAPE) for fill in (np.nan, 0))
        assert np.array_equal(found[INSIDE], clean[INSIDE])


@pytest.mark.parametrize("fill", [1e20, np.nan])
def test_singular_values_beside_a_diagonal(fill):
    A = Laplacian(Grid(SHAPE, mask=INSIDE)) - Diagonal(K)
    value = sf.generalized_funmv(np.sinh, A, filled(B, fill).ravel(), 0.3).value.reshape(SHAPE)
    exact = scipy.linalg.sinhm(0.3 * block_of(A)) @ B[INSIDE]
    assert relative_error(value[INSIDE], exact) <= 1e-8
    np.testing.assert_allclose(value[~INSIDE], np.sinh(-0.3 * K[~INSIDE]) * fill)


def test_a_plan_ignores_them_too():
    step = sf.plan(F.exp, Laplacian(Grid(SHAPE, mask=INSIDE)))
    for plan in (step, pickle.loads(pickle.dumps(step))):
        assert np.array_equal((plan @ filled(B, np.nan))[INSIDE], (step @ (B * INSIDE))[INSIDE])


def test_bad_values_inside_are_still_refused():
    grid, bad = Grid(SHAPE, mask=INSIDE), np.where(X > 0, np.nan, K)
    L = Laplacian(grid)
    for call in (
        lambda: Diffusion(grid, bad),
        lambda: L + Diagonal(bad),
        lambda: sf.expmv(Diagonal(bad), B),
        lambda: sf.expmv(L, bad),
        lambda: sf.pde.integrate(L, None, (0, 1), bad),
    ):
        with pytest.raises(ValueError, match="NaN"):
            call()
    with pytest.raises(ValueError, match="masked"):
        sf.expmv(L, np.ma.masked_invalid(bad))


@pytest.mark.slow
@WALLS
def test_traces_counts_and_densities(bc):
    A = (-Laplacian(Grid(SHAPE, bc=bc, mask=INSIDE))).shift(0.2)
    z, count = np.linalg.eigvalsh(block_of(A)), int(INSIDE.sum())
    assert sf.spectral.trace(F.log, A, samples=count).value == pytest.approx(np.log(z).sum())
    assert sf.spectral.trace(np.ones_like, A).value == pytest.approx(count)
    assert sf.spectral.eigenvalue_count(A, -1, 20).value == pytest.approx(count)
    density = np.exp(-(((z - 0.2) / 0.3) ** 2) / 2).mean() / (0.3 * np.sqrt(2 * np.pi))
    assert sf.spectral.density(A, 0.2, width=0.3, samples=count).value == pytest.approx(density)


class TestIntegrate:
    L = Laplacian(Grid(SHAPE, bc="neumann", mask=INSIDE))

    def expected(self, rate):
        M = block_of(self.L)
        return solve_ivp(
            lambda t, u: M @ u + rate[INSIDE] * u * (1 - u), (0, 1), B[INSIDE] / 9, rtol=1e-9
        ).y[:, -1]

    @FILLS
    @pytest.mark.parametrize("method", ["etdrk4", "exprb43"])
    def test_they_stay_as_they_were(self, fill, method):
        seen, u0 = [], filled(B / 9, fill)

        def run(fill):
            return sf.pde.integrate(
                self.L, lambda t, u: filled(K, fill) * u * (1 - u), (0, 1), filled(B / 9, fill),
                method, t_eval=[0, 0.4, 1], callback=lambda t, u: seen.append(u),
            )  # fmt: skip

        clean, found = run(0), run(fill)
        assert np.array_equal(found.u[:, INSIDE], clean.u[:, INSIDE])
        assert relative_error(found.u[-1, INSIDE], self.expected(K)) < 1e-5
        for u in (*found.u, seen[-1]):
            np.testing.assert_equal(u[~INSIDE], np.asarray(u0)[~INSIDE])

    def test_with_a_jacobian_that_reaches_outside(self):
        coupling = scipy.sparse.eye_array(B.size, k=1)
        run = sf.pde.integrate(
            self.L, lambda t, u: coupling @ u.ravel(), (0, 1), filled(B, np.nan), "exprb32",
            jacobian=coupling,
        )  # fmt: skip
        exact = scipy.linalg.expm(block_of(self.L + coupling)) @ B[INSIDE]
        assert relative_error(run.u[-1, INSIDE], exact) < 1e-5

    def test_with_a_diagonal_as_the_jacobian(self):
        run = sf.pde.integrate(
            self.L, lambda t, u: -K * u, (0, 1), B, "exprb32", jacobian=Diagonal(filled(-K, np.nan))
        )
        exact = scipy.linalg.expm(block_of(self.L) - np.diag(K[INSIDE])) @ B[INSIDE]
        assert relative_error(run.u[-1, INSIDE], exact) < 1e-5

    @pytest.mark.parametrize("g", [np.vectorize(math.log), lambda u: np.log(u.min()) + 0 * u])
    def test_a_g_that_cannot_bear_zeros(self, g):
        u = sf.pde.integrate(self.L, lambda t, u: g(u), (0, 1), filled(2 + 0 * B, -9999)).u[-1]
        exact = solve_ivp(lambda t, y: np.log(y), (0, 1), [2.0], rtol=1e-10).y[0, -1]
        assert np.allclose(u, filled(exact + 0 * B, -9999), rtol=1e-5)

    def test_species_with_their_own_masks(self):
        A, u0 = [self.L, 0 * Laplacian(Grid(SHAPE))], [filled(0 * B, "masked"), 0 * B]
        u = sf.pde.integrate(A, lambda t, u: (1, 2), (0, 1), u0).u[-1]
        assert np.allclose(u, [np.where(INSIDE, 1, 7), 2 + 0 * B])

    def test_through_solve_ivp(self):
        y0, rate = filled(B / 9, -9999).ravel(), K.ravel()
        found = solve_ivp(
            lambda t, y: self.L @ y + rate * y * (1 - y), (0, 1), y0, sf.pde.ETDRK4,
            t_eval=[0.3, 1], A=self.L, rtol=1e-6,
        )  # fmt: skip
        assert relative_error(found.y[INSIDE.ravel(), -1], self.expected(K)) < 1e-4
        assert (found.y[~INSIDE.ravel()] == -9999).all()


@pytest.mark.parametrize("fill", [1e20, np.nan, "masked"])
def test_fills_on_a_face(fill):
    inside = X * X + Y * Y < 1.3

    def face(fill):
        if fill == "masked":
            return np.ma.array(K[0], mask=~inside[0])
        return np.where(inside[0], K[0], fill)

    def answer(fill):
        bc = [(Robin(face(fill)), "neumann"), "dirichlet"]
        A = Laplacian(Grid(SHAPE, bc=bc, mask=inside, wall="dirichlet"))
        return sf.phimv(A, [B, A.boundary_source([(face(fill), 0), 0])]).value[inside]

    assert np.array_equal(answer(fill), answer(1.0))
    with pytest.raises(ValueError, match="Robin coefficient on axis 0 contains NaN"):
        Grid(SHAPE, bc=[Robin(face(np.nan)), "dirichlet"])


def test_a_list_of_masked_rows_keeps_its_masks():
    A, b = Laplacian(Grid(SHAPE, mask=INSIDE)), filled(B, "masked")
    assert np.array_equal(sf.expmv(A, list(b)).value[INSIDE], sf.expmv(A, B).value[INSIDE])
    b[11, 10] = np.ma.masked
    with pytest.raises(ValueError, match="masked entries"):
        sf.expmv(A, list(b))
