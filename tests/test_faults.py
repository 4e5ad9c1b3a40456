"""Kinds of input on which other libraries have failed, for every method that accepts them."""

import math

import numpy as np
import pytest
import scipy.sparse
from assembly import hermitian_function, relative_error

import stencilfun as sf
from stencilfun.method import Unsuitable
from stencilfun.operators import GraphLaplacian, Grid, Laplacian, Stencil

F = sf.functions
Y3 = [0.215060185906, 0.185179115396, 0.079724902669]
METHODS = [
    None, sf.Chebyshev(), sf.Chebyshev(summation="clenshaw"), sf.Taylor(), sf.Leja(), sf.Faber(),
    sf.Separable(), sf.Arnoldi(), sf.TwoPassLanczos(), sf.CompressedLanczos(), sf.MultiShift(),
    sf.RationalKrylov(), sf.Restarted(), sf.Quadrature(), sf.TimeStepping(), sf.ResidualTime(),
]  # fmt: skip


def line(n, bc="dirichlet"):
    return Laplacian(Grid(n, bc=bc))


def unit(n, i=0):
    return np.eye(1, n, i)[0]


@pytest.fixture(params=METHODS, ids=lambda method: type(method).__name__)
def method(request):
    return request.param


SYMMETRIC = (sf.TwoPassLanczos, sf.CompressedLanczos, sf.MultiShift)


def declined_by(*kinds, **cases):
    """The methods that must decline a test, where its parameters have the values in `cases`."""
    return pytest.mark.declined_by(kinds=kinds, cases=cases)


@pytest.fixture
def solve(method, request):
    """An entry point with the method under test, which may decline only where that is marked."""
    parameters = request.node.callspec.params
    for mark in request.node.iter_markers("declined_by"):
        applies = all(parameters[name] == value for name, value in mark.kwargs["cases"].items())
        if applies and isinstance(method, mark.kwargs["kinds"]):
            request.applymarker(pytest.mark.xfail(raises=Unsuitable, strict=True))
    return lambda entry, *arguments, **options: entry(*arguments, method=method, **options)


def assert_close(result, expected, rtol=1e-8):
    assert np.shape(expected) in ((), result.value.shape)
    expected = np.broadcast_to(expected, result.value.shape)
    assert relative_error(result.value, expected) <= rtol + 2e-11  # twelve digits are given


@pytest.mark.parametrize("scale", [1, 1e-150, 1e150])
@declined_by(sf.Separable)
def test_breakdown_at_the_first_step(solve, scale):
    result = solve(sf.expmv, -2 * scale * np.eye(4), unit(4) * scale, t=1 / scale)
    assert relative_error(result.value / scale, math.exp(-2) * unit(4)) < 1e-8


def test_a_vector_in_the_null_space(solve):
    assert_close(solve(sf.expmv, Laplacian(Grid((5, 4), bc="neumann")), np.ones(20), t=1000), 1)


def test_nothing_to_do(solve):
    assert not solve(sf.expmv, line(3), np.zeros(3)).value.any()
    assert np.array_equal(solve(sf.expmv, line(3), Y3, t=0).value, Y3)


@pytest.mark.parametrize("kind", [sf.Restarted, sf.Quadrature, sf.TimeStepping, sf.ResidualTime])
@pytest.mark.parametrize("m", [3, 4, 50])
def test_a_restart_length_beyond_the_dimension(kind, m):
    assert_close(sf.expmv(line(3), unit(3), method=kind(m)), Y3)


def test_a_constant_source(solve):
    assert_close(solve(sf.phimv, line(2), [np.zeros(2), np.ones(2)]), 0.632120558829)


@pytest.mark.parametrize("opaque", [False, True])
@declined_by(sf.Separable, opaque=True)
def test_stopping_too_early(solve, opaque):
    A, b = 201**2 * line(200), np.random.default_rng(0).standard_normal(200)
    result = solve(sf.expmv, (lambda x: A @ x) if opaque else A, b, t=0.1)
    assert_close(result, hermitian_function(np.exp, 0.1 * A.tosparse().toarray(), b))


def test_stopping_too_late(solve, method):
    A, products = line(256, "periodic"), []
    expected = hermitian_function(np.exp, 50 * A.tosparse().toarray(), unit(256))
    assert expected[0] == pytest.approx(0.039944379299, abs=1e-12)
    for rtol in (1e-2, 1e-6, 1e-12):
        result = solve(sf.expmv, A, unit(256), t=50, rtol=rtol)
        assert relative_error(result.value, expected) <= rtol
        assert solve(sf.expmv, 100 * A, unit(256), t=0.5, rtol=rtol).matvecs == result.matvecs
        products.append(result.matvecs)
    assert products[0] < products[1] < products[2] or isinstance(method, sf.Separable)


@declined_by(sf.MultiShift, sf.RationalKrylov)
def test_failure_is_reported(solve, method):
    A = line(512, "periodic")
    value = solve(sf.expmv, A, unit(512), t=100j).value
    assert value[0] == pytest.approx(-0.007520930468 - 0.013481474567j, abs=1e-8)
    if not isinstance(method, sf.Separable):
        with pytest.raises(sf.ConvergenceError, match="max_matvecs") as caught:
            solve(sf.expmv, A, unit(512), t=100j, max_matvecs=20)
        assert caught.value.result.matvecs <= 20


@declined_by(sf.Separable, sf.RationalKrylov, *SYMMETRIC)
def test_a_rotation_at_close_times(solve):
    t = np.array([60, 60.5])
    result = solve(sf.expmv, [[0, -1], [1, 0]], unit(2), t=t)
    assert_close(result, np.column_stack([np.cos(t), np.sin(t)]))


def test_times_in_any_order(solve, method):
    A = line(64, "periodic")
    result = solve(sf.expmv, A, unit(64), t=(7, 0, 0.3, 1, 0.3))
    first = [0.107615251671, 1, 0.599327203080, 0.308508322554, 0.599327203080]
    assert result.value[:, 0] == pytest.approx(first, abs=1e-8)
    if method != sf.Chebyshev(summation="clenshaw"):  # which sums each output on its own
        assert result.matvecs <= 1.5 * solve(sf.expmv, A, unit(64), t=7).matvecs


@declined_by(sf.MultiShift)
def test_a_complex_time_with_a_real_vector(solve):
    result = solve(sf.expmv, line(2, "neumann"), unit(2), t=1j * math.pi / 4)
    assert_close(result, [(1 - 1j) / 2, (1 + 1j) / 2])


@pytest.mark.parametrize("dtype", [np.int8, bool])
@declined_by(sf.Separable)
def test_small_integer_types(solve, dtype):
    L = GraphLaplacian(scipy.sparse.csr_array((1 - np.eye(200)).astype(dtype)))
    result = solve(sf.expmv, L, unit(200).astype(int), t=-0.01)
    assert_close(result, np.where(unit(200), 0.139658606820, 0.004323323584), 1.01e-8)


def test_output_buffers(solve):
    u = unit(2)
    for _ in range(2):
        result = solve(sf.expmv, line(2, "neumann"), u, t=0.5, out=u, rtol=1e-9)
    assert result.value is u
    assert_close(result, [0.567667641618, 0.432332358382])
    before = u.copy()
    with pytest.raises(ValueError, match="complex"):
        solve(sf.expmv, line(2, "neumann"), u, t=1j, out=u)
    assert np.array_equal(u, before)


@pytest.mark.parametrize("opaque", [False, True])
@declined_by(sf.Chebyshev, *SYMMETRIC)
@declined_by(sf.Separable, opaque=True)
def test_symmetry_is_not_assumed(solve, opaque):
    shift = Stencil(Grid(40, bc="periodic"), {-1: 1, 0: -1})
    A = (lambda x: shift @ x) if opaque else shift
    with pytest.raises(ValueError, match="Hermitian"):
        solve(sf.expmv, sf.as_operator(A, hermitian=True), unit(40), t=3)
    poisson = [math.exp(-3) * 3**k / math.factorial(k) for k in range(40)]
    assert_close(solve(sf.expmv, A, unit(40), t=3), poisson)


@pytest.mark.parametrize("opaque", [False, True])
@declined_by(sf.Separable, opaque=True)
def test_a_false_interval(solve, opaque):
    A, b = -line(4, "neumann"), np.array([1.0, 2, 4, 8])
    declared = sf.as_operator((lambda x: A @ x) if opaque else A, spectrum=(0, 1))
    try:
        result = solve(sf.expmv, declared, b)
    except Unsuitable:
        raise
    except (ValueError, sf.ConvergenceError) as error:
        assert "spectrum" in str(error)
    else:
        assert_close(result, hermitian_function(np.exp, A.tosparse().toarray(), b))


@declined_by(sf.Separable)
def test_overflow_is_named(solve):
    with pytest.raises(sf.ConvergenceError, match="overflow"):
        solve(sf.expmv, 1 - np.eye(800), np.ones(800))


@pytest.mark.parametrize("k", [1, 2, 3, 4])
def test_phi_does_not_cancel(solve, k):
    near_zero = [0.9999995000001667, 0.499999833333375, 0.1666666250000083, 0.04166665833333472]
    result = solve(sf.funmv, F.phi(k), line(1), [1.0], t=0.5e-6, rtol=1e-13)
    assert result.value[0] == pytest.approx(near_zero[k - 1], rel=1e-13)
    for t in (1e-9, 1, 1e3, 1e12):
        assert_close(
            solve(sf.funmv, F.phi(k), line(8, "neumann"), np.ones(8), t), 1 / math.factorial(k)
        )


@pytest.mark.parametrize("assembled", [False, True])
@declined_by(sf.Taylor, sf.TimeStepping, sf.ResidualTime)
@declined_by(sf.Separable, assembled=True)
def test_singular_operators(solve, assembled):
    A = -line(3, "neumann").tosparse() if assembled else -line(3, "neumann")
    result = solve(sf.funmv, F.sqrt, A, unit(3))
    assert result.value.dtype == np.float64
    assert_close(result, [0.788675134595, -0.577350269190, -0.211324865405])
    with pytest.raises(ValueError, match="null space"):
        solve(sf.funmv, F.invsqrt, A, unit(3))
    modes = np.array([3, 0, -3]) / 6 + np.array([1, -2, 1]) / 6 / math.sqrt(3)
    assert_close(solve(sf.funmv, F.invsqrt, A, unit(3), project=True), modes)


@pytest.mark.parametrize("shape", [(127, 61), (127, 261)])
def test_repeatability(solve, threads, shape):
    A, spike = Laplacian(Grid(shape, bc="periodic")), np.zeros(shape)
    spike[40, 30], values = 1, []
    for count in (1, 2, 3):
        threads(count)
        np.random.seed(count)
        values.append(solve(sf.expmv, A, spike, t=2).value)
        assert np.random.random() == np.random.RandomState(count).random()
    assert all(np.array_equal(value, values[0]) for value in values)
    assert values[0].max() == pytest.approx(0.042849795390, abs=2e-9)
    assert values[0].sum() == pytest.approx(1, abs=1e-8 * 0.15 * math.sqrt(spike.size))


@declined_by(sf.Separable)
def test_a_product_and_nothing_else(solve):
    assert_close(solve(sf.expmv, lambda x: np.convolve(x, [1, -2, 1], "same"), unit(3)), Y3)


def test_coinciding_sizes(solve):
    block = np.outer(unit(3), unit(3, 1))
    assert_close(solve(sf.expmv, line(3), block), np.outer(Y3, unit(3, 1)))
    result = solve(sf.expmv, line(3), block, t=[0, 1, 0])
    assert_close(result, [block, np.outer(Y3, unit(3, 1)), block])


@pytest.mark.parametrize(
    ("bc", "expected"),
    [
        ("neumann", 1),
        (["dirichlet", "neumann"], 1 / math.e),
        ("dirichlet", [[0.176568963139, 0.244692552627, 0.176568963139]] * 2),
    ],
)
def test_boundaries(solve, bc, expected):
    assert_close(solve(sf.expmv, Laplacian(Grid((2, 3), bc=bc)), np.ones((2, 3))), expected)


def test_a_boundary_value_that_grows_with_time(solve):
    A = line(3)
    result = solve(sf.phimv, A, [np.zeros(3), np.zeros(3), A.boundary_source((1, 0))])
    assert_close(result, [0.298184842231, 0.072553761668, 0.014351021422])


@declined_by(sf.Separable)
def test_loops_and_isolated_nodes(solve):
    L = GraphLaplacian(scipy.sparse.csr_array([[3, 1, 0], [1, 0, 0], [0, 0, 0]]), "symmetric")
    assert_close(solve(sf.expmv, L, [1, 0, 1], t=-1), [0.857300959372, 0.285398081256, 1])
