"""A user's `Kernel` runs compiled, and its mistakes are reported."""

import pickle
import types

import numba
import numpy as np
import pytest
import scipy.linalg
from numba.extending import register_jitable

import stencilfun as sf
from stencilfun.core.native.engine import HostEngine
from stencilfun.operators import Kernel
from tests.support.checks import close


def ring(x, i, potential, hop):
    return hop * (x[i - 1] + x[(i + 1) % len(x)]) - potential[i] * x[i]


def test_kernel_runs_compiled():
    potential, b = np.linspace(2, 3, 12), np.random.default_rng(0).standard_normal((3, 4))
    dense = 0.5 * (np.roll(np.eye(12), 1, 0) + np.roll(np.eye(12), -1, 0)) - np.diag(potential)
    A = Kernel(ring, (3, 4), potential, 0.5)
    declared = Kernel(numba.njit(ring), 12, potential, 0.5, hermitian=True, spectrum=(-4, -1))
    potential[:] = 0  # the operators keep their own copies
    assert not isinstance(A.engine(A.dtype), HostEngine)
    assert close(A.tosparse().toarray(), dense)
    assert close(pickle.loads(pickle.dumps(declared)).H @ b.ravel(), dense @ b.ravel())
    values, vectors = np.linalg.eigh(dense)
    for operator, t in [(A, 2), (declared, 2), (A, 2j)]:
        exact = vectors @ (np.exp(t * values) * (vectors.T @ b.ravel()))
        value = sf.expmv(operator, b.reshape(operator.vector_shape), t).value
        assert close(value.ravel(), exact, 1e-8)
    with pytest.raises(ValueError, match="spectrum"):
        sf.expmv(sf.as_operator(A, spectrum=(-2, -1)), b, 5)


def test_kernel_finds_its_number_type():
    def turn(x, i):
        return 1j * x[i]

    product = Kernel(turn, 3) @ np.ones(3, np.float32)
    assert product.dtype == np.complex64 and (product == 1j).all()
    with pytest.raises(ValueError, match="complex"):
        Kernel(turn, 3, dtype=float)


def test_exception_in_a_later_product_is_reported():
    def fussy(x, i):
        if abs(x[i]) > 5:
            raise ArithmeticError("too large")
        return x[i]

    A = Kernel(fussy, 3, spectrum=(0, 2))
    with pytest.raises(ValueError, match="ArithmeticError in row 1: too large"):
        A @ np.array([1.0, 9.0, 1.0])


def overwrite(x, i):
    x[i] = 0.0
    return x[i]


@pytest.mark.parametrize(
    ("row", "error", "message"),
    [
        (lambda x, i: x[i + 1], ValueError, "IndexError in row 4"),
        (lambda x, i: x[i] + 1, ValueError, "not linear"),
        (lambda x, i: x[i] / i, ValueError, "infinity in row 0"),
        (lambda x, i: x, TypeError, "must return the number"),
        (lambda x, i: scipy.linalg.norm(x), TypeError, "cannot compile"),
        (lambda x, i, missing: x[i], TypeError, "missing"),
        (overwrite, TypeError, "read-only"),
        (np.eye(5), TypeError, "function"),
    ],
)
def test_bad_kernel(row, error, message):
    with pytest.raises(error, match=message):
        Kernel(row, 5)


@numba.njit
def entry(k, i):
    return k[i]


@register_jitable
def registered(k, i):
    return entry(k, i)


@numba.njit
def recursive(k, i, depth):
    return k[i] if depth == 0 else recursive(k, i, depth - 1)


helpers = types.ModuleType("helpers")
helpers.entry = entry


@pytest.mark.slow
@pytest.mark.parametrize(
    "row",
    [
        lambda x, i, k: entry(k, i + 1) * x[i],
        lambda x, i, k: registered(k, i + 1) * x[i],
        lambda x, i, k: helpers.entry(k, i + 1) * x[i],
        lambda x, i, k: recursive(k, i + 1, 2) * x[i],
    ],
    ids=["global", "registered", "in a module", "recursive"],
)
def test_a_kernels_helper_that_reads_out_of_range(row):
    with pytest.raises(ValueError, match="IndexError in row 8"):
        Kernel(row, 9, np.ones(9))
    assert np.array_equal(Kernel(row, 9, np.arange(10.0)) @ np.ones(9), np.arange(1, 10))


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore::numba.NumbaExperimentalFeatureWarning")
def test_a_helper_in_a_tuple_is_checked_too():
    helpers = (numba.njit(lambda k, i: k[i + 1]),)
    with pytest.raises(ValueError, match="out of bounds"):
        Kernel(lambda x, i, k: helpers[0](k, i) * x[i], 10, np.ones(10))
    shifted = Kernel(lambda x, i, k: helpers[0](k, i) * x[i], 10, np.arange(11.0))
    assert np.array_equal(shifted @ np.ones(10), np.arange(1, 11))
