"""A mistake in an operator or a call gets a message that names the cause."""

import networkx
import numpy as np
import pytest

import stencilfun as sf
from stencilfun.operators import (
    Diagonal,
    Diffusion,
    DistributedGrid,
    FiniteElement,
    GraphLaplacian,
    Grid,
    Laplacian,
    Robin,
    Stencil,
    TensorDiffusion,
)
from tests.support.matrices import INSULATED, PLATE, RAMP

GRID, FIELD, LINE = Grid((4, 5)), np.ones((4, 5)), [0, 1, 3]
L = Laplacian(GRID)
PATCHY = Grid((2, 3), bc=[Robin([0, 1, 2]), "neumann"])
SLIPS = {
    "axis 1 must increase.*edge 2 is 1": lambda: Grid.from_edges([LINE, [0, 1, 1]]),
    "must increase": lambda: Grid.from_edges([LINE[::-1]]),
    "two or more": lambda: Grid.from_edges([[1.0]]),
    "edges of axis 0 contains NaN": lambda: Grid.from_edges([[0, np.nan]]),
    "geometry must be 'cartesian', ": lambda: Grid.from_edges([LINE], geometry="polar"),
    r"spherical grid has the axes \(r\)": lambda: Grid.from_edges([LINE] * 2, geometry="spherical"),
    "radius cannot be negative": lambda: Grid.from_edges([[-1, 1]], geometry="cylindrical"),
    "cannot be periodic": lambda: Grid.from_edges([LINE], "periodic", geometry="spherical"),
    "use order=2": lambda: Laplacian(Grid.from_edges([LINE]), 4),
    "DistributedGrid is evenly spaced": lambda: DistributedGrid.from_edges([LINE]),
    "capacity must be positive.* 0": lambda: Diffusion(GRID, 1, capacity=np.eye(4, 5)),
    "capacity must be positive.* -2": lambda: Diffusion(GRID, 1, capacity=-2),
    "capacity must be real": lambda: Diffusion(GRID, 1, capacity=1j * FIELD),
    "capacity has shape": lambda: Diffusion(GRID, 1, capacity=FIELD.T),
    "K must be symmetric": lambda: TensorDiffusion(GRID, [[1, 0.5], [0.4 * FIELD, 1]]),
    "semidefinite.*eigenvalue -1": lambda: TensorDiffusion(GRID, [[1, 2], [2, FIELD]]),
    "2 rows of 2": lambda: TensorDiffusion(GRID, FIELD),
    r"K\[0\]\[1\] contains NaN": lambda: TensorDiffusion(GRID, [[1, np.nan], [0, 1]]),
    "K must be real": lambda: TensorDiffusion(GRID, [[1, 1j], [-1j, 1]]),
    "multiply operators on different grids": lambda: L @ Laplacian(Grid((4, 6))),
    "add operators on different grids": lambda: L**2 + Laplacian(Grid((4, 6))),
    "non-negative integer.*funmv": lambda: L**0.5,
    "boundary values for each": lambda: (L @ L + Diagonal(FIELD)).boundary_source(1),
    r"the face has shape \(5,\)": lambda: Grid((4, 5), bc=Robin(np.ones(4))),
    "non-negative": lambda: Robin([1, -1]),
    "not both zero": lambda: Robin([1, 0], [1, 0]),
    "unlike shapes": lambda: Robin([1, 2], [1, 2, 3]),
    "reaches across all of axis 0": lambda: Stencil(PATCHY, {(3, 0): 1}),
    "stiffness matrix is an operator.*tosparse": lambda: FiniteElement(L, np.ones(20)),
    "mass matrix is an operator": lambda: FiniteElement(np.eye(20), Diagonal(np.ones(20))),
    "k must be .* not a function.*coordinates": lambda: Diffusion(GRID, lambda x, y: 1 + x),
    r"k\[0\] must be .* not a function": lambda: Diffusion(GRID, [lambda x, y: x, 1]),
    r"b is a Result.*\.value": lambda: sf.expmv(L, sf.expmv(L, FIELD)),
    "is a Result": lambda: L @ sf.expmv(L, FIELD),
    r"broadcast_to\(..., \(4, 5\)\)": lambda: sf.expmv(L, FIELD[:, :1]),
    "needs TensorDiffusion": lambda: Diffusion(GRID, [[FIELD, 0.5], [0.5, FIELD]]),
    "adjoint.*no boundary": lambda: Diffusion(
        GRID, 1, capacity=FIELD + np.eye(4, 5)
    ).H.boundary_source(1),
    "1000000 times.*max_vectors": lambda: sf.expmv(L, FIELD, np.ones(10**6), max_vectors=10),
    r"pass power\(2\)": lambda: sf.funmv(sf.functions.power, L, FIELD),
    r"Diagonal\(field\) @ A": lambda: FIELD * L,
}


@pytest.mark.parametrize("message", SLIPS)
def test_the_message(message):
    with pytest.raises((TypeError, ValueError), match=message):
        SLIPS[message]()


@pytest.mark.parametrize(
    ("call", "meant"),
    [
        (lambda: sf.expmv(INSULATED, RAMP, tol=1e-3), "[ar]tol"),
        (lambda: sf.plan(np.exp, INSULATED, max_vector=3), "max_vectors"),
        (lambda: sf.networks.heat_kernel(([0], [1]), [1, 0], normalisation=None), "normalization"),
        (lambda: sf.pde.integrate(INSULATED, None, (0, 1), RAMP, tstops=[0.5]), "t_stops"),
        (lambda: sf.pde.integrate(INSULATED, None, (0, 1), RAMP, "etdrk5"), "etdrk[24]"),
        (lambda: sf.Restarted(deflation=3), "deflate"),
        (lambda: sf.RationalKrylov("multi-grid"), "multigrid"),
        (lambda: Grid(5, bcs="neumann"), "bc"),
        (lambda: Grid(5, bc="neuman"), "neumann"),
        (lambda: Diffusion(PLATE, 1, mean="Harmonic"), "harmonic"),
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
        sf.pde.integrate(-INSULATED, lambda t, u: -u, (0, 500), RAMP, **options)


def test_slips_that_would_else_pass_unnoticed():
    graph = networkx.Graph([(0, 1, {"rate": 2.0})])
    with pytest.warns(UserWarning, match="no edge has the attribute 'Rate'. Did you mean 'rate'"):
        GraphLaplacian(graph, weight="Rate")
    with pytest.raises(TypeError, match="GraphLaplacian"):
        sf.expmv(graph, [1, 0])
    with pytest.warns(UserWarning, match="pass -A"):
        sf.pde.wave(INSULATED, RAMP)
    with pytest.raises(TypeError, match=r"0 \* A"):
        sf.pde.integrate([INSULATED, 0], None, (0, 1), [RAMP, RAMP])
    with pytest.raises(TypeError, match="all 2 coordinates"):
        INSULATED.boundary_source(lambda y: y)
    with pytest.warns(UserWarning, match="taken for one of position"):
        sf.pde.integrate(Laplacian(Grid(5)), None, (0, 1), np.ones(5), boundary=(np.sin, 0))
