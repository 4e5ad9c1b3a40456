"""Estimates of traces, counts and densities are compared with known eigenvalues."""

import numpy as np
import pytest
import scipy.sparse

import stencilfun as sf
from stencilfun import spectral
from stencilfun.operators import GraphLaplacian

SIZE = 300
PATH = scipy.sparse.diags_array([-1.0, 2.0, -1.0], offsets=[-1, 0, 1], shape=(SIZE, SIZE))
EIGENVALUES = 2 - 2 * np.cos(np.pi * np.arange(1, SIZE + 1) / (SIZE + 1))


def smoothed(eigenvalues, points, width):
    bumps = np.exp(-((np.subtract.outer(points, eigenvalues) / width) ** 2) / 2)
    return bumps.mean(axis=1) / (width * np.sqrt(2 * np.pi))


def with_gap():
    Q = np.linalg.qr(np.random.default_rng(0).standard_normal((20, 20)))[0]
    return (Q * np.r_[np.linspace(-3, -1, 8), np.linspace(1, 2, 12)]) @ Q.T, Q[:, 8:]


def test_standard_error_matches_the_scatter():
    exact = np.exp(-EIGENVALUES).sum()
    estimates = [spectral.trace(np.exp, PATH, -1, samples=16, seed=seed) for seed in range(30)]
    scores = np.array([(value - exact) / error for value, error in estimates])
    assert abs(scores.mean()) < 0.7 and 0.6 < scores.std() < 1.6
    assert estimates[3] == spectral.trace(np.exp, PATH, -1, samples=16, seed=3) != estimates[4]


def test_several_traces_are_exact_with_enough_samples():
    A, _ = with_gap()
    arguments = np.outer([1, 2j], np.linalg.eigvalsh(A))
    value, error = spectral.trace([np.exp, np.cos], A, [1, 2j], samples=20)
    assert np.allclose(value, [f(arguments).sum(axis=1) for f in (np.exp, np.cos)], 1e-7, 0)
    assert error.shape == (2, 2) and not error.any()


def test_trace_near_overflow():
    value, error = spectral.trace(np.exp, PATH, 150, samples=16)
    assert abs(value - np.exp(150 * EIGENVALUES).sum()) < 4 * error < 4 * value


@pytest.mark.parametrize(("degree", "tolerance"), [(None, 1e-8), (400, 1e-4)])
def test_projector(degree, tolerance):
    A, basis = with_gap()
    b = np.arange(20.0)
    exact = basis @ (basis.T @ b)
    value = spectral.projector(A, 0, np.inf, degree=degree) @ b
    assert np.linalg.norm(value - exact) <= tolerance * np.linalg.norm(exact)


def test_eigenvalue_count():
    exact = ((EIGENVALUES > 0.5) & (EIGENVALUES < 2.5)).sum()
    value, error = spectral.eigenvalue_count(PATH, 0.5, 2.5, degree=8000)
    assert abs(value - exact) < 4 * error < 12
    value, error = spectral.eigenvalue_count(PATH, 0.5, 2.5, samples=SIZE)
    assert abs(value - exact) < error == pytest.approx(2 * 2.5 * SIZE / 256, rel=0.05)
    assert spectral.eigenvalue_count(with_gap()[0], -5, 0) == pytest.approx((8, 0), abs=1e-3)
    assert spectral.eigenvalue_count(PATH, -2, -1) == (0, 0)


@pytest.mark.parametrize("seed", range(12))
def test_the_error_of_a_count_covers_eigenvalues_on_and_beside_its_edges(seed):
    rng = np.random.default_rng(seed)
    levels = np.r_[0, np.sort(rng.random(3)), 1]
    z, centre = np.repeat(levels, rng.integers(1, 12, 5)), levels[seed % 5]
    below, above = 10 ** rng.uniform(-7, -1, 2) * [rng.choice([0, 1]), 1]
    lo, hi = (centre - below, centre + above) if seed < 8 else (centre + above, 2)
    value, error = spectral.eigenvalue_count(np.diag(z), lo, hi, samples=100)
    assert abs(value - ((lo <= z) & (z <= hi)).sum()) <= error + 1e-3
    assert 0.97 * error <= (abs(z[:, None] - [lo, hi]).min(axis=1) < 0.04).sum() + 0.02


@pytest.mark.parametrize("form", [PATH, sf.as_operator(lambda x: PATH @ x, shape=SIZE)])
def test_density(form):
    points = np.linspace(-1, 5, 25)
    value, error = spectral.density(form, points, width=0.2, samples=24)
    assert (abs(value - smoothed(EIGENVALUES, points, 0.2)) <= 5 * error + 1e-8).all()
    assert error.max() < 0.03


@pytest.mark.parametrize("width", [0.1, 50])
def test_density_is_exact_with_enough_samples(width):
    rng, points = np.random.default_rng(0), np.linspace(-6, 6, 41)
    B = rng.standard_normal((8, 8))
    walk = GraphLaplacian(abs(B + B.T) ** 3, "random-walk")
    for A in (B + B.T + 1j * (B - B.T), walk, 2 * np.eye(8)):
        dense = sf.as_operator(A).tosparse().toarray()
        exact = smoothed(np.linalg.eigvals(dense).real, points, width)
        assert abs(spectral.density(A, points, width=width).value - exact).max() < 1e-8 / width


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda: spectral.trace(np.exp, PATH, samples=1), "samples"),
        (lambda: spectral.trace(np.exp, lambda x: x), "shape="),
        (lambda: spectral.projector(PATH, 2, 1), "lo < hi"),
        (lambda: spectral.projector(PATH, 1, 2, degree=9, method=sf.Chebyshev()), "not both"),
        (lambda: spectral.eigenvalue_count(np.eye(3, k=1), 0, 1), "Hermitian"),
        (lambda: spectral.density(np.eye(3, k=1), [0]), "Hermitian"),
        (lambda: spectral.density(PATH, [np.nan]), "NaN"),
        (lambda: spectral.density(PATH, [0], width=0), "positive"),
        (lambda: spectral.density(PATH, [0], width=1e-12), "too small"),
        (lambda: spectral.density(np.eye(3), [0]), "coincide"),
    ],
)
def test_bad_input(call, message):
    with pytest.raises(ValueError, match=message):
        call()
