"""The null space of an operator is found and split off, even if only products are known."""

import numpy as np
import pytest
import scipy.linalg
import scipy.sparse
from scipy.sparse.linalg import aslinearoperator

import stencilfun as sf
from stencilfun import functions as F
from stencilfun.operators import Diagonal, Diffusion, Grid
from tests.support.checks import relative_error
from tests.support.matrices import NEUMANN, SPIKE
from tests.support.references import hermitian_function
from tests.support.vectors import random_vector


@pytest.mark.parametrize("hide", [aslinearoperator, lambda A: A.dot])
def test_constants_in_the_null_space_of_a_mere_product(hide):
    ones = np.ones(500)
    assert relative_error(sf.expmv(hide(NEUMANN), ones, t=1e7).value, ones) < 1e-14
    lifted = -NEUMANN.toarray() + 1 / 500
    expected = hermitian_function(F.invsqrt, lifted, SPIKE - 1 / 500)
    found = sf.funmv(F.invsqrt, hide(-NEUMANN), SPIKE, project=True)
    assert relative_error(found.value, expected) < 1e-8
    with pytest.raises(ValueError, match="project=True"):
        sf.funmv(F.invsqrt, hide(-NEUMANN), SPIKE)


@pytest.mark.parametrize("method", [sf.Chebyshev(), sf.RationalKrylov()])
def test_a_stated_spectrum_that_begins_with_the_null_space(method):
    A = sf.as_operator(aslinearoperator(-NEUMANN), spectrum=(0, 8 * 41**2))
    expected = hermitian_function(F.invsqrt, -NEUMANN.toarray() + 1 / 500, SPIKE - 1 / 500)
    found = sf.funmv(F.invsqrt, A, SPIKE, project=True, method=method)
    assert relative_error(found.value, expected) < 1e-8


def test_a_small_eigenvalue_is_not_taken_for_zero():
    shifted = NEUMANN - 1e-9 * scipy.sparse.eye_array(500)
    found = sf.funmv(F.invsqrt, (-shifted).dot, np.ones(500), rtol=1e-2)
    assert found.value == pytest.approx(1e-9**-0.5, rel=1e-2)


def test_a_long_time_is_refused_only_outside_the_null_space():
    found = sf.funmv(F.phi(2), NEUMANN, np.ones(500), t=1e4, method=sf.Taylor())
    assert found.value == pytest.approx(0.5)
    with pytest.raises(sf.ConvergenceError, match="products are needed"):
        sf.funmv(F.phi(2), NEUMANN, SPIKE, t=1e4, method=sf.Taylor())


@pytest.mark.parametrize("method", [None, sf.RationalKrylov("multigrid")])
def test_a_part_that_zero_conductance_cuts_off_from_a_sink(method):
    k, sink, b = np.ones((12, 1)), np.zeros((12, 9)), random_vector((12, 9), seed=2)
    k[5], sink[8:] = 0, 2
    A = Diagonal(sink) - Diffusion(Grid(b.shape, bc="neumann"), k + 0 * b, "harmonic")
    exact = hermitian_function(lambda z: (z > 1e-9) / abs(z + 1e-99) ** 0.5, A @ np.eye(108), b)
    value = sf.funmv(F.invsqrt, A, b, project=True, method=method).value
    assert relative_error(value, exact) <= 1e-8


@pytest.mark.parametrize("seed", range(12))
def test_the_null_space_of_random_cut_media_with_sinks(seed):
    rng = np.random.default_rng(seed)
    shape = tuple(rng.integers(1, 7, 1 + seed % 3) + 3 * (seed % 3 == 0))
    mask = rng.random(shape) < 0.8 if seed % 2 else None
    grid = Grid(shape, bc=list(rng.choice(["neumann", "periodic"], len(shape))), mask=mask)
    k, sink = rng.random(shape) * (rng.random(shape) < 0.6), 1.0 * (rng.random(shape) < 0.1)
    A = Diagonal(sink) - Diffusion(grid, k, "harmonic")
    rows = np.flatnonzero(np.ones(shape) if mask is None else mask)
    expected = scipy.linalg.null_space(A.tosparse().toarray()[np.ix_(rows, rows)])
    null = A.null_space()
    labels = np.zeros(grid.size, int) if null is None or null.labels is None else null.labels
    parts = (labels == np.unique(labels)[:, None]) * (0 if null is None else null.vector)
    found = scipy.linalg.orth(1.0 * parts.T[rows])
    assert np.allclose(found @ found.T, expected @ expected.T)


def test_a_time_of_zero_is_not_blamed_on_the_null_space():
    with pytest.raises(ValueError, match=r"t cannot be zero$"):
        sf.funmv(sf.functions.inverse, np.eye(3), np.ones(3), t=[0, 1], project=True)
