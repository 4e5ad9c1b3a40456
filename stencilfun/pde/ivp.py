"""The integrators as methods for `scipy.integrate.solve_ivp`."""

import math
import pickle
import threading
import warnings
from collections.abc import Callable
from typing import Any, ClassVar

import numpy as np
import scipy.sparse
from numpy.typing import ArrayLike
from scipy.integrate import DenseOutput, OdeSolver

from ..core import Array, Matrix, OperatorLike, Unchecked, as_operator
from ..core.operator import Operator, inside_of
from ..core.stored import store
from ..method import Method
from ..options import Options
from .equation import Equation
from .flow import Flow, Interpolant
from .integration import warn_of_rounding
from .step_size import Stuck, start_integrator

_being_tried: set[tuple[int, int]] = set()


class _Inside(DenseOutput):  # type: ignore[misc]
    def __init__(self, interpolant: Interpolant) -> None:
        super().__init__(*interpolant.ends)
        self.interpolant = interpolant

    def _call_impl(self, t: Array) -> Array:
        equation, times = self.interpolant.flow.equation, t.reshape(-1).tolist()
        states = np.array(self.interpolant.at(times)).reshape(len(times), *equation.u0.shape)
        return equation.restored(states).reshape(*t.shape, equation.u0.size).T


def _inside_data(inside: _Inside) -> dict[str, object]:
    """Without the user's functions, which the sums do not need and which may be lambdas."""
    data = vars(inside.interpolant).copy()
    flow: Flow = data.pop("flow")
    (A,), (J,), equation = flow.equation.operators, flow.operators, flow.equation
    masked = A if A.inside is not None else scipy.sparse.csr_array(A.shape, dtype=A.dtype)
    u0 = equation.restored(next(iter(data["ends"].values())).copy())[0]
    linear = {
        "A": masked,
        "J": _storable(J),
        "as_real": flow.as_real,
        "solver": flow.options.method,
    }
    return {**linear, "u0": u0, **data}


def _inside(
    A: OperatorLike, J: Operator, as_real: bool, solver: Method | None, u0: Array, **data: Any
) -> _Inside:
    flow = Flow(Equation(A, None, u0), [J], Options(solver), as_real=as_real)
    return _Inside(Interpolant(flow, **data))


def _storable(A: Operator) -> Operator:
    """A, or else its matrix, at one product a column."""
    attempt = id(A), threading.get_ident()
    if attempt in _being_tried:  # A refers to the solution that holds it
        return A
    _being_tried.add(attempt)
    try:
        pickle.dumps(A)
    except (pickle.PicklingError, AttributeError, TypeError):
        return Matrix(A.tosparse())
    finally:
        _being_tried.discard(attempt)
    return A


store(_Inside, "pde.ivp.dense_output", _inside_data, _inside)


class _Exponential(OdeSolver):  # type: ignore[misc]
    """`fun` is the whole right side, as for any method. These are options of `solve_ivp`:

    A: the stiff linear part of `fun`. Rosenbrock schemes can do without.
    jac: for Rosenbrock schemes, the Jacobian of the whole of `fun`, or a function of (t, y) that
        returns it: a matrix or an operator.
    rtol, atol: the root mean square of a step's error is at most atol, or rtol times that of y.
    dt, first_step, max_step, solver: as for `integrate`.
    """

    method: ClassVar[str]
    y: Array

    def __init__(
        self, fun: Callable[[float, Array], ArrayLike], t0: float, y0: Array, t_bound: float,
        vectorized: bool = False, *, A: Unchecked = None, jac: object = None,
        rtol: float = 1e-3, atol: ArrayLike = 1e-6, dt: float | None = None,
        first_step: float | None = None, max_step: float = math.inf, solver: Method | None = None,
        **unused: object,
    ) -> None:  # fmt: skip
        super().__init__(fun, t0, y0, t_bound, vectorized, support_complex=True)
        if unused:
            warnings.warn(f"{type(self).__name__} ignores {', '.join(unused)}", stacklevel=3)
        if A is None and not self.method.startswith("exprb"):
            raise ValueError(f"{type(self).__name__} needs the linear part: solve_ivp(..., A=A)")
        if A is None or jac is not None:
            A = scipy.sparse.csr_array((self.n, self.n)) if inside_of(A) is None else 0 * A
        A = as_operator(A, shape=self.n)
        if A.dtype.kind == "c" and self.y.dtype.kind == "f":
            raise ValueError("A is complex, so y0 must be")
        equation = Equation(A, lambda t, y: self.fun(t, y) - A @ y, self.y)
        self._run = start_integrator(
            equation, self.method, float(t0), float(t_bound), dt=dt, rtol=rtol,
            atol=np.min(atol) * math.sqrt(equation.unknowns), jacobian=jac, solver=solver,
            first_step=first_step, max_step=max_step,
        )  # fmt: skip

    def _step_impl(self) -> tuple[bool, str | None]:
        try:
            self._latest = step = self._run.advance()
        except Stuck as failure:
            return False, str(failure)
        self.t, self.y = step.t, self._run.equation.restored(step.end.u.copy())[0]
        if self._run.finished:
            warn_of_rounding(self._run, stacklevel=4)
        return True, None

    def _dense_output_impl(self) -> DenseOutput:
        return _Inside(self._latest.interpolant())


class Euler(_Exponential):
    """The exponential Euler scheme."""

    method = "euler"


class ETDRK2(_Exponential):
    """Cox and Matthews's scheme of order 2."""

    method = "etdrk2"


class ETDRK4(_Exponential):
    """Krogstad's scheme of order 4."""

    method = "etdrk4"


class HochOst4(_Exponential):
    """Hochbruck and Ostermann's scheme, of order 4 on stiff problems too."""

    method = "hochost4"


class ExpRB32(_Exponential):
    """The exponential Rosenbrock scheme of order 3."""

    method = "exprb32"


class ExpRB43(_Exponential):
    """The exponential Rosenbrock scheme of order 4."""

    method = "exprb43"
