"""Generalised matrix functions: U f(Σ) Vᴴ b for B = UΣVᴴ, over the nonzero singular values.

With g(z) = f(√z)/√z this is B·g(BᴴB)b, or g(BBᴴ)·Bb; the smaller Gram matrix is used.
Aurentz, Austin, Benzi and Kalantzis, SIAM J. Matrix Anal. Appl. 40 (2019).
"""

import math
import warnings
from dataclasses import replace
from functools import cached_property
from typing import Unpack

import numpy as np
import scipy.linalg
import scipy.sparse
from numpy.typing import ArrayLike
from scipy.sparse.linalg import LinearOperator

from . import functions
from .control.retry import Tightening
from .control.rounding import RERUN_JITTER, RERUN_MARGIN, truncation_goal
from .core import TINY, Array, Region, ScalarFunction, Unchecked
from .core.arrays import as_array, finite_number, require_finite, split_block, working_dtype
from .core.labels import aligned, is_frame, listed, matching
from .core.matrices import Opaque, clean_csr
from .core.operator import Facts, inside_of
from .core.public import public, users_stack_level
from .core.result import AccuracyWarning, ConvergenceError, Result, Status
from .core.spectrum import RitzEnds
from .core.work import MAX_MATVECS
from .driver.masks import add_outside
from .eigenvalues import extreme_eigenvalues
from .functions.branched import Power
from .functions.wrapped import Wrapped
from .method import Singular, Term
from .options import OptionArguments, Options, as_vectors, check_out, delivered, inside_part
from .sums import Sums


@public
def generalized_funmv(
    f: ScalarFunction,
    B: Unchecked,
    b: ArrayLike,
    t: complex = 1.0,
    *,
    out: Array | None = None,
    **options: Unpack[OptionArguments],
) -> Result:
    """Compute U f(Σ) Vᴴ b, where tB = UΣVᴴ and Σ holds the nonzero singular values.

    Parameters
    ----------
    f : function
        As for `funmv`. Odd functions, such as sinh, are the cheapest.
    B : matrix or LinearOperator
        Of any shape; a `LinearOperator` needs `rmatvec`. It must have full rank unless f(σ)/σ stays
        bounded as σ → 0.
    b : array_like
        With an entry for each column of B.
    t : number
        A factor on B.
    out : ndarray, optional
        Receives the value.
    **options
        As for `funmv`. The tolerance refers to the answer, and the method and budgets to the
        smaller of BᴴB and BBᴴ.

    Returns
    -------
    Result
        The array is its `value`.

    Raises
    ------
    ConvergenceError
        If the tolerance is not met, or the answer overflows.
    ValueError
        For the input that `funmv` refuses, such as a vector of the wrong shape or with NaN.

    Examples
    --------
    >>> import numpy as np
    >>> import stencilfun as sf
    >>> B = np.array([[2.0, 0], [0, 1], [0, 0]])
    >>> value = sf.generalized_funmv(np.sinh, B, [1, 1]).value
    >>> np.allclose(value, np.sinh([2, 1, 0]))
    True
    """
    settings, f, t = Options(**options), functions.as_function(f), finite_number(t, "t")
    if is_frame(B):
        B = _with_columns_like_rows(B)
        b = aligned(b, listed(B.columns), "b")
    given, masked = as_vectors(B, b, "b"), inside_of(B) is not None
    gram, b = (
        (_Gram(B.restricted_to_mask()), inside_part(B, given)) if masked else (_Gram(B), given)
    )
    require_finite(b, "b")
    columns, _ = split_block(b, gram.B.shape[1:], "b")
    dtype = np.result_type(gram.result_dtype(b.dtype), t, 1.0 if f.real else 1j)
    value = np.zeros((gram.B.shape[0], len(columns)), dtype)
    shape = value.shape[: b.ndim]
    if out is not None:
        check_out(out, shape, dtype)
    solver = _Columns(gram, f, t, dtype, settings)
    try:
        for column, target in zip(columns, value.T, strict=True):
            if t and column.any():
                solver.solve(column.astype(dtype, copy=False), target)
    except ConvergenceError as failure:
        failure.result = Result(
            value.reshape(shape), math.inf, gram.count, solver.method, Status.FAILED
        )
        raise
    if masked:  # each point outside has the singular value |td|, and td/|td| as its vector
        outside = Wrapped(lambda z: np.where(z == 0, 0, np.sign(z) * f(np.abs(z))), not f.real)
        add_outside(B, [(Term(outside, t),)], [given], value.reshape(1, *shape))
    if solver.excess > 1:
        warnings.warn(
            f"rounding errors and conditioning limit the accuracy to {solver.excess:.3g} times the"
            " tolerance. Loosen rtol, or set atol if the answer is small beside b",
            AccuracyWarning,
            stacklevel=users_stack_level(),
        )
    return delivered(
        Result(value, solver.error, gram.count, solver.method, solver.status), shape, out
    )


def _with_columns_like_rows(frame: Unchecked) -> Unchecked:
    """As for any matrix, if they have the same labels. Here they may well have others."""
    order = matching(listed(frame.columns), listed(frame.index))
    return frame if order is None else frame.iloc[:, order]


class _Gram(Opaque):
    """BᴴB for a tall B, and otherwise BBᴴ."""

    def __init__(self, B: Unchecked) -> None:
        bound = math.inf
        if not isinstance(B, LinearOperator):
            B = B if scipy.sparse.issparse(B) else as_array(B, "B")
        if len(B.shape) != 2 or 0 in B.shape:
            raise ValueError(f"B must be a matrix that is not empty, but has shape {B.shape}")
        if scipy.sparse.issparse(B):
            B = clean_csr(B, "B")
            sums = [float(abs(B).sum(axis=axis, dtype=float).max()) for axis in (0, 1)]
            bound = sums[0] * sums[1] * (1 + 1e-6)
        elif isinstance(B, np.ndarray):
            B = B.astype(working_dtype(B.dtype), copy=False)
            require_finite(B, "B")
        self.B, self.tall, self.count = B, B.shape[0] > B.shape[1], 0
        super().__init__(self._product, (min(B.shape),), working_dtype(B.dtype, "B"))
        self.facts = Facts(Region.real(0, bound), hermitian=True)

    def _back(self, y: Array) -> Unchecked:
        if not isinstance(self.B, LinearOperator):
            return (self.B.T @ y.conj()).conj()
        try:
            return self.B.rmatvec(y)
        except NotImplementedError as error:
            raise ValueError("B needs an rmatvec, for products with its adjoint") from error

    def _product(self, x: Array) -> Unchecked:
        self.count += 1
        return self._back(self.B @ x) if self.tall else self.B @ self._back(x)

    def extreme(self, dtype: np.dtype, budget: float, least: bool) -> float:
        """The largest singular value of B by Lanczos, or the least: 0 if rounding hides it."""

        def is_known(ends: RitzEnds) -> bool:
            return not least or ends.low <= ends.rounding or ends.low_residual <= ends.low / 100

        ends = extreme_eigenvalues(self, dtype, 10, is_known, budget - self.count)
        if least:
            return math.sqrt(ends.low) if ends.low > ends.rounding else 0.0
        return math.sqrt(abs(ends.high) + ends.high_residual)


def _over_root(f: functions.Function, largest: float) -> functions.Function:
    """g(z) = f(√z)/√z, for √z up to `largest`."""
    if isinstance(f, Power):
        return functions.power((f.alpha - 1) / 2)
    if named := {functions.sign: functions.invsqrt, functions.sin: functions.sinc_sqrt}.get(f):
        return named
    small = (largest or 1.0) * np.array([1e-8, 1e-7])
    nearer, near = (f(small) / small).tolist()
    # Where g has a limit, stop short of 0/0; no digit of the answer depends on what lies beyond.
    floor = small[0] if abs(nearer - near) <= 1e-6 * abs(near) else 0.0
    at_zero = 0.0 if abs(nearer) < abs(near) else math.inf

    def g(z: Array) -> Array:
        root = np.sqrt(z if np.iscomplexobj(z) else np.abs(z))
        root = np.where(np.abs(root) < floor, floor, root)
        return np.where(root == 0, at_zero, f(root) / root)

    g.__name__ = f"{f.name}(σ)/σ"
    return functions.as_function(g)


class _Columns:
    """Solves column by column, and keeps the account of errors."""

    def __init__(
        self, gram: _Gram, f: functions.Function, t: complex, dtype: np.dtype, options: Options
    ) -> None:
        self.gram, self.f, self.t, self.dtype, self.options = gram, f, t, dtype, options
        self.rtol, self.eps = options.rtol_for(dtype), float(np.finfo(dtype).eps)
        self.error, self.excess, self.method = 0.0, 0.0, options.method
        self.status = Status.ESTIMATE

    def _singular_value(self, least: bool) -> float:
        return self.gram.extreme(self.dtype, self.options.max_matvecs or MAX_MATVECS, least)

    @cached_property
    def norm(self) -> float:
        return self._singular_value(least=False)

    @cached_property
    def term(self) -> Term:
        return Term(_over_root(self.f, abs(self.t) * self.norm), abs(self.t) ** 2, self.t)

    @cached_property
    def hidden(self) -> float:
        """How much g can magnify parts that are so faint in Bb that a method would miss them."""
        usual = float(np.abs(self.term(np.linspace(0.01, 1, 64) * self.norm**2)).max())
        if abs(self.term(0.0)) <= 10 * usual:
            return 1.0
        largest = float(abs(self.term(self._singular_value(least=True) ** 2)))
        if not math.isfinite(largest):
            raise self._needs_full_rank()
        return max(1.0, largest / usual) if usual else math.inf

    def _needs_full_rank(self) -> ValueError:
        return ValueError(
            f"{self.f.name}(σ)/σ is singular among the singular values of B. Unless it is"
            " bounded as σ → 0, B must have full rank"
        )

    def _inner(self, x: Array, share: float, atol: float) -> Result:
        options, most = self.options, self.options.max_matvecs
        if most is not None and most <= self.gram.count:
            raise ConvergenceError("max_matvecs ran out; raise it, or loosen rtol")
        rtol = max(share * self.rtol, self.eps)
        options = replace(options, rtol=rtol, max_matvecs=most and most - self.gram.count)
        try:
            result = Sums(self.gram, [(self.term,)], options, warns=False).apply([x], atol=atol)
        except Singular as error:
            raise self._needs_full_rank() from error
        self.method, self.status = result.method, Status.worst(self.status, result.status)
        return result

    def solve(self, b: Array, value: Array) -> None:
        gram, atol, norm = self.gram, self.options.atol, scipy.linalg.norm
        x = b if gram.tall else np.asarray(gram.B @ b, self.dtype)
        if not self.norm and np.any(gram.B @ b):
            raise ValueError("B is so small that BᴴB underflows; scale it up, and t down")
        if not (self.norm and x.any()):
            return
        # An error in g(BᴴB)b may grow by ‖B‖, though the answer itself grows by less.
        gain, share = (self.norm, 1 / 16) if gram.tall else (1.0, 0.5 / self.hidden)
        tightening = Tightening(share, self.eps / self.rtol if self.rtol else share)
        while True:
            result = self._inner(x, tightening.share, atol * tightening.share / gain)
            y = result.value[0]
            value[:] = gram.B @ y if gram.tall else y
            rounding = self.eps * self.norm * norm(y) * (1 if gram.tall else norm(b) / norm(x))
            error = gain * result.error + rounding
            allowed = max(atol, self.rtol * norm(value), float(np.finfo(self.dtype).tiny))
            used = result.error / (tightening.share * self.rtol * norm(y) or TINY)
            stuck = used > 1 or 2 * rounding > allowed or result.status == Status.UNCHECKED
            if stuck or not tightening.again(error / allowed, used, has_room=True):
                break
        if gram.tall and used > 1 and error > allowed > 2 * rounding:
            # Rounding errs most at small singular values, which B shrinks. A second run shows it.
            again = self._inner(RERUN_JITTER * x, tightening.share, atol * tightening.share / gain)
            difference = norm(gram.B @ again.value[0] / RERUN_JITTER - value)
            truncation = truncation_goal(0.0, result.error)
            error = min(error, gain * truncation + RERUN_MARGIN * difference + rounding)
        self.error = math.hypot(self.error, error)
        if result.status != Status.UNCHECKED:
            self.excess = max(self.excess, error / allowed)
