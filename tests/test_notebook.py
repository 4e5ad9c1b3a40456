"""What a user sees: results, operators, and errors that say what was meant."""

import functools
import pickle

import networkx
import numpy as np
import pytest

import stencilfun as sf
from stencilfun.operators import Advection, Diagonal, Diffusion, GraphLaplacian, Grid, Laplacian

GRID = Grid((6, 5), bc="neumann")
L, B = Laplacian(GRID), np.arange(30.0).reshape(6, 5)


def test_a_result_shows_its_status_and_error_first():
    first, second, *_ = repr(sf.expmv(L, B, method=sf.Chebyshev(summation="clenshaw"))).splitlines()
    assert first.startswith("Result(status='bound', error=")
    assert first.endswith("method=Chebyshev(summation='clenshaw'),") and "value=array" in second


@pytest.mark.parametrize(
    ("A", "terms"),
    [
        (L, "Laplacian"),
        (-1j * L, "-1j * Laplacian"),
        (0.1 * L - Advection(GRID, [1, 0]) + Diagonal(B), "0.1 * Laplacian - Advection + Diagonal"),
        ((2 * (L + Diagonal(B))).shift(-3), "2 * (Laplacian + Diagonal) - 3 * I"),
        (-(L**2) + 4 * L, "-Laplacian**2 + 4 * Laplacian"),
        (Diagonal(1 + B) @ Diffusion(GRID, 1 + B), "Diagonal @ Diffusion"),
        (Advection(GRID, [1, 0]).H @ L, "(Advection.H) @ Laplacian"),
    ],
)
def test_an_operator_shows_its_terms_and_grid(A, terms):
    assert repr(A).startswith(f"<{terms} on Grid((6, 5), spacing=(1.0, 1.0), bc='neumann')")
    assert repr(pickle.loads(pickle.dumps(A))) == repr(A)


def test_graphs_plans_and_trajectories():
    assert "GraphLaplacian on a graph of 3 nodes and 4 arcs" in repr(
        GraphLaplacian(([0, 1], [1, 2]))
    )
    walk = GraphLaplacian(([0], [1]), "random-walk", directed=True)
    assert repr(-walk.T).startswith("<-GraphLaplacian('random-walk').H on")
    assert repr(sf.plan(np.exp, L, [1, 2])).startswith("<Plan of exp at t = 1, 2 for <Laplacian")
    assert "shape (2, 6, 5)" in repr(sf.pde.integrate(L, None, (0, 1), B))


@pytest.mark.parametrize(
    ("call", "meant"),
    [
        (lambda: sf.expmv(L, B, tol=1e-3), "[ar]tol"),
        (lambda: sf.plan(np.exp, L, max_vector=3), "max_vectors"),
        (lambda: sf.networks.heat_kernel(([0], [1]), [1, 0], normalisation=None), "normalization"),
        (lambda: sf.pde.integrate(L, None, (0, 1), B, tstops=[0.5]), "t_stops"),
        (lambda: sf.pde.integrate(L, None, (0, 1), B, "etdrk5"), "etdrk[24]"),
        (lambda: sf.Restarted(deflation=3), "deflate"),
        (lambda: sf.RationalKrylov("multi-grid"), "multigrid"),
        (lambda: Grid(5, bcs="neumann"), "bc"),
        (lambda: Grid(5, bc="neuman"), "neumann"),
        (lambda: Diffusion(GRID, 1, mean="Harmonic"), "harmonic"),
    ],
)
def test_a_misspelt_option_suggests_the_right_one(call, meant):
    with pytest.raises((TypeError, ValueError), match=f"Did you mean '{meant}'"):
        call()


@pytest.mark.parametrize("t", [1e3, 1e7])
@pytest.mark.parametrize("n", [10, 3000])
def test_overflow_suggests_checking_the_sign(n, t):
    with pytest.raises(sf.ConvergenceError, match="Check the sign"):
        sf.expmv(-Diffusion(Grid(n), np.linspace(1, 2, n)), np.ones(n), t)


@pytest.mark.parametrize("options", [{}, {"dt": 50}, {"alpha": 0.5}])
def test_integrate_says_which_sign_it_takes(options):
    with pytest.raises((sf.ConvergenceError, ValueError), match="takes the negative operator"):
        sf.pde.integrate(-L, lambda t, u: -u, (0, 500), B, **options)


def test_an_operator_made_in_a_loop_keeps_a_short_text():
    A = L
    for _ in range(30):
        A = 0.5 * (A + A)
    assert len(repr(A)) < 400


def test_slips_that_would_else_pass_unnoticed():
    graph = networkx.Graph([(0, 1, {"rate": 2.0})])
    with pytest.warns(UserWarning, match="no edge has the attribute 'Rate'. Did you mean 'rate'"):
        GraphLaplacian(graph, weight="Rate")
    with pytest.raises(TypeError, match="GraphLaplacian"):
        sf.expmv(graph, [1, 0])
    with pytest.warns(UserWarning, match="pass -A"):
        sf.pde.wave(L, B)
    with pytest.raises(TypeError, match=r"0 \* A"):
        sf.pde.integrate([L, 0], None, (0, 1), [B, B])
    with pytest.raises(TypeError, match="all 2 coordinates"):
        L.boundary_source(lambda y: y)
    with pytest.warns(UserWarning, match="taken for one of position"):
        sf.pde.integrate(Laplacian(Grid(5)), None, (0, 1), np.ones(5), boundary=(np.sin, 0))


def test_a_decorator_may_change_what_a_boundary_function_takes():
    radial = functools.wraps(lambda r: r)(lambda x, y: np.hypot(x, y))
    assert np.array_equal(L.boundary_source(radial), L.boundary_source(np.hypot))
    runs = [
        sf.pde.integrate(L, None, (0, 1), B, boundary=f)
        for f in (radial, lambda x, y: np.hypot(x, y))
    ]
    assert np.array_equal(runs[0].u, runs[1].u)
