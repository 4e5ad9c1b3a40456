"""How the public objects are pickled, and the old names by which pickles know our classes."""

import functools
import sys
from types import ModuleType, SimpleNamespace
from typing import Unpack

import numpy as np

from . import functions
from .api import each_function
from .core import Array
from .core.communicator import Communicator, MPICommunicator
from .core.expressions import Expression
from .core.matrices import Matrix, Opaque, Unsized
from .core.operator import Affine, Conjugate, Operator, OperatorSum
from .core.result import ConvergenceError, OutOfProducts, Overflow, Result, Status
from .core.stored import (
    admit_older_scipy_states,
    is_stored_by_name,
    store,
    store_constants,
    store_operator,
)
from .core.types import Unchecked
from .driver.choice import Automatic
from .expansions.chebyshev import Chebyshev
from .expansions.faber import Faber
from .expansions.leja import Leja
from .expansions.taylor import Taylor
from .functions import branched, entire, markov, mittag, steps, wrapped
from .integrators.pointwise import Pointwise
from .krylov.arnoldi import Arnoldi
from .krylov.compressed import CompressedLanczos
from .krylov.quadrature import Quadrature
from .krylov.restarted import Restarted
from .krylov.two_pass import TwoPassLanczos
from .networks.local import LocalColumn
from .operators import (
    Adjacency,
    Advection,
    Diagonal,
    Diffusion,
    DistributedGrid,
    FiniteElement,
    GraphLaplacian,
    Grid,
    Laplacian,
    Robin,
    Stencil,
    TensorDiffusion,
)
from .operators.discretizations.finite_element import _Adjoint
from .operators.discretizations.laplacian import SecondOrder
from .operators.discretizations.mass import Mass
from .operators.graph.storage import Arcs
from .operators.grids.boundary import Axis
from .operators.mpi.halo import Halo
from .operators.mpi.partition import Partition
from .operators.rearranged import Transposed
from .operators.terms import StencilTerm
from .options import OptionArguments
from .pde.integration import Trajectory
from .plans import Plan
from .rational.multishift import MultiShift
from .rational.rational_krylov import RationalKrylov
from .separable import Separable
from .spectral.sampling import Estimate
from .stepping.time_stepping import ResidualTime, TimeStepping
from .sums import Sums

OLD_NAMES: dict[str, object] = {
    "choice.Automatic": Automatic,
    "core.operator.Sum": OperatorSum,
    "core.team.MPITeam": MPICommunicator,
    "core.team.Team": Communicator,
    "krylov.multishift.MultiShift": MultiShift,
    "krylov.rational.RationalKrylov": RationalKrylov,
    "krylov.residual_time.ResidualTime": ResidualTime,
    "krylov.time_stepping.TimeStepping": TimeStepping,
    "operators.advection.Advection": Advection,
    "operators.base._Transposed": Transposed,
    "operators.boundary.Axis": Axis,
    "operators.boundary.Robin": Robin,
    "operators.diffusion.Diffusion": Diffusion,
    "operators.distributed.DistributedGrid": DistributedGrid,
    "operators.finite_element.FiniteElement": FiniteElement,
    "operators.finite_element._Adjoint": _Adjoint,
    "operators.graph_storage.Arcs": Arcs,
    "operators.graphs.Adjacency": Adjacency,
    "operators.graphs.GraphLaplacian": GraphLaplacian,
    "operators.grid.Grid": Grid,
    "operators.halo.Halo": Halo,
    "operators.laplacian.Laplacian": Laplacian,
    "operators.laplacian.SecondOrder": SecondOrder,
    "operators.mass.Mass": Mass,
    "operators.partition.Partition": Partition,
    "operators.stencil.Diagonal": Diagonal,
    "operators.stencil.Stencil": Stencil,
    "operators.tensor.TensorDiffusion": TensorDiffusion,
    "operators.terms.Term": StencilTerm,
    "request.Request": SimpleNamespace,
}
"""The classes that have moved since a release whose pickles name them by their files.

Format 1 names every class so. Format 2 does for all that a user's subclass holds.
"""


def _module(path: str) -> ModuleType:
    """Return the module of this dotted name. If it is gone, put an empty one in its place."""
    if path not in sys.modules:
        parent, _, name = path.rpartition(".")
        sys.modules[path] = ModuleType(path)
        vars(_module(parent)).setdefault(name, sys.modules[path])
    return sys.modules[path]


for _old, _current in OLD_NAMES.items():
    _path, _, _name = f"stencilfun.{_old}".rpartition(".")
    setattr(_module(_path), _name, _current)
admit_older_scipy_states()


def _plan_data(plan: Plan) -> dict[str, object]:
    """Return the arguments of `plan`.

    Its outputs run through the times for each function in turn.
    """
    sums = plan._sums
    terms = [row[0] for row in sums.terms]
    has_several_functions = len(sums.axes) == 2 or any(term.f != terms[0].f for term in terms)
    times = np.reshape([term.t for term in terms], sums.axes)
    f = [term.f for term in terms[:: times[0].size]] if has_several_functions else terms[0].f
    arguments = {"f": f, "A": sums.A, "t": times[0] if has_several_functions else times}
    return {**arguments, "dtype": plan.dtype, "shape": plan.shape, **vars(sums.options)}


def _plan(
    f: Unchecked, A: Operator, t: Array, dtype: np.dtype, shape: tuple[int, int],
    **options: Unpack[OptionArguments],
) -> Plan:  # fmt: skip
    """Build a plan from `_plan_data`. It is prepared on first use, when A has been loaded whole."""
    return Plan(lambda: each_function(f, A, t, options, 0), dtype, shape)


def _renewed_plan(plan: Plan) -> Plan:
    """Build a plan from one of format 1, which holds its arguments in `_request`."""
    old = plan._request
    return Plan(lambda: Sums(old.A, old.terms, old.options, old.axes), plan.dtype, plan.shape)


def _expression_data(A: Expression) -> dict[str, object]:
    return {"operation": A.operation, "args": A.args, "dtype": A.dtype, "shape": A.shape}


def _conjugate_data(A: Conjugate) -> dict[str, object] | None:
    return {"A": A._A} if is_stored_by_name(A._A) else None


def _affine_data(A: Affine) -> dict[str, object] | None:
    return {"A": A.base, "scale": A.scale, "shift": A.offset} if is_stored_by_name(A.base) else None


def _sum_data(A: OperatorSum) -> dict[str, object] | None:
    return {"terms": A.terms} if is_stored_by_name(*(part for _, part in A.terms)) else None


def _message(error: Exception) -> dict[str, object]:
    return {"message": str(error), **vars(error)}


def _failure(message: str, **attributes: object) -> ConvergenceError:
    failure = ConvergenceError(message)
    vars(failure).update(attributes)
    return failure


for _kind in (
    Arnoldi, Automatic, Chebyshev, CompressedLanczos, Faber, Leja, MultiShift, Quadrature,
    RationalKrylov, ResidualTime, Restarted, Result, Separable, Taylor, TimeStepping,
    TwoPassLanczos,
):  # fmt: skip
    store(_kind, _kind.__name__)
for _error in (ConvergenceError, OutOfProducts, Overflow):
    store(_error, "ConvergenceError", _message, _failure)
store(Status, "Status", lambda status: {"value": status.value})
store(Trajectory, "pde.Trajectory")
store(Pointwise, "pde.pointwise", lambda g: {"function": g._function, "fields": g._fields})
store(Estimate, "spectral.Estimate")
store(LocalColumn, "networks.LocalColumn")
store(Plan, "plan", _plan_data, _plan, _renewed_plan, is_open=True)
store(Expression, "expression", _expression_data, is_open=True)

store(entire.Phi, "functions.phi")
store(branched.Power, "functions.power")
store(branched.ExpPower, "functions.exp_power")
store(mittag.MittagLeffler, "functions.mittag_leffler")
store(steps.Indicator, "functions.indicator")
store(markov.Stieltjes, "functions.stieltjes")
store(wrapped.Wrapped, "functions.as_function")
store(functions.Singularity, "functions.Singularity")
_CONSTANTS = ["cos", "sin", "cosh", "sinh", "sinc", "cos_sqrt", "sinc_sqrt", "log", "log1p_over_z"]
store_constants({f"functions.{name}": vars(functions)[name] for name in [*_CONSTANTS, "sign"]})

store(Unsized, "callable", vars)
store_operator(
    Matrix, "matrix", lambda A: {"matrix": A.matrix}, functools.partial(Matrix, borrow=True)
)
store_operator(Affine, "affine", _affine_data)
store_operator(OperatorSum, "sum", _sum_data)
store_operator(Conjugate, "conjugate", _conjugate_data, renews=False)
store_operator(
    Opaque, "linear_operator", lambda A: {"function": A.function, "shape": A.vector_shape},
    functools.partial(Opaque, dtype=float), renews=False,
)  # fmt: skip
