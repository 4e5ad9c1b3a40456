"""Stacks of vectors, and block operators on them, against dense matrices."""

import numpy as np
import pytest
import scipy.linalg

import stencilfun as sf
from stencilfun.core import as_operator
from stencilfun.core.block_operator import BlockOperator, DenseCoupling, FieldTable
from stencilfun.core.communicator import SINGLE_PROCESS
from stencilfun.core.native.engine import NativeEngine
from stencilfun.core.stacked import SlabThreadsEngine, StackedEngine
from stencilfun.operators import Grid, Laplacian
from tests.support.checks import relative_error
from tests.support.vectors import random_vector

SCALES = np.array([1.0, 2.0**-6])


def two_operators(size, dtype):
    L = Laplacian(Grid(size))
    return [L.shift(-1), (0.5 + 0.25j if dtype is complex else 0.5) * L]


def field_table(size, dtype):
    values = random_vector((2, 2, size), dtype, 1)
    return FieldTable(values, SINGLE_PROCESS, lambda: np.empty((2, size), dtype))


def matrices_of(operators):
    return [A.tosparse().toarray() for A in operators]


@pytest.mark.parametrize("kind", [NativeEngine, SlabThreadsEngine])
@pytest.mark.parametrize("dtype", [float, complex])
def test_a_stack_has_the_inner_products_of_its_rows(kind, dtype):
    x, y = random_vector((2, 3, 2**17 + 5), dtype, 0)
    engine = StackedEngine(kind(x.shape[1], x.dtype), 3)
    expected = 2 * y - 3 * x
    by_row = engine.update_by_row(y, 2, [x], [-3], [x, y])
    assert relative_error(y, expected) < 1e-15
    products = np.stack([np.vecdot(x, y), np.vecdot(y, y)], axis=1)
    assert relative_error(np.array(by_row), products) < 1e-13
    assert engine.inner([x], y)[0] == pytest.approx(np.vdot(x, y), rel=1e-13)
    assert engine.norm(y) == pytest.approx(np.linalg.norm(y), rel=1e-13)


@pytest.mark.parametrize("size", [5, 70])
@pytest.mark.parametrize("dtype", [float, complex])
def test_all_forms_of_a_table_of_fields_agree(size, dtype):
    operators, fields = two_operators(size, dtype), field_table(size, dtype)
    J = BlockOperator(operators, fields, SCALES, np.dtype(dtype))
    S = np.repeat(SCALES, size)
    C = np.block([[np.diag(field) for field in row] for row in fields.values])
    matrix = (scipy.linalg.block_diag(*matrices_of(operators)) + C) * S / S[:, None]
    assert relative_error(J.todense(matrices_of(operators)), matrix) < 1e-15
    assert relative_error(J.tosparse().toarray(), matrix) < 1e-15

    x = random_vector(2 * size, dtype, 2)
    assert J.products(x.dtype) is not None
    assert relative_error(J @ x, matrix @ x) < 1e-14
    exact = scipy.linalg.expm(0.1 * matrix) @ x
    assert relative_error(sf.expmv(J, x, 0.1, rtol=1e-10).value, exact) < 1e-10

    region = J.facts.region
    real_parts = np.linalg.eigvalsh((matrix + matrix.conj().T) / 2)
    imaginary_parts = np.linalg.eigvalsh((matrix - matrix.conj().T) / 2j)
    assert region.left <= real_parts[0] <= real_parts[-1] <= region.right
    assert region.bottom <= imaginary_parts[0] <= imaginary_parts[-1] <= region.top


@pytest.mark.parametrize("holds_matrix", [False, True])
def test_a_coupling_without_a_complex_derivative_gives_a_real_operator(holds_matrix):
    operators = two_operators(5, complex)

    def conjugate_swap(v):
        return v[::-1].conj()

    as_matrix = DenseCoupling(np.kron(np.roll(np.eye(10), 5, axis=0), np.diag([1.0, -1.0])))
    coupling = as_matrix if holds_matrix else conjugate_swap
    J = BlockOperator(operators, coupling, SCALES, np.dtype(complex))
    assert (J.dtype, J.shape, J.has_entries) == (float, (20, 20), False)
    x = random_vector((2, 5), complex, 3)
    v = SCALES[:, None] * x
    product = np.array([A @ row for A, row in zip(operators, v, strict=True)]) + conjugate_swap(v)
    expected = (product / SCALES[:, None]).view(float).ravel()
    flat = x.view(float).ravel()
    assert relative_error(J @ flat, expected) < 1e-14
    assert relative_error(J.todense(matrices_of(operators)) @ flat, expected) < 1e-14


def test_entries_outside_a_mask_are_not_read():
    mask = np.array([True, True, False, True, True])
    operators = [Laplacian(Grid(5, mask=mask)).restricted_to_mask(), Laplacian(Grid(5))]
    J = BlockOperator(operators, lambda v: v[::-1].copy(), SCALES, np.dtype(float))
    assert J.inside_points.tolist() == [*mask, *[True] * 5]
    assert not J.apply(np.eye(10)[2]).any()
    assert not J.todense(matrices_of(operators))[:, 2].any()


def test_only_stencils_and_matrices_offer_their_entries():
    """Assembling any other operator would take a product for each column."""
    L, fields, dtype = Laplacian(Grid(5)), field_table(5, float), np.dtype(float)
    assert BlockOperator([L, as_operator(np.eye(5))], fields, SCALES, dtype).has_entries
    function = as_operator(lambda x: -x, shape=(5,))
    assert not BlockOperator([L, function], fields, SCALES, dtype).has_entries
