"""The tolerance holds in the 2-norm, even where the cells' volumes span many decades."""

import warnings

import mpmath
import numpy as np
import pytest
import scipy.sparse

import stencilfun as sf
from stencilfun.operators import FiniteElement, Grid, Laplacian
from tests.support.checks import relative_error


def shells(inner, cells, geometry="spherical"):
    edges = np.geomspace(inner, 1, cells + 1)
    return Laplacian(Grid.from_edges([edges], ("neumann", "dirichlet"), geometry=geometry))


def exponential(A, t, b):
    """Return exp(tA)b by Talbot's contour in 40 digits.

    A must be tridiagonal, and all its rows but the last must sum to zero.
    """
    M, n = A.tosparse(), len(b)
    with mpmath.workdps(40):
        below, above = ([mpmath.mpf(x) * t for x in M.diagonal(k)] for k in (-1, 1))
        diagonal = [-sum(pair) for pair in zip([0, *below], [*above, 0], strict=True)]
        diagonal[-1], total = mpmath.mpf(M[-1, -1]) * t, np.zeros(n, object)
        for angle in (mpmath.pi * (k + 0.5) / 16 for k in range(16)):
            cot = mpmath.cot(0.6407 * angle)
            z = 32 * (0.5017 * angle * cot - 0.6122 + 0.2645j * angle)
            slope = 0.5017 * (cot - 0.6407 * angle * (1 + cot**2)) + 0.2645j
            pivots, y = [z - d for d in diagonal], list(b)
            for i in range(1, n):
                pivots[i] -= below[i - 1] * above[i - 1] / pivots[i - 1]
                y[i] += below[i - 1] * y[i - 1] / pivots[i - 1]
            for i in reversed(range(n)):
                y[i] = (y[i] + (above[i] * y[i + 1] if i < n - 1 else 0)) / pivots[i]
            total += np.array(y) * (2 * mpmath.exp(z) * slope)
        return np.array([float(entry.imag) for entry in total])


@pytest.mark.parametrize(
    ("inner", "geometry", "t"),
    [(1e-5, "spherical", 0.05), (1e-4, "spherical", 1e-6), (1e-5, "cylindrical", 0.01)],
)
def test_graded_shells_meet_the_tolerance_without_a_warning(inner, geometry, t):
    A = shells(inner, 100, geometry)
    b = 1 - A.grid.coordinates[0] ** 2
    assert relative_error(sf.expmv(A, b, t).value, exponential(A, t, b)) <= 1e-8


def test_lumped_finite_elements_on_such_shells():
    A = shells(1e-5, 30)
    volumes, b = A.grid.volumes.ravel(), 1 - A.grid.coordinates[0] ** 2
    K = -scipy.sparse.diags_array(volumes) @ A.tosparse()
    value = sf.expmv(-FiniteElement((K + K.T) / 2, volumes), b, 1e-7, rtol=1e-7).value
    assert relative_error(value, exponential(A, 1e-7, b)) <= 1e-7


@pytest.mark.parametrize("seed", range(10))
def test_an_error_that_hides_in_the_lightest_cells_is_found(seed):
    """Data that is rough only in those cells has little weight, so a Krylov method may miss it."""
    rng = np.random.default_rng(seed)
    inner, rtol = 10 ** rng.uniform(-6, -5), 10.0 ** -rng.integers(5, 11)
    A, t = shells(inner, 40), [inner**2, 1e-4][seed % 2]
    b = 1 + (A.grid.coordinates[0] < 30 * inner) * rng.standard_normal(40)
    method = sf.RationalKrylov() if seed < 7 else sf.Restarted()
    with warnings.catch_warnings(record=True, action="always") as caught:
        result = sf.expmv(A, b, t, rtol=rtol, method=method)
    exact = exponential(A, t, b)
    allowed = 2 * result.error if caught else rtol * np.linalg.norm(exact)
    assert np.linalg.norm(result.value - exact) <= allowed
