"""f(H) for small dense H is compared with Parlett's recurrence in high precision."""

from functools import cache

import mpmath as mp
import numpy as np
import pytest
from scipy.linalg import hadamard
from scipy.special import cbrt

from stencilfun import functions as fn
from stencilfun.functions import as_function
from tests.support.scalar_functions import EXACT

rng = np.random.default_rng(1)
N = 16
ROTATION = hadamard(N) / 4  # orthogonal, and exact on the dyadic entries below
UPPER = np.triu(rng.integers(-8, 9, (N, N)), 1) / 16
TRIANGULAR = {
    "jordan": 2 * np.eye(N) + np.eye(N, k=1),
    "close": np.diag(9 + np.arange(N) * 2.0**-36) + np.eye(N, k=1),
    "restarted": np.diag(np.tile([0.25, 1, 3, 7], 4) + np.arange(N) * 2.0**-24) + UPPER,
    "graded": np.diag(2.0 ** np.arange(-10, 6)) @ (np.eye(N) + UPPER),
    "complex": np.diag(np.tile([1 + 2j, 1 - 2j, -1 + 3j, 4], 4)) + UPPER * (1 + 1j),
    "tiny": (np.eye(N) + UPPER) * 2.0**-30,
    "diagonal": np.diag(np.arange(1.0, N + 1)),
}
CASES = {
    **EXACT,
    fn.indicator(0.7, 3.5): lambda z: mp.mpf(0.7 <= z.real <= 3.5),
    fn.stieltjes(lambda s: s**-0.5 / np.pi): lambda z: 1 / mp.sqrt(z),
}


@cache
def parlett(f, name):
    T = [[mp.mpmathify(x) for x in row] for row in TRIANGULAR[name].tolist()]
    with mp.workdps(500):
        for i in range(N):  # equal eigenvalues are parted by far less than rounding
            T[i][i] *= 1 + i * mp.mpf(10) ** -25
        F = [[CASES[f](T[i][i]) if i == j else 0 for j in range(N)] for i in range(N)]
        for j in range(N):
            for i in reversed(range(j)):
                total = mp.fdot((F[i][k], T[k][j]) for k in range(i, j) if T[k][j])
                total -= mp.fdot((T[i][k], F[k][j]) for k in range(i + 1, j + 1) if T[i][k])
                F[i][j] = total / (T[i][i] - T[j][j])
    return np.array(F, complex)


def distance(value, exact):
    return np.linalg.norm(value - exact) / (np.linalg.norm(exact) or 1)


@pytest.mark.slow
@pytest.mark.parametrize("name", TRIANGULAR)
@pytest.mark.parametrize("f", CASES, ids=repr)
def test_named_functions(f, name):
    T, exact = TRIANGULAR[name], parlett(f, name)
    assert distance(f.matrix(T), exact) < 1e-13
    assert distance(f.matrix(T.T), exact.T) < 1e-13
    # Rotation exposes small eigenvalues to errors of the size of the large ones.
    tolerance = 1e-13 + 4e-16 * np.linalg.cond(T)
    H, exact = ROTATION @ T @ ROTATION, ROTATION @ exact @ ROTATION
    assert f.matrix(H).dtype == H.dtype
    assert distance(f.matrix(H), exact) < tolerance
    for v in (1e200 * UPPER[0], 1j * UPPER[:, -2:]):
        size = abs(v).max()
        assert distance(f.apply(H, v) / size, exact @ (v / size)) < tolerance


@pytest.mark.parametrize("name", TRIANGULAR)
@pytest.mark.parametrize("f", [fn.exp, fn.invsqrt, fn.log, fn.sin, fn.inverse], ids=repr)
def test_callables(f, name):
    T, exact, plain = TRIANGULAR[name], parlett(f, name), as_function(lambda z: f(z))
    assert distance(plain.matrix(T), exact) < 1e-12
    value = plain.apply(ROTATION @ T @ ROTATION, ROTATION[-1])
    assert value.dtype == T.dtype
    assert distance(value, ROTATION @ exact[:, -1]) < 1e-12 + 4e-16 * np.linalg.cond(T)


def test_a_long_chain_of_restarts():
    block = np.diag(np.full(10, 2.05)) - 1.1 * np.eye(10, k=-1) - 0.9 * np.eye(10, k=1)
    H, first = np.kron(np.eye(15), block), np.eye(150)[0]
    H[np.arange(10, 150, 10), np.arange(9, 149, 10)] = -1.1
    half = as_function(lambda z: z**-0.5)
    assert distance(half.apply(H, half.apply(H, first)), np.linalg.solve(H, first)) < 1e-12
    assert distance(np.linalg.matrix_power(fn.power(0.25).matrix(H), 4), H) < 1e-13


def test_a_callable_that_vanishes_on_the_spectrum():
    J = np.eye(4, k=1)
    assert distance(as_function(lambda z: np.sin(z)).matrix(J), J - J @ J @ J / 6) < 1e-13
    assert not as_function(lambda z: 0 * z).matrix(J).any()


def test_a_complex_callable_on_a_real_matrix():
    H = TRIANGULAR["jordan"]
    exact = parlett(fn.cos, "jordan") + 1j * parlett(fn.sin, "jordan")
    assert distance(as_function(lambda z: np.exp(1j * z)).matrix(H), exact) < 1e-12


def test_sign_of_a_defective_matrix():
    T = np.diag(np.tile([2.0, -1.0], N // 2)) + UPPER
    S = fn.sign.matrix(T)
    np.testing.assert_allclose(S.diagonal(), np.sign(T.diagonal()), atol=1e-14)
    assert distance(S @ S, np.eye(N)) < 1e-13
    assert distance(S @ T, T @ S) < 1e-13


@pytest.mark.parametrize("f", [fn.sqrt, fn.power(0.75), fn.exp_power(0.75)], ids=repr)
def test_the_tip_of_a_cut_may_be_an_eigenvalue(f):
    for P in (np.array([[0.0, 3.0], [0.0, 1.0]]), np.diag([-1e-17, 1.0])):  # projectors
        assert distance(f.matrix(P), f(0) * np.eye(2) + (f(1) - f(0)) * P) < 1e-15


@pytest.mark.parametrize(
    ("f", "H"),
    [
        (fn.sqrt, [[-1, 1], [0, 2]]),
        (fn.sqrt, [[0, 1], [0, 0]]),
        (fn.log, [[0, 1], [0, 2]]),
        (fn.inverse, [[0, 1], [0, 2]]),
        (fn.invsqrt, [[0, 0], [0, 2]]),
        (fn.exp, [[np.nan, 1], [0, 2]]),
        (fn.phi(1), [[1e300, 1], [0, 2]]),
        (as_function(lambda z: 1 / z), [[0, 1], [0, 2]]),
    ],
)
def test_undefined_values_are_not_finite(f, H):
    assert not np.isfinite(f.matrix(H)).all()


@pytest.mark.parametrize(
    "function",
    [
        np.abs,
        cbrt,
        np.conj,
        lambda z: np.where(z > 2.5, 1.0, 0.0),
        lambda z: np.maximum(z, 2.5),
        lambda z: z * np.abs(z),
        lambda z: z.astype(float),
    ],
)
def test_functions_that_are_not_analytic_need_a_hermitian_matrix(function):
    f = as_function(function)
    H = np.array([[2, 1j], [-1j, 2]])
    np.testing.assert_allclose(np.linalg.eigvalsh(f.matrix(H)), f([1, 3]), atol=1e-14)
    with pytest.raises(ValueError, match="Hermitian"):
        f.matrix([[2.5, 1], [0, 2.5]] if f(0) == 2.5 else [[1, 1], [0, 3]])


def test_wrong_shapes():
    with pytest.raises(ValueError, match="square"):
        fn.exp.matrix(np.ones((2, 3)))
    with pytest.raises(ValueError, match="rows"):
        fn.exp.apply(np.eye(2), np.ones(3))
