"""The one counter of a call's products."""

import numpy as np
import pytest
from scipy.sparse.linalg import LinearOperator

import stencilfun as sf
from stencilfun.core.work import Work
from stencilfun.operators import Grid, Laplacian
from tests.support.vectors import random_vector


def test_limits_nest_and_are_lifted_again():
    work = Work(100)
    work.matvecs = 30
    with work.limit(20.9):
        with work.limit(50):
            assert work.remaining == 20
        with pytest.raises(KeyError), work.limit(5):
            work.matvecs += 4
            assert work.remaining == 1
            raise KeyError
        assert work.remaining == 16
    assert work.remaining == 66


def chain(n=600):
    rates = np.random.default_rng(0).random((n, n)) * (
        np.random.default_rng(1).random((n, n)) < 0.02
    )
    return np.diag(rates.sum(axis=0)) - rates


@pytest.mark.parametrize(
    ("f", "make", "options"),
    [
        (sf.functions.sqrt, lambda: -Laplacian(Grid(600, bc="neumann")).tosparse(), {}),
        (sf.functions.inverse, chain, {"project": True}),
        (
            sf.functions.sign,
            lambda: np.diag(np.r_[-30:-1:300j, 1:20:300j]),
            {"method": sf.Restarted(20)},
        ),
        (sf.functions.exp, lambda: 1e-60 * Laplacian(Grid(600)).tosparse(), {"t": 1e60}),
    ],
    ids=["deflated", "stationary", "squared", "rescaled"],
)
def test_every_product_of_a_transformed_problem_is_counted_once(f, make, options):
    matrix, calls = make(), []
    A = LinearOperator(matrix.shape, lambda x: calls.append(1) or matrix @ x, dtype=float)
    assert sf.funmv(f, A, random_vector(600), **options).matvecs == len(calls)
