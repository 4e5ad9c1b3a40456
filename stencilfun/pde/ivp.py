"""The integrators as methods for `scipy.integrate.solve_ivp`."""

import inspect
import math
import pickle
import threading
import warnings
from collections.abc import Callable
from typing import ClassVar, TypeVar

import numpy as np
import scipy.sparse
from numpy.typing import ArrayLike
from scipy.integrate import DenseOutput, OdeSolver

from ..core import Array, Matrix, OperatorLike, Unchecked, as_array, as_operator
from ..core.arrays import plain, refuse_units
from ..core.block_operator import BlockOperator
from ..core.engine import Workspace
from ..core.operator import Operator, inside_of
from ..core.public import public, suggestion
from ..core.stored import store
from ..integrators.controller import Settings, Stuck, start_controller
from ..integrators.coupled import CoupledEvaluator
from ..integrators.equation import Equation
from ..integrators.phi_evaluator import Interpolant, PhiEvaluator, StepFormula
from ..integrators.run import warn_of_rounding
from ..integrators.tableaus import StageSchedule
from ..method import Method
from ..options import Options

_being_pickled: set[tuple[int, int]] = set()
"""The ids of the operators that `_storable` is trying to pickle, each with that of its thread."""


class _StepOutput(DenseOutput):  # type: ignore[misc]
    """The solution within one step, as SciPy's dense output."""

    def __init__(self, interpolant: Interpolant) -> None:
        super().__init__(*interpolant.ends)
        self.interpolant = interpolant

    def _call_impl(self, t: Array) -> Array:
        equation = self.interpolant.formula.evaluator.equation
        states = self.interpolant.at(t.reshape(-1).tolist())
        values = np.array([equation.restored(state.copy()) for state in states], equation.dtype)
        return values.reshape(*t.shape, *equation.shape).T


def _step_output_data(output: _StepOutput) -> dict[str, object]:
    """Return the data to pickle. The user's functions are not needed, and may be lambdas.

    J is the linear part that the step has solved. A is stored only for the sake of its mask.
    """
    interpolant = output.interpolant
    formula = interpolant.formula
    equation = formula.evaluator.equation
    (part,) = formula.evaluator.parts
    (A,) = equation.operators
    return {
        "A": A if A.inside_points is not None else scipy.sparse.csr_array(A.shape, dtype=A.dtype),
        "J": _storable(part.A),
        "as_real": part.dtype != equation.dtype,
        "solver": part.options.method,
        "u0": equation.restored(next(iter(interpolant.ends.values())).copy()),
        "h": formula.h,
        "ends": interpolant.ends,
        "origin": formula.addend,
        "sources": {k: source.value for k, source in formula.sources.items()},
        "rtol": interpolant.rtol,
        "atol": interpolant.atol.item(),
    }


def _restored_step_output(
    A: OperatorLike, J: Operator, as_real: bool, solver: Method | None, u0: Array, h: float,
    ends: dict[float, Array], origin: Array | None, sources: dict[int, Array],
    rtol: float, atol: float,
) -> _StepOutput:  # fmt: skip
    """Build the dense output again from what `_step_output_data` has stored."""
    equation = Equation(A, None, u0)
    if as_real:
        evaluator: PhiEvaluator = CoupledEvaluator(
            equation, J, Options(solver), np.ones(1), Workspace()
        )
    else:
        evaluator = PhiEvaluator.of(equation, Options(solver), [J])
    with np.errstate(over="ignore"):
        measured = {k: equation.state_space.with_norms(source) for k, source in sources.items()}
    return _StepOutput(
        Interpolant(StepFormula(evaluator, h, origin, measured), ends, rtol, np.array([atol]))
    )


def _storable(A: Operator) -> Operator:
    """Return A if it can be pickled, and otherwise its matrix, at up to one product a column."""
    if isinstance(A, BlockOperator):  # It is private, so no pickle may name its class.
        return Matrix(A.tosparse())
    attempt = id(A), threading.get_ident()
    if attempt in _being_pickled:  # A refers to the solution that holds it.
        return A
    _being_pickled.add(attempt)
    try:
        pickle.dumps(A)
    except (pickle.PicklingError, AttributeError, TypeError):
        return Matrix(A.tosparse())
    finally:
        _being_pickled.discard(attempt)
    return A


store(_StepOutput, "pde.ivp.dense_output", _step_output_data, _restored_step_output)


def _by_component(tolerance: ArrayLike, name: str, size: int) -> Array:
    """Return a checked tolerance, which is one number or has one for each component."""
    values = as_array(tolerance, name)
    if values.shape not in ((), (size,)):
        raise ValueError(f"{name} must be a number or have shape ({size},), not {values.shape}")
    if values.dtype.kind == "c" or not (np.isfinite(values) & (values >= 0)).all():
        raise ValueError(f"{name} must be finite and non-negative, not {tolerance!r}")
    return values.astype(float)


@public
class _Exponential(OdeSolver):  # type: ignore[misc]
    """Runs the scheme `method` under `solve_ivp`, with g(t, y) = fun(t, y) - Ay."""

    method: ClassVar[str]
    y: Array

    def __init__(
        self, fun: Callable[[float, Array], ArrayLike], t0: float, y0: Array, t_bound: float,
        vectorized: bool = False, *, A: Unchecked = None, jac: object = None,
        rtol: ArrayLike = 1e-3, atol: ArrayLike = 1e-6, dt: float | None = None,
        first_step: float | None = None, max_step: float = math.inf, solver: Method | None = None,
        **unused: object,
    ) -> None:  # fmt: skip
        def checked(t: float, y: Array) -> ArrayLike:
            refuse_units(value := fun(t, y), "the value of fun")  # SciPy would drop them.
            return value

        refuse_units(y0, "y0")
        t0, t_bound = plain(t0, "t0"), plain(t_bound, "t_bound")
        super().__init__(checked, t0, y0, t_bound, vectorized, support_complex=True)
        if unused:
            hint = suggestion(next(iter(unused)), inspect.signature(type(self)).parameters)
            message = f"{type(self).__name__} ignores {', '.join(unused)}{hint}"
            warnings.warn(message, stacklevel=5)
        if A is None and not StageSchedule(self.method, True).tableau.rosenbrock:
            raise ValueError(f"{type(self).__name__} needs the linear part: solve_ivp(..., A=A)")
        if A is None or jac is not None:  # All of the right side is then g, and A is zero.
            A = scipy.sparse.csr_array((self.n, self.n)) if inside_of(A) is None else 0 * A
        A = as_operator(A, shape=self.n)
        if A.dtype.kind == "c" and self.y.dtype.kind == "f":
            raise ValueError("A is complex, so y0 must be")
        equation = Equation(A, lambda t, y: self.fun(t, y) - A @ y, self.y)
        rtols, atols = _by_component(rtol, "rtol", self.n), _by_component(atol, "atol", self.n)
        settings = Settings(
            self.method, dt, float(rtols.max()), float(atols.max()), jac, solver, first_step,
            max_step, reports_every_step=True, component_tolerances=(rtols, atols),
        )  # fmt: skip
        self._controller = start_controller(equation, float(t0), float(t_bound), settings)

    def _step_impl(self) -> tuple[bool, str | None]:
        try:
            self._latest_step = step = self._controller.advance()
        except Stuck as failure:
            return False, str(failure)
        finally:
            self.njev = self._controller.equation.jacobians
        self.t, self.y = step.end.t, self._controller.equation.restored(step.end.u.value.copy())
        if self._controller.finished:
            warn_of_rounding(self._controller, stacklevel=4)
        return True, None

    def _dense_output_impl(self) -> DenseOutput:
        return _StepOutput(self._latest_step.interpolant())


_DOCSTRING = """{summary}

It is a `method` for SciPy's `solve_ivp`, whose function is the whole right side Ay + g(t, y).

Parameters
----------
{linear_part}
rtol, atol : float or array_like
    As in SciPy, each component's error is weighed by atol + rtol·abs(y).
dt, first_step, max_step, solver : optional
    As for `integrate`.

Raises
------
ValueError
    If A {faults}is complex while y0 is real.

Examples
--------
>>> from scipy.integrate import solve_ivp
>>> import numpy as np
>>> import stencilfun as sf
>>> solution = solve_ivp(lambda t, y: 1 - y, (0, 1), [0], sf.pde.{name}, A=[[-1]])
>>> np.allclose(solution.y[0, -1], 1 - np.exp(-1))
True
"""
_REQUIRED_A = """A : operator
    An option of `solve_ivp`: the stiff linear part of the right side."""
_OPTIONAL_A_AND_JAC = """A : operator, optional
    An option of `solve_ivp`: the stiff linear part of the right side.
jac : operator or callable, optional
    The Jacobian of the whole right side, or a function of (t, y) that returns it."""

SolverClass = TypeVar("SolverClass", bound=type[_Exponential])


def _with_shared_docstring(kind: SolverClass) -> SolverClass:
    """Extend the class's docstring by the sections that all the methods have in common."""
    is_rosenbrock = StageSchedule(kind.method, True).tableau.rosenbrock
    kind.__doc__ = _DOCSTRING.format(
        summary=inspect.cleandoc(kind.__doc__ or ""),
        linear_part=_OPTIONAL_A_AND_JAC if is_rosenbrock else _REQUIRED_A,
        faults="" if is_rosenbrock else "is missing, or ",
        name=kind.__name__,
    )
    return kind


@_with_shared_docstring
class Euler(_Exponential):
    """The exponential Euler scheme, u ← exp(hA)u + h·φ₁(hA)g.

    With adaptive steps it keeps the correction that estimates its error, and so is `ETDRK2`.
    """

    method = "euler"


@_with_shared_docstring
class ETDRK2(_Exponential):
    """The exponential Runge–Kutta scheme of order 2, by Cox and Matthews."""

    method = "etdrk2"


@_with_shared_docstring
class ETDRK4(_Exponential):
    """The exponential Runge–Kutta scheme of order 4, by Krogstad."""

    method = "etdrk4"


@_with_shared_docstring
class HochOst4(_Exponential):
    """The scheme of Hochbruck and Ostermann, of order 4 on stiff problems too."""

    method = "hochost4"


@_with_shared_docstring
class ExpRB32(_Exponential):
    """The exponential Rosenbrock scheme of order 3."""

    method = "exprb32"


@_with_shared_docstring
class ExpRB43(_Exponential):
    """The exponential Rosenbrock scheme of order 4."""

    method = "exprb43"
