"""Wherever a number belongs, a NumPy scalar of any width is one, and a quantity is refused."""

import datetime

import networkx as nx
import numpy as np
import pandas as pd
import pint
import pytest
import scipy.linalg
from scipy.integrate import solve_ivp

import stencilfun as sf
from stencilfun import functions as F
from stencilfun import operators as op
from stencilfun.operators import Grid, Laplacian, Robin

UNITS = pint.UnitRegistry()
LINE, SQUARE = Grid(5, spacing=0.7), Grid((3, 2), spacing=0.7)
L = Laplacian(LINE)
M, B = L.tosparse().toarray(), np.arange(1.0, 6)
Z = np.array([0.3, 1.1, 4.7])
PATH = ([0, 1, 2], [1, 2, 3])


def entries(A):
    return A.tosparse().toarray()


def described(grid):
    A = Laplacian(grid)
    return [entries(A), A.boundary_source(1), *grid.coordinates]


def run(g=lambda t, u: np.sin(u), t_span=(0, 0.1), A=M, u0=B, **settings):
    return sf.pde.integrate(A, g, t_span, u0, **{"rtol": 1e-2, **settings}).u


def run_two_species(**settings):
    return run(A=[M, M], u0=[B, B], **settings)


def run_by_scipy(fun=lambda t, y: M @ y, y0=B, **settings):
    return solve_ivp(fun, (0, 0.1), y0, sf.pde.ETDRK2, A=M, **settings).y


def weighted(weight):
    return nx.Graph([(0, 1, {"weight": weight}), (1, 2, {"weight": weight})])


def outcome(result):
    return [result.value, result.error, result.matvecs]


# Each takes any number between 1/2 and 1.
REALS = {
    "t": lambda x: outcome(sf.expmv(M, B, x)),
    "list of t": lambda x: sf.expmv(M, B, [x, x]).value,
    "t of phimv": lambda x: sf.phimv(M, [B, B, B], x).value,
    "t of wave": lambda x: sf.pde.wave(-M, B, B, x).value,
    "t of generalized": lambda x: sf.generalized_funmv(np.sinh, M, B, x).value,
    "t of a column": lambda x: sf.networks.exponential_column(PATH, 0, x).value[1],
    "rtol": lambda x: outcome(sf.expmv(M, B, rtol=x)),
    "atol": lambda x: outcome(sf.expmv(M, 1e9 * B, atol=x, rtol=0)),
    "atol of generalized": lambda x: outcome(sf.generalized_funmv(np.sinh, M, B, atol=x)),
    "spectrum": lambda x: sf.as_operator(-M, spectrum=(x, 9)).facts.spectrum,
    "interval": lambda x: sf.Chebyshev(interval=(x, 9)).interval,
    "factor": lambda x: entries(L * x * x),
    "divisor of a plan": lambda x: (sf.plan(F.exp, M) / x) @ B,
    "factor of a plan": lambda x: (sf.plan(F.exp, M) * x) @ B,
    "divisor": lambda x: entries(L / x),
    "shift": lambda x: entries(L.shift(x)),
    "spacing": lambda x: described(Grid((3, 2), x)),
    "spacings": lambda x: described(Grid((3, 2), [x, x])),
    "extent": lambda x: described(Grid(6, extent=(x, 3))),
    "edges": lambda x: described(Grid.from_edges([[x, 2, 3]], geometry="spherical")),
    "edges of one axis": lambda x: described(Grid.from_edges([x, 2, 3])),
    "Robin": lambda x: described(Grid(5, 0.7, Robin(x, x))),
    "Robin on a face": lambda x: described(Grid((3, 2), 0.7, [Robin([x, 3], x), "neumann"])),
    "k": lambda x: entries(op.Diffusion(LINE, x, "harmonic")),
    "k by axis": lambda x: entries(op.Diffusion(SQUARE, [x, x])),
    "capacity": lambda x: entries(op.Diffusion(LINE, 1, capacity=x)),
    "tensor": lambda x: entries(op.TensorDiffusion(SQUARE, [[2, x], [x, 2]])),
    "velocity": lambda x: entries(op.Advection(SQUARE, (x, x), "upwind")),
    "weight of a stencil": lambda x: entries(0.1 * op.Stencil(LINE, {0: x, 1: x})),
    "Diagonal": lambda x: entries(L + 0.1 * op.Diagonal(x)),
    "boundary value": lambda x: L.boundary_source((x, lambda position: x)),
    "wall value": lambda x: Laplacian(Grid(3, 0.7, mask=[1, 1, 0])).boundary_source(0, x),
    "weight of an edge": lambda x: sf.networks.heat_kernel(weighted(x), {0: 1})[2],
    "signal": lambda x: sf.networks.heat_kernel(PATH, {0: x, 1: 1.0}),
    "beta": lambda x: sf.networks.total_communicability(PATH, x),
    "power": lambda x: F.power(x)(Z),
    "exp_power": lambda x: F.exp_power(x)(Z),
    "mittag_leffler": lambda x: F.mittag_leffler(x, x)(Z),
    "indicator": lambda x: F.indicator(x, 2)(Z),
    "stieltjes": lambda x: F.stieltjes(lambda s: s**-0.5, start=x)(Z),
    "argument of f": lambda x: F.exp(x),
    "value of f": lambda x: sf.funmv(lambda z: x, M, B).value,
    "width": lambda x: sf.spectral.density(M, [-1.0], width=x).value,
    "points": lambda x: sf.spectral.density(M, x, width=1).value,
    "alpha of a solve": lambda x: sf.pde.fractional_solve(-M, B, x).value,
    "alpha of diffusion": lambda x: sf.pde.fractional_diffusion(-M, B, x, x).value,
    "start and stop": lambda x: sf.compat.expm_multiply(M, B, x, 2, 4),
    "t in compat": lambda x: sf.compat.funm_multiply_krylov(scipy.linalg.expm, M, B, t=x),
    "tolerances in compat": lambda x: sf.compat.funm_multiply_krylov(
        scipy.linalg.expm, M, B, rtol=x, atol=x
    ),
    "t_span": lambda x: run(t_span=(x, 1)),
    "t_eval": lambda x: run(t_span=(0, 1), t_eval=[x]),
    "dt": lambda x: run(t_span=(0, 2), dt=x),
    "first_step": lambda x: run(t_span=(0, 1), first_step=x),
    "max_step": lambda x: run(t_span=(0, 1), max_step=x),
    "rtol of a run": lambda x: run(rtol=x),
    "atol of a run": lambda x: run(atol=x),
    "atol by species": lambda x: run_two_species(atol=[x, x]),
    "alpha of a run": lambda x: run(alpha=x),
    "value of g": lambda x: run(lambda t, u: x),
    "value of g by species": lambda x: run_two_species(g=lambda t, u: [x, x]),
    "jacobian": lambda x: run(method="exprb32", dt=0.1, jacobian=x),
    "moving boundary": lambda x: run(A=L, dt=0.1, boundary=lambda t: x),
    "field of pointwise": lambda x: sf.pde.pointwise(squared, x)(0, B),
    "time of pointwise": lambda x: sf.pde.pointwise(squared, 1.0)(x, B),
    "argument of a kernel": lambda x: op.Kernel(scaled, 5, x) @ B,
    "tolerances of solve_ivp": lambda x: run_by_scipy(rtol=x, atol=x),
}
# Each takes any whole number from 100 to 127, where 8 bits soon overflow.
COUNTS = {
    "shape": lambda n: Grid((n, n)).size,
    "length": lambda n: described(Grid(n)),
    "shape of a callable": lambda n: sf.as_operator(np.negative, shape=(n, n)).shape,
    "size of a graph": lambda n: entries(op.Adjacency(PATH, size=n)),
    "whole Robin": lambda n: described(Grid(3, 0.7, Robin(n, n))),
    "whole k": lambda n: entries(op.Diffusion(SQUARE, [n, n])),
    "whole factor": lambda n: entries(L * n * n),
    "phi": lambda n: F.phi(n)(Z),
    "max_matvecs": lambda n: outcome(sf.expmv(M, np.eye(5), max_matvecs=n)),
    "max_vectors": lambda n: outcome(sf.expmv(M, B, max_vectors=n)),
    "max_vectors of a run": lambda n: run(max_vectors=n),
    "degree": lambda n: outcome(sf.expmv(M, B, method=sf.Chebyshev(n))),
    "degree of a projector": lambda n: sf.spectral.projector(M, -3, 0, degree=n) @ B,
    "samples": lambda n: sf.spectral.trace(F.exp, Laplacian(Grid(130)), samples=n),
    "num": lambda n: sf.compat.expm_multiply(M, B, 0, 1, n),
    "deflate": lambda n: 2 * sf.Restarted(200, deflate=n).deflate,
    "window": lambda n: 2 * sf.TimeStepping(window=n).window,
    **{
        f"m of {method.__name__}": lambda n, method=method: 2 * method(m=n).m
        for method in (
            sf.Arnoldi, sf.CompressedLanczos, sf.Quadrature, sf.RationalKrylov, sf.ResidualTime,
            sf.Restarted, sf.TimeStepping,
        )
    },
}  # fmt: skip
# Each takes the number 2.
ORDERS = {
    "order": lambda n: entries(Laplacian(LINE, n)),
    "exponent": lambda n: entries(L**n),
}
# Each takes a vector of five entries.
VECTORS = {
    "b": lambda v: sf.expmv(M, v),
    "b of phimv": lambda v: sf.phimv(M, [B, v]),
    "b of a plan": lambda v: sf.plan(F.exp, M) @ v,
    "product": lambda v: L @ v,
    "rows of A": lambda v: sf.expmv([v] * 5, B),
    "value of a callable": lambda v: sf.expmv(lambda x: v, B),
    "times": lambda v: sf.expmv(M, B, v),
    "t_span": lambda v: run(t_span=v[:2]),
    "t_eval": lambda v: run(t_span=(0, 9), t_eval=v),
    "t_stops": lambda v: run(t_stops=v),
    "u0": lambda v: run(u0=v),
    "value of g": lambda v: run(lambda t, u: v),
    "y0": lambda v: run_by_scipy(y0=v),
    "value of fun": lambda v: run_by_scipy(lambda t, y: v),
    "extent": lambda v: Grid(5, extent=v[:2]),
    "edges": lambda v: Grid.from_edges(v),
    "Robin": lambda v: Robin(v),
    "k": lambda v: op.Diffusion(LINE, v),
    "k by axis": lambda v: op.Diffusion(SQUARE, v[:2]),
    "mass": lambda v: op.FiniteElement(M, v),
    "weights": lambda v: op.Adjacency((*PATH, v[:3])),
    "spectrum": lambda v: sf.as_operator(-M, spectrum=v[:2]),
}


def squared(t, u, field):
    return field * field * u + t


def scaled(x, i, factor):
    return factor * factor * x[i]


def assert_same(found, expected):
    if isinstance(expected, list | tuple):
        for pair in zip(found, expected, strict=True):
            assert_same(*pair)
    else:
        np.testing.assert_array_equal(found, expected, strict=True)


@pytest.mark.slow
@pytest.mark.parametrize("name", REALS)
def test_a_float_of_any_width_is_just_a_number(name):
    call, rng = REALS[name], np.random.default_rng(list(name.encode()))
    x = float(np.float16(rng.uniform(0.5, 0.99)))
    expected = call(x)
    for scalar in (np.float16(x), np.float32(x), np.longdouble(x), np.array(x, np.float16)):
        assert_same(call(scalar), expected)


@pytest.mark.parametrize("name", [*COUNTS, *ORDERS])
def test_an_integer_of_any_width_is_just_a_number(name):
    call, rng = (COUNTS | ORDERS)[name], np.random.default_rng(list(name.encode()))
    n = 2 if name in ORDERS else int(rng.integers(100, 128))
    expected = call(n)
    for scalar in (np.int8(n), np.uint8(n), np.uint64(n), np.array(n, np.int8)):
        assert_same(call(scalar), expected)


@pytest.mark.parametrize("name", ["t", "factor", "shift", "Robin", "k by axis", "power", "dt"])
def test_numpys_true_is_one(name):
    assert_same(REALS[name](np.True_), REALS[name](1))


def test_a_narrow_offset_does_not_wrap_round():
    with pytest.raises(ValueError, match="reaches beyond"):
        op.Stencil(LINE, {np.int8(-128): 1.0})


@pytest.mark.parametrize("name", [*REALS, *COUNTS, *ORDERS])
def test_a_number_with_units_is_refused(name):
    for quantity in (2 * UNITS.minute, np.timedelta64(2, "ns"), datetime.timedelta(2)):
        with pytest.raises(TypeError, match="has units"):
            (REALS | COUNTS | ORDERS)[name](quantity)


@pytest.mark.parametrize("name", VECTORS)
def test_an_array_with_units_is_refused(name):
    forms = [
        B * UNITS.kelvin,
        (1.0, 2 * UNITS.percent, 3.0, 4.0, 5.0),
        B.astype("m8[ns]"),
        list(B.astype(int).astype("M8[ns]")),
        pd.Series(pd.to_timedelta(B, "s")),
        list(pd.to_timedelta(B, "s")),
        pd.date_range("2020", periods=5, tz="UTC"),
    ]
    for values in forms:
        with pytest.raises(TypeError, match="has units"):
            VECTORS[name](values)


def test_units_that_are_only_named_are_no_obstacle():
    class Variable(np.ndarray):
        units = "K"

    frame = pd.DataFrame({"units": B, "unit": B, "to": B})
    expected = scipy.linalg.expm(M) @ B
    np.testing.assert_allclose(sf.expmv(M, B.view(Variable)).value, expected, 1e-7)
    np.testing.assert_allclose(sf.expmv(M, frame).value[:, 1], expected, 1e-7)
