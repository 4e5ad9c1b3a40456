"""Results, operators, plans and trajectories print short and useful descriptions."""

import pickle

import numpy as np
import pytest

import stencilfun as sf
from stencilfun.operators import Advection, Diagonal, Diffusion, GraphLaplacian
from tests.support.matrices import INSULATED, PLATE, RAMP


def test_a_result_shows_its_status_and_error_first():
    first, second, *_ = repr(
        sf.expmv(INSULATED, RAMP, method=sf.Chebyshev(summation="clenshaw"))
    ).splitlines()
    assert first.startswith("Result(status='bound', error=")
    assert first.endswith("method=Chebyshev(summation='clenshaw'),") and "value=array" in second


@pytest.mark.parametrize(
    ("A", "terms"),
    [
        (INSULATED, "Laplacian"),
        (-1j * INSULATED, "-1j * Laplacian"),
        (
            0.1 * INSULATED - Advection(PLATE, [1, 0]) + Diagonal(RAMP),
            "0.1 * Laplacian - Advection + Diagonal",
        ),
        ((2 * (INSULATED + Diagonal(RAMP))).shift(-3), "2 * (Laplacian + Diagonal) - 3 * I"),
        (-(INSULATED**2) + 4 * INSULATED, "-Laplacian**2 + 4 * Laplacian"),
        (Diagonal(1 + RAMP) @ Diffusion(PLATE, 1 + RAMP), "Diagonal @ Diffusion"),
        (Advection(PLATE, [1, 0]).H @ INSULATED, "(Advection.H) @ Laplacian"),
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
    assert repr(sf.plan(np.exp, INSULATED, [1, 2])).startswith(
        "<Plan of exp at t = 1, 2 for <Laplacian"
    )
    assert "shape (2, 6, 5)" in repr(sf.pde.integrate(INSULATED, None, (0, 1), RAMP))


def test_an_operator_made_in_a_loop_keeps_a_short_text():
    A = INSULATED
    for _ in range(30):
        A = 0.5 * (A + A)
    assert len(repr(A)) < 400
