"""Methods state their costs without a product, and the choice asks only for those that may win."""

import math
from unittest import mock

import numpy as np
import pytest

import stencilfun as sf
from stencilfun import functions as F
from stencilfun.control.budget import Budget
from stencilfun.core.work import Work
from stencilfun.driver.choice import candidates
from stencilfun.driver.problem import set_up
from stencilfun.method import Term
from stencilfun.operators import Advection, Diffusion, Grid, Laplacian
from stencilfun.rational.cost import least_direct_time, least_multigrid_time
from stencilfun.separable.cost import least_separable_time
from tests.support.methods import ALL_METHODS
from tests.support.vectors import random_vector

MULTIGRID, DIRECT = sf.RationalKrylov("multigrid"), sf.RationalKrylov("direct")


def problem_of(A, t, f=F.exp):
    return set_up(sf.as_operator(A), np.dtype(float), ((Term(f, t),),), 1e-8, Budget(), Work())


def rough_diffusion(*shape):
    return Diffusion(Grid(shape), 1 + np.random.default_rng(0).random(shape))


@pytest.mark.parametrize("method", [*filter(None, ALL_METHODS)], ids=repr)
def test_predicted_products_are_of_the_right_size(method):
    A = Laplacian(Grid((32, 32)))
    problem = problem_of(A, 30.0)
    cost = method.cost(problem)
    assert problem.engine.work.matvecs == 0 and cost.time > 0
    if cost.products < math.inf:
        matvecs = sf.expmv(A, random_vector((32, 32)), 30.0, method=method).matvecs
        assert cost.products / 2 <= matvecs <= 2.5 * cost.products


def test_the_settings_of_chebyshev_enter_its_cost():
    problem = problem_of(Laplacian(Grid((32, 32))), 30.0)
    default = sf.Chebyshev().cost(problem)
    assert sf.Chebyshev(degree=7).cost(problem).products == 7
    assert sf.Chebyshev(interval=(-80, 0)).cost(problem).time > 2 * default.time
    assert sf.Chebyshev(summation="clenshaw").cost(problem).vectors == default.vectors - 1


@pytest.mark.parametrize("method", [sf.Chebyshev(), sf.TwoPassLanczos(), MULTIGRID], ids=repr)
def test_a_method_that_needs_symmetry_states_no_time_without_it(method):
    grid = Grid((32, 32))
    assert method.cost(problem_of(Laplacian(grid) + Advection(grid, (1, 2)), 1.0)).time == math.inf


@pytest.mark.parametrize("shape", [(500,), (40, 1, 30), (12, 12, 12)])
@pytest.mark.parametrize("f", [F.exp, F.invsqrt], ids=str)
def test_lower_bounds_hold(shape, f):
    A, t = Laplacian(Grid(shape)), 1e4 if f == F.exp else -1.0
    stencil, matrix = problem_of(A, t, f), problem_of(A.tosparse(), t, f)
    assert least_separable_time(stencil) <= sf.Separable().cost(stencil).time < math.inf
    assert least_multigrid_time(stencil) <= MULTIGRID.cost(stencil).time < math.inf
    assert least_direct_time(matrix) <= DIRECT.cost(matrix).time < math.inf


@pytest.mark.parametrize(
    ("A", "t"),
    [
        (Laplacian(Grid((100_000,))), 250.0),
        (rough_diffusion(32, 32), 1.0),
        (rough_diffusion(100, 100).tosparse(), 10.0),
    ],
)
def test_a_cost_is_not_worked_out_if_its_lower_bound_loses(A, t):
    with (
        mock.patch.object(sf.Separable, "cost", side_effect=AssertionError),
        mock.patch.object(sf.RationalKrylov, "cost", side_effect=AssertionError),
    ):
        assert next(candidates(problem_of(A, t))).method == sf.Chebyshev()


def test_factors_go_before_slower_transforms():
    grid = Grid((1000,), bc="periodic")
    problem = problem_of(Laplacian(grid) + Advection(grid, [0.5]), 1e9)
    assert DIRECT.cost(problem).time < sf.Separable().cost(problem).time < math.inf
    assert next(candidates(problem)).method == DIRECT


def test_multigrid_goes_before_factors_that_are_a_little_faster():
    problem = problem_of(rough_diffusion(300_000), 1e9)
    assert DIRECT.cost(problem).time < MULTIGRID.cost(problem).time
    methods = (choice.method for choice in candidates(problem))
    assert next(method for method in methods if method in (DIRECT, MULTIGRID)) == MULTIGRID
