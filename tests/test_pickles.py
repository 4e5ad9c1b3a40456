"""Stored objects of every format open, and behave as they did when they were written."""

import copy
import gzip
import io
import operator
import pickle
import pkgutil
import subprocess
import sys
import threading
from pathlib import Path

import numpy as np
import pytest
import scipy.integrate
import scipy.linalg
from scipy.sparse.linalg import aslinearoperator

import stencilfun as sf
from stencilfun import operators as op
from stencilfun.core.stored import _user_attributes
from stencilfun.pickles import OLD_NAMES
from tests.support import stored_objects, stored_subclasses
from tests.support.stored_objects import field

DATA = Path(__file__).parent / "data"


def reloaded(x):
    return pickle.loads(pickle.dumps(x))


def our_names(data):
    names = set()

    class Recorder(pickle.Unpickler):
        def find_class(self, module, name):
            names.add(f"{module}.{name}")
            return super().find_class(module, name)

    Recorder(io.BytesIO(data)).load()
    return {name for name in names if name.startswith("stencilfun")}


@pytest.fixture(scope="module")
def fresh():
    return stored_objects.objects()


@pytest.fixture(
    scope="module", params=["format-1", "format-1, stored again", "format-2", "today's"]
)
def loaded(request, fresh):
    if request.param == "today's":
        return reloaded(fresh)
    name, _, again = request.param.partition(", ")
    stored = pickle.loads(gzip.decompress((DATA / f"{name}.pickle.gz").read_bytes()))
    return reloaded(stored) if again else stored


def test_grids_functions_and_methods_are_equal(loaded, fresh):
    for kind in ("grids", "functions", "methods"):
        assert loaded[kind] == fresh[kind]
    for name, grid in fresh["grids"].items():
        assert (loaded["grids"][name].extent, loaded["grids"][name].wall) == (
            grid.extent,
            grid.wall,
        )
    for f, g in zip(loaded["functions"], fresh["functions"], strict=True):
        assert np.array_equal(f(field(5)), g(field(5)))


def test_operators_act_and_solve_as_before(loaded, fresh):
    for name, A in fresh["operators"].items():
        B, x = loaded["operators"][name], field(A.shape[0], seed=1)
        assert (type(B), B.dtype, B.vector_shape) == (type(A), A.dtype, A.vector_shape), name
        assert (B.facts.hermitian, B.facts.spectrum) == (A.facts.hermitian, A.facts.spectrum), name
        assert (B @ x.astype(np.float32)).dtype == (A @ x.astype(np.float32)).dtype, name
        assert np.array_equal(B @ x, A @ x), name
        exact = scipy.linalg.expm(0.01 * (A @ np.eye(len(x)))) @ x
        assert np.allclose(sf.expmv(B, x, 0.01).value, exact, 1e-6, 0), name
    assert loaded["operators"]["random walk"].index("d") == 3
    root = sf.funmv(np.sqrt, -loaded["operators"]["Diffusion"], np.ones((5, 4)))
    assert root.matvecs == 0 == np.abs(root.value).round(12).max()  # the null space is still known
    assert loaded["unsized"].hermitian and (loaded["unsized"] @ np.arange(3))[0] == 2


def test_plans_give_the_same_answers(loaded, fresh):
    for name, step in fresh["plans"].items():
        x = field(step.shape[0], seed=2)
        expected, found = step.apply(x), loaded["plans"][name].apply(x)
        assert (found.value.shape, found.method) == (expected.value.shape, expected.method), name
        assert np.allclose(found.value, expected.value, 1e-9, 1e-12), name


def test_results_are_whole(loaded, fresh):
    for name, expected in fresh["results"].items():
        found = loaded["results"][name]
        if name == "ConvergenceError":
            assert isinstance(found, sf.ConvergenceError) and "max_matvecs" in str(found)
            found, expected = found.result, expected.result
        assert type(found) is type(expected)
        if isinstance(found, sf.Result):
            assert (found.method, found.matvecs) == (expected.method, expected.matvecs)
            assert found.status is expected.status and np.allclose(found.value, expected.value)
        elif name == "Trajectory":
            assert found.steps == 2 and np.allclose(found.u, expected.u)
        else:
            assert found.value == pytest.approx(expected.value)


def test_pickles_name_nothing_internal(fresh):
    A, y0 = op.Laplacian(fresh["grids"]["masked"]), field(20)
    solution = scipy.integrate.solve_ivp(
        lambda t, y: A @ y, (0, 1), y0, sf.pde.ETDRK2, A=A, dense_output=True
    ).sol
    kernel = op.Kernel(lambda x, i, d: d[i] * x[i], 4, field(4))
    assert our_names(pickle.dumps([fresh, solution, kernel])) == {"stencilfun._restore"}
    assert np.array_equal(reloaded(solution)(0.3), solution(0.3))


def expressions():
    """Pair each operator that SciPy's algebra would have made with its dense matrix."""
    M, C, R = field(4, 4) / 4, field(4, 4) + 1j * field(4, 4, seed=1), field(4, 3)
    A, Z, grid = sf.as_operator(M), sf.as_operator(C), op.Laplacian(op.Grid(4))
    step, E, L = sf.plan(np.exp, M, rtol=1e-12), scipy.linalg.expm(M), grid.tosparse().toarray()
    return [
        (step.T, E.T), (step.H, E.T), (2j * step, 2j * E), (step * 3, 3 * E), (-step, -E),
        (step / 2, E / 2), (step + step, 2 * E), (step - A, E - M), (A - step, M - E),
        (step @ step, E @ E), (step**2, E @ E), (step**0, np.eye(4)), (step @ Z, E @ C),
        (grid @ step, L @ E), (grid @ A, L @ M), (Z.T, C.T), (A**3, M @ M @ M),
        ((step @ Z).H, (E @ C).conj().T), ((Z.T.H + step).T / 4, (C.conj() + E).T / 4),
        (sf.as_operator(2 * step).H, 2 * E.T), (grid @ aslinearoperator(R), L @ R),
    ]  # fmt: skip


def test_the_algebra_of_plans_and_matrices_is_stored_as_our_own():
    pairs = expressions()
    for (A, matrix), (B, _) in zip(pairs, reloaded(pairs), strict=True):
        x, y = field(matrix.shape[1], 2), field(4) + 1j
        for each in (A, B):
            assert (each.shape, each.dtype) == (matrix.shape, matrix.dtype)
            assert np.allclose(each @ x, matrix @ x, 0, 1e-10)
            assert np.allclose(each.matvec(x[:, 0]), matrix @ x[:, 0], 0, 1e-10)
            assert np.allclose(each.rmatvec(y), matrix.conj().T @ y, 0, 1e-10)
            assert np.allclose(y @ each, y @ matrix, 0, 1e-10)
    assert our_names(pickle.dumps(pairs)) == {"stencilfun._restore"}
    assert b"scipy.sparse.linalg" not in pickle.dumps(pairs[:-1])  # the last holds one of SciPy's


def test_an_expression_serves_as_an_operator():
    A, matrix = reloaded(expressions()[14])
    assert np.allclose(sf.expmv(A, field(4)).value, scipy.linalg.expm(matrix) @ field(4), 1e-7, 0)


class Locked(op.Diagonal):
    """This class stores itself in the way that Python's manual suggests."""

    def __getstate__(self):
        return {key: x for key, x in vars(self).items() if key != "lock"}

    def __setstate__(self, state):
        vars(self).update(state, lock=threading.Lock())


def test_a_whole_state_is_the_same_under_every_scipy():
    x = field(4)
    for A in (Locked(2 * x), Doubled(x), 2 * Locked(x), Locked(x) + np.diag(x)):
        assert b"_xp" not in pickle.dumps(A)
        assert np.array_equal(reloaded(A).matvec(x), 2 * x * x)


def test_a_whole_state_that_scipy_1_18_has_added_to_opens():
    A, x = Doubled(field(4)), field(4)
    vars(A).update(_xp=np.empty(0), ndim=2)
    assert np.array_equal(reloaded(A).matvec(x), 2 * x * x) and "_xp" not in vars(reloaded(A))


@pytest.mark.slow
def test_both_formats_open_before_anything_is_imported():
    code = "import gzip, pickle, sys; print(len(pickle.load(gzip.open(sys.argv[1]))['methods']))"
    for path in (DATA / "format-1.pickle.gz", DATA / "format-2.pickle.gz"):
        assert subprocess.check_output([sys.executable, "-c", code, path]).strip() == b"14"


@pytest.mark.parametrize("old", OLD_NAMES)
def test_old_names_still_lead_somewhere(old):
    assert (
        operator.attrgetter(old)(sf) is OLD_NAMES[old] is pkgutil.resolve_name(f"stencilfun.{old}")
    )


class Doubled(op.Diagonal):
    def __init__(self, values):
        super().__init__(2 * values)
        self.label = "twice"


def test_a_users_subclass_keeps_its_state():
    for A in reloaded(Doubled(field(4))), copy.deepcopy(Doubled(field(4))):
        assert (type(A), A.label) == (Doubled, "twice")
        assert np.array_equal(A @ np.ones(4), 2 * field(4))


class Model:
    """An instance is still empty when the objects that refer to it are loaded."""

    def __init__(self):
        self.rate, self.A = 1j, sf.as_operator(self.product, shape=5)
        self.step = sf.plan(self.f, op.Laplacian(op.Grid(5)))
        self.solution = scipy.integrate.solve_ivp(
            lambda t, y: -y, (0, 1), field(5), sf.pde.ETDRK2, A=self.A, dense_output=True
        ).sol

    def f(self, z):
        return np.exp(self.rate * z)

    def product(self, x):
        return -x


class Elements(op.FiniteElement):
    pass


class Mesh(op.Grid):
    pass


@pytest.mark.parametrize("again", [reloaded, copy.deepcopy])
def test_objects_that_refer_to_their_holders(again):
    model, x = Model(), field(5)
    assert np.array_equal(again(model).step @ x, model.step @ x)
    assert np.array_equal(again(model).solution(0.5), model.solution(0.5))
    A = Elements(np.diag(x), 4 * np.eye(5) + np.eye(5, k=1) + np.eye(5, k=-1))
    A.negative, A.square, adjoint = -A, A**2, A.H @ x
    assert np.array_equal(again(A).square @ x, A @ (A @ x))
    assert np.array_equal(again(A).H @ x, adjoint)
    assert np.array_equal(again(A).negative @ x, -(A @ x))
    for grid in (Mesh(5), op.Grid(5)):
        grid.laplacian = op.Laplacian(grid)
        assert np.array_equal(again(grid).laplacian @ x, grid.laplacian @ x)


@pytest.mark.parametrize("again", [reloaded, copy.copy, copy.deepcopy])
def test_a_users_attributes_are_kept(again):
    for kind in (stored_objects.grids, stored_objects.operators, stored_objects.plans):
        for x in kind().values():
            names = {"label", "grid", "mask", "nodes", "scale", "values"} - set(dir(x))
            vars(x).update(dict.fromkeys(names, "run 7"))
            assert {getattr(again(x), name) for name in names} == {"run 7"}


def test_no_attribute_of_ours_is_taken_for_the_users():
    for kind in (stored_objects.grids, stored_objects.operators, stored_objects.plans):
        assert not any(map(_user_attributes, kind().values()))


def test_an_operator_that_holds_its_own_multiples_opens_from_a_whole_state():
    A, x, file = sf.as_operator(np.diag(field(5))), field(5), io.BytesIO()
    A.others = [-A, A + sf.as_operator(np.eye(5))]
    pickler = pickle.Pickler(file)
    pickler.dispatch_table = {}  # as format 1 was written
    pickler.dump(A)
    negative, total = pickle.loads(file.getvalue()).others
    assert np.allclose(sf.expmv(negative, x).value, np.exp(-x) * x, rtol=1e-8)
    assert np.allclose(total @ x, x * x + x, rtol=1e-14)


def test_a_users_attributes_are_kept_from_format_1():
    stored = pickle.loads(gzip.decompress((DATA / "format-1.pickle.gz").read_bytes()))
    assert stored["operators"]["sparse"].label == stored["plans"]["single"].label == "run 7"


def test_an_adjoint_keeps_its_null_space_and_a_product_its_kind():
    A = op.Diffusion(op.Grid(6, bc="neumann"), 1, capacity=np.arange(1.0, 7))
    null = reloaded(A.H).null_space().vector
    assert np.allclose(A.tosparse().T @ null, 0) and null.all()
    assert reloaded(op.Diagonal(np.arange(6.0)) @ A)._is_product


def subclass_pickles(number):
    return pickle.loads(gzip.decompress((DATA / f"subclasses-{number}.pickle.gz").read_bytes()))


@pytest.mark.slow
@pytest.mark.parametrize("number", [1, 2])
def test_users_subclasses_open_from_their_whole_states(number):
    fresh = stored_subclasses.operators()
    for name, data in subclass_pickles(number).items():
        if name.startswith("distributed"):
            continue
        if name.startswith("Kernel") and sys.version_info[:2] != (3, 11):
            continue  # Numba stores the row as bytecode, and Python 3.11 wrote these fixtures.
        B, is_plan = stored_subclasses.load(data), name.startswith("plan")
        A = fresh["Diffusion" if is_plan else name.removesuffix(", used")]
        x = field(A.shape[0], seed=1)
        exact = scipy.linalg.expm(0.01 * (A @ np.eye(len(x)))) @ x
        if is_plan:
            assert np.allclose(B @ x, exact, 1e-6, 0), name
            continue
        assert type(B) is type(A), name
        for C in (B, reloaded(B)):
            assert np.allclose(C @ x, A @ x, 1e-13, 1e-13), name
            assert np.allclose(sf.expmv(C, x, 0.01).value, exact, 1e-6, 0), name
            assert (C.null_space() is None) == (A.null_space() is None), name


@pytest.mark.slow
def test_an_operator_on_a_distributed_grid_opens():
    """It runs in another process, since loading starts MPI."""
    code = """if True:
        import numpy as np, stencilfun as sf
        from tests.support.stored_subclasses import distributed, field, load
        from tests.test_pickles import subclass_pickles

        A, x = distributed(), field(20)
        for number in (1, 2):
            for name in ("distributed", "distributed, used"):
                B = load(subclass_pickles(number)[name])
                assert B.grid._halo.communicator is B.communicator
                assert np.array_equal(B @ x, A @ x)
                assert np.allclose(sf.expmv(B, x, 0.01).value, sf.expmv(A, x, 0.01).value, 1e-6, 0)
    """
    pytest.importorskip("mpi4py")
    subprocess.run([sys.executable, "-c", code], cwd=DATA.parents[1], check=True)
