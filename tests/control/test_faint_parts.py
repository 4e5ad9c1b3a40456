"""A tiny part of b that f magnifies is either resolved or warned of."""

import numpy as np
import pytest
import scipy.sparse
from scipy.sparse.linalg import aslinearoperator

import stencilfun as sf
from tests.support.checks import assert_right_or_warned_truly, relative_error
from tests.support.matrices import path_laplacian
from tests.support.methods import LANCZOS_METHODS
from tests.support.references import hermitian_function
from tests.support.vectors import random_vector


@pytest.mark.parametrize("method", [None, *LANCZOS_METHODS], ids=repr)
@pytest.mark.parametrize("form", [scipy.sparse.csr_array, aslinearoperator])
@pytest.mark.parametrize(
    ("share", "shift", "turn"), [(1e-17, 0, 1), (1e-20, 160, 1), (1e-18, 0, 1j)]
)
def test_a_faint_part_of_b_that_is_all_of_the_answer(method, form, share, shift, turn):
    z, b = shift - np.r_[np.linspace(0, 1, 1999), 100], np.r_[share, np.zeros(1998), 1]
    if turn != 1:
        z, method = z * (1 + 0.3 * turn), method and sf.Restarted()
    A = form(scipy.sparse.diags_array(z))
    assert_right_or_warned_truly(lambda: sf.expmv(A, b, 0.5, method=method), np.exp(z / 2) * b)


def test_a_faint_link_to_a_slow_state():
    A = np.array([[-100, 0], [1e-17, -1]])
    exact = [np.exp(-100), 1e-17 * (np.exp(-1) - np.exp(-100)) / 99]
    assert_right_or_warned_truly(lambda: sf.expmv(A, [1, 0]), exact)


def test_a_far_clique_that_outgrows_a_point_source():
    W = scipy.sparse.lil_array(path_laplacian(700) + 2 * scipy.sparse.eye_array(700))
    W[:100, :100] = 1
    exact = term = b = np.eye(1, 700, 115)[0]
    for k in range(1, 300):
        exact = exact + (term := W @ term / k)
    assert exact[0] > 1e6
    assert_right_or_warned_truly(lambda: sf.expmv(W, b, method=sf.TwoPassLanczos()), exact)


@pytest.mark.parametrize("method", [None, sf.TwoPassLanczos()], ids=repr)
def test_a_part_of_a_graph_that_b_never_reaches_causes_no_warning(method):
    W = scipy.sparse.block_diag([np.ones((100, 100)), path_laplacian(500)], "csr")
    b = np.r_[np.zeros(100), random_vector(500, seed=2)]
    exact = np.r_[np.zeros(100), hermitian_function(np.exp, path_laplacian(500).toarray(), b[100:])]
    assert relative_error(sf.expmv(W, b, method=method).value, exact) <= 1e-8
