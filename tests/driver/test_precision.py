"""Columns that miss the tolerance in single precision are solved again in double."""

import numpy as np
import pytest

import stencilfun as sf
from stencilfun.operators import Grid, Laplacian
from tests.support.checks import relative_error
from tests.support.references import dense, hermitian_function
from tests.support.vectors import random_vector

A, RTOL = Laplacian(Grid(400)), 5e-7
B = random_vector((400, 4)).astype(np.float32)


def exact(b, t):
    return hermitian_function(lambda z: np.exp(t * z), dense(A), b.astype(float))


@pytest.mark.parametrize("b", [B[:, 0], B, B * np.float32([1, 1e20, 1e-20, 0])], ids=np.shape)
def test_each_column_and_time_meets_the_tolerance(b):
    value = sf.expmv(A, b, [20, 0], rtol=RTOL).value
    assert value.dtype == np.float32 and np.array_equal(value[1], b)
    for column, source in zip(value[0].reshape(400, -1).T, b.reshape(400, -1).T, strict=True):
        assert (
            relative_error(column, exact(source, 20)) < RTOL if source.any() else not column.any()
        )


def test_it_takes_no_products_that_later_columns_need():
    with pytest.warns(sf.AccuracyWarning):
        result = sf.expmv(A, B, 20, rtol=RTOL, max_matvecs=200)
    expected = np.transpose([exact(b, 20) for b in B.T])
    assert np.linalg.norm(result.value - expected) <= result.error < 1e-4
