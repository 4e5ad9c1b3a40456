"""Digits that are lost at a tiny eigenvalue beside a branch point are counted in the error."""

from functools import partial

import numpy as np
import pytest
import scipy.sparse
from scipy.sparse.linalg import aslinearoperator

import stencilfun as sf
from stencilfun import functions as F
from tests.support.checks import assert_right_or_warned_truly
from tests.support.matrices import path_laplacian
from tests.support.references import hermitian_function
from tests.support.vectors import random_vector


@pytest.mark.parametrize("method", [sf.Arnoldi(), sf.Restarted(), sf.Quadrature()], ids=repr)
@pytest.mark.parametrize("form", [scipy.sparse.csr_array, aslinearoperator])
@pytest.mark.parametrize("link", [0, 0.1])
@pytest.mark.parametrize(("n", "tiny"), [(3, 1e-17), (3, 1e-15), (600, 1e-17)])
def test_a_tiny_eigenvalue_beside_a_branch_point(n, tiny, link, form, method):
    z = np.r_[tiny, np.linspace(0.5, 1, n - 1)]
    A, exact = scipy.sparse.diags_array(z).tolil(), z**0.1
    A[1, 2] = link
    exact[1] += link * (exact[1] - exact[2]) / (z[1] - z[2])
    call = partial(sf.funmv, F.power(0.1), form(A.tocsr()), np.ones(n))
    assert_right_or_warned_truly(partial(call, method=method), exact)


@pytest.mark.slow
@pytest.mark.parametrize("method", [None, sf.RationalKrylov("direct")], ids=repr)
@pytest.mark.parametrize("tiny", [1e-17, 1e-15, 1e-13])
def test_shifted_solves_count_the_digits_that_such_an_eigenvalue_loses(tiny, method):
    A = scipy.sparse.block_diag(
        [[[tiny]], scipy.sparse.eye_array(599) - path_laplacian(599) / 8], "csr"
    )
    exact = np.r_[
        tiny**0.1, hermitian_function(F.power(0.1), A[1:, 1:].toarray(), random_vector(599, seed=2))
    ]
    call = partial(sf.funmv, F.power(0.1), A, np.r_[1, random_vector(599, seed=2)], method=method)
    assert_right_or_warned_truly(call, exact)
