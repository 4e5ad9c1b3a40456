"""Every `ShiftedSolver` keeps the same contract, so each can serve either rational method."""

import numpy as np
import pytest

import stencilfun as sf
from stencilfun import functions
from stencilfun.multigrid.system import DiffusionSystem
from stencilfun.operators import Diffusion, Grid
from stencilfun.rational import fixed_poles, rational_krylov
from stencilfun.rational.solvers.direct import DirectSolver
from stencilfun.rational.solvers.iterative import ConjugateGradientSolver, GmresSolver
from stencilfun.rational.solvers.multigrid import MultigridSolver
from stencilfun.rational.solvers.user import UserSolver
from tests.support.checks import assert_within
from tests.support.references import hermitian_function
from tests.support.vectors import random_vector, uniform_vector

SHAPE = (12, 14)
A = (3 * Diffusion(Grid(SHAPE), 10 ** uniform_vector(SHAPE))).shift(-0.5)
MATRIX = A.tosparse().toarray()
IDENTITY = np.eye(len(MATRIX))
B = random_vector(len(MATRIX))


def user_solver(problem):
    matrix = problem.A.tosparse().toarray()
    return UserSolver(
        problem, lambda shift, b: np.linalg.solve(matrix - shift * IDENTITY, b.ravel())
    )


def multigrid_solver(problem):
    system = DiffusionSystem(problem, fixed_poles.network_of(problem))
    eigenvalues = np.linalg.eigvalsh(problem.A.tosparse().toarray())
    return MultigridSolver(system, ((system.top - eigenvalues) / system.slope).min())


SOLVERS = {
    "direct": lambda problem: DirectSolver(problem, 1),
    "cg": lambda problem: ConjugateGradientSolver(problem.engine),
    "gmres": lambda problem: GmresSolver(problem.engine, 21),
    "user": user_solver,
    "multigrid": multigrid_solver,
}
each_solver = pytest.mark.parametrize("make_solver", SOLVERS.values(), ids=SOLVERS)
each_function = pytest.mark.parametrize(
    ("f", "t"), [(functions.exp, 0.5), (functions.invsqrt, -1.0)], ids=["exp", "invsqrt"]
)


@pytest.fixture
def problem(monkeypatch):
    """Return the problem that a method sees for exp(A)b."""
    problems, prepare = [], sf.RationalKrylov.prepare

    def recording(method, problem):
        problems.append(problem)
        return prepare(method, problem)

    monkeypatch.setattr(sf.RationalKrylov, "prepare", recording)
    sf.expmv(A, B, method=sf.RationalKrylov("direct"))
    return problems[0]


@each_solver
@pytest.mark.parametrize("guess", [0.0, 0.1], ids=["from zero", "from a guess"])
def test_a_solve_leaves_its_residual_and_returns_its_norm(problem, make_solver, guess):
    engine, shift, goal = problem.engine, 2.0, 1e-7
    shifted = MATRIX - shift * IDENTITY
    with engine.scratch(3) as (b, x, r):
        b[:] = B
        x[:] = guess * random_vector(len(B), seed=1)
        r[:] = b - shifted @ x
        residual = make_solver(problem).solve(shift, b, x, r, goal, lambda: None)
        assert np.array_equal(b, B)
        assert residual.norm <= goal
        assert residual.norm == pytest.approx(np.linalg.norm(r), rel=1e-10, abs=0)
        assert np.linalg.norm(r - (b - shifted @ x)) <= residual.gap + 1e-13


@each_solver
def test_a_solve_keeps_to_the_limit_on_products(problem, make_solver):
    engine = problem.engine
    with engine.scratch(3) as (b, x, r), engine.work.limit(0):
        b[:], x[:], r[:] = B, 0, B
        with pytest.raises(sf.ConvergenceError, match="max_matvecs"):
            make_solver(problem).solve(2.0, b, x, r, 1e-7, lambda: None)
    assert engine.work.matvecs == 0


@each_solver
@each_function
def test_any_solver_serves_a_rational_krylov_space(make_solver, f, t, monkeypatch):
    monkeypatch.setattr(
        rational_krylov, "_shifted_solver", lambda _, problem: (make_solver(problem), 21)
    )
    result = sf.funmv(f, A, B, t, method=sf.RationalKrylov())
    assert_within(result, hermitian_function(f, t * MATRIX, B))


@each_solver
@each_function
def test_any_solver_serves_the_fixed_poles(make_solver, f, t, monkeypatch):
    solvers = []

    def system_with_solver(problem, network):
        solvers.append(make_solver(problem))
        return DiffusionSystem(problem, network)

    monkeypatch.setattr(fixed_poles, "DiffusionSystem", system_with_solver)
    monkeypatch.setattr(fixed_poles, "MultigridSolver", lambda *_: solvers.pop())
    result = sf.funmv(f, A, B, t, method=sf.RationalKrylov("multigrid"))
    assert not solvers
    assert_within(result, hermitian_function(f, t * MATRIX, B))
