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
from .core.work import MAX_MATVECS, Work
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
    settings = Options(**options)
    f = functions.as_function(f)
    t = finite_number(t, "t")
    if is_frame(B):
        B = _with_columns_like_rows(B)
        b = aligned(b, listed(B.columns), "b")
    given = as_vectors(B, b, "b")
    masked = inside_of(B) is not None
    work = Work(settings.max_matvecs or MAX_MATVECS)
    gram = _Gram(B.restricted_to_mask() if masked else B, work)
    b = inside_part(B, given) if masked else given
    require_finite(b, "b")
    columns, _ = split_block(b, gram.B.shape[1:], "b")
    dtype = np.result_type(gram.result_dtype(b.dtype), t, 1.0 if f.real else 1j)
    value = np.zeros((gram.B.shape[0], len(columns)), dtype)
    shape = value.shape[: b.ndim]
    if out is not None:
        check_out(out, shape, dtype)
    solver = _ColumnSolver(gram, f, t, dtype, settings)
    try:
        for column, target in zip(columns, value.T, strict=True):
            if t and column.any():
                solver.solve(column.astype(dtype, copy=False), target)
    except ConvergenceError as failure:
        failure.result = Result(
            value.reshape(shape), math.inf, work.matvecs, solver.method, Status.FAILED
        )
        raise
    if masked:
        # Outside the mask B is diagonal, and an entry d gives the factor f(|td|)·td/|td|.
        outside = Wrapped(lambda z: np.where(z == 0, 0, np.sign(z) * f(np.abs(z))), not f.real)
        add_outside(B, [(Term(outside, t),)], [given], value.reshape(1, *shape))
    if solver.excess > 1:
        warnings.warn(
            f"rounding errors and conditioning limit the accuracy to {solver.excess:.3g} times the"
            " tolerance. Loosen rtol, or set atol if the answer is small beside b",
            AccuracyWarning,
            stacklevel=users_stack_level(),
        )
    result = Result(value.reshape(shape), solver.error, work.matvecs, solver.method, solver.status)
    return delivered(result, out)


def _with_columns_like_rows(frame: Unchecked) -> Unchecked:
    """Return the DataFrame with its columns in the order of its rows, if their labels agree.

    Any matrix is treated so, but only here may the columns have other labels than the rows.
    """
    order = matching(listed(frame.columns), listed(frame.index))
    return frame if order is None else frame.iloc[:, order]


class _Gram(Opaque):
    """The smaller Gram matrix: BᴴB for a tall B, and otherwise BBᴴ. Products count in `work`."""

    def __init__(self, B: Unchecked, work: Work) -> None:
        bound = math.inf
        if not isinstance(B, LinearOperator):
            B = B if scipy.sparse.issparse(B) else as_array(B, "B")
        if len(B.shape) != 2 or 0 in B.shape:
            raise ValueError(f"B must be a matrix that is not empty, but has shape {B.shape}")
        if scipy.sparse.issparse(B):
            B = clean_csr(B, "B")
            sums = [float(abs(B).sum(axis=axis, dtype=float).max()) for axis in (0, 1)]
            bound = sums[0] * sums[1] * (1 + 1e-6)  # ‖B‖₂² ≤ ‖B‖₁·‖B‖∞, with room for rounding.
        elif isinstance(B, np.ndarray):
            B = B.astype(working_dtype(B.dtype), copy=False)
            require_finite(B, "B")
        self.B, self.work = B, work
        self.tall = B.shape[0] > B.shape[1]
        super().__init__(self._product, (min(B.shape),), working_dtype(B.dtype, "B"))
        self.facts = Facts(Region.real(0, bound), hermitian=True)

    def _adjoint_product(self, y: Array) -> Unchecked:
        if not isinstance(self.B, LinearOperator):
            return (self.B.T @ y.conj()).conj()
        try:
            return self.B.rmatvec(y)
        except NotImplementedError as error:
            raise ValueError("B needs an rmatvec, for products with its adjoint") from error

    def _product(self, x: Array) -> Unchecked:
        self.work.matvecs += 1
        return self._adjoint_product(self.B @ x) if self.tall else self.B @ self._adjoint_product(x)

    def extreme_singular_value(self, dtype: np.dtype, least: bool) -> float:
        """Return the largest singular value of B, or the least, as Lanczos estimates it.

        The least is returned as 0 if it cannot be told from zero because of rounding.
        """

        def is_known(ends: RitzEnds) -> bool:
            return not least or ends.low <= ends.rounding or ends.low_residual <= ends.low / 100

        ends = extreme_eigenvalues(self, dtype, 10, is_known, self.work.remaining)
        if least:
            return math.sqrt(ends.low) if ends.low > ends.rounding else 0.0
        return math.sqrt(abs(ends.high) + ends.high_residual)


def _gram_function(f: functions.Function, largest: float) -> functions.Function:
    """Return g(z) = f(√z)/√z, for singular values √z up to `largest`."""
    if isinstance(f, Power):
        return functions.power((f.alpha - 1) / 2)
    if named := {functions.sign: functions.invsqrt, functions.sin: functions.sinc_sqrt}.get(f):
        return named
    small = (largest or 1.0) * np.array([1e-8, 1e-7])
    nearer, near = (f(small) / small).tolist()
    # If g has a limit at 0, it is held constant below a floor. That avoids 0/0, and changes no
    # digit of the answer.
    floor = small[0] if abs(nearer - near) <= 1e-6 * abs(near) else 0.0
    at_zero = 0.0 if abs(nearer) < abs(near) else math.inf

    def g(z: Array) -> Array:
        root = np.sqrt(z if np.iscomplexobj(z) else np.abs(z))
        root = np.where(np.abs(root) < floor, floor, root)
        return np.where(root == 0, at_zero, f(root) / root)

    g.__name__ = f"{f.name}(σ)/σ"
    return functions.as_function(g)


class _ColumnSolver:
    """A solver for one column of b at a time, which gathers the errors of all columns."""

    def __init__(
        self, gram: _Gram, f: functions.Function, t: complex, dtype: np.dtype, options: Options
    ) -> None:
        self.gram, self.f, self.t, self.dtype, self.options = gram, f, t, dtype, options
        self.rtol, self.eps = options.rtol_for(dtype), float(np.finfo(dtype).eps)
        self.method = options.method
        self.status = Status.ESTIMATE
        self.error = 0.0
        self.excess = 0.0
        """The largest ratio of a column's error to its tolerance."""

    @cached_property
    def norm(self) -> float:
        """An estimate of ‖B‖₂."""
        return self.gram.extreme_singular_value(self.dtype, least=False)

    @cached_property
    def term(self) -> Term:
        """The function t·g(|t|²z), which is applied to the Gram matrix."""
        return Term(_gram_function(self.f, abs(self.t) * self.norm), abs(self.t) ** 2, self.t)

    @cached_property
    def amplification(self) -> float:
        """The ratio of |g| at the least singular value to its typical size, and at least 1.

        Components of Bb at small singular values may be too small for a method to notice, and g
        magnifies them by up to this factor. The tolerance is divided by it.
        """
        typical = float(np.abs(self.term(np.linspace(0.01, 1, 64) * self.norm**2)).max())
        if abs(self.term(0.0)) <= 10 * typical:
            return 1.0
        least = self.gram.extreme_singular_value(self.dtype, least=True)
        largest = float(abs(self.term(least**2)))
        if not math.isfinite(largest):
            raise self._needs_full_rank()
        return max(1.0, largest / typical) if typical else math.inf

    def _needs_full_rank(self) -> ValueError:
        return ValueError(
            f"{self.f.name}(σ)/σ is singular among the singular values of B. Unless it is"
            " bounded as σ → 0, B must have full rank"
        )

    def _apply_gram_function(self, x: Array, share: float, atol: float) -> Result:
        """Return `term` of the Gram matrix applied to x, to this `share` of rtol."""
        options = replace(self.options, rtol=max(share * self.rtol, self.eps))
        if options.max_matvecs is not None:
            if not self.gram.work.remaining:
                raise ConvergenceError("max_matvecs ran out; raise it, or loosen rtol")
            options = replace(options, max_matvecs=self.gram.work.remaining)
        try:
            result = Sums(self.gram, [(self.term,)], options, warns=False).apply([x], atol=atol)
        except Singular as error:
            raise self._needs_full_rank() from error
        self.method = result.method
        self.status = Status.worst(self.status, result.status)
        return result

    def solve(self, b: Array, value: Array) -> None:
        """Write the answer for the column b into `value`, with tighter inner solves if needed."""
        gram, atol, norm = self.gram, self.options.atol, scipy.linalg.norm
        x = b if gram.tall else np.asarray(gram.B @ b, self.dtype)
        if not self.norm and np.any(gram.B @ b):
            raise ValueError("B is so small that BᴴB underflows; scale it up, and t down")
        if not (self.norm and x.any()):
            return
        # An error in g(BᴴB)b may grow by ‖B‖, though the answer itself grows by less.
        gain, share = (self.norm, 1 / 16) if gram.tall else (1.0, 0.5 / self.amplification)
        tightening = Tightening(share, self.eps / self.rtol if self.rtol else share)
        while True:
            result = self._apply_gram_function(x, tightening.share, atol * tightening.share / gain)
            y = result.value[0]
            value[:] = gram.B @ y if gram.tall else y
            rounding = self.eps * self.norm * norm(y) * (1 if gram.tall else norm(b) / norm(x))
            error = gain * result.error + rounding
            allowed = max(atol, self.rtol * norm(value), float(np.finfo(self.dtype).tiny))
            inner_excess = result.error / (tightening.share * self.rtol * norm(y) or TINY)
            cannot_improve = (
                inner_excess > 1 or 2 * rounding > allowed or result.status == Status.UNCHECKED
            )
            if cannot_improve or not tightening.again(
                error / allowed, inner_excess, is_above_rounding=True
            ):
                break
        if gram.tall and inner_excess > 1 and error > allowed > 2 * rounding:
            # Rounding errors are largest at the small singular values, where B damps them. A second
            # run, on a multiple of x, shows how much of them is left.
            rerun = self._apply_gram_function(
                RERUN_JITTER * x, tightening.share, atol * tightening.share / gain
            )
            difference = norm(gram.B @ rerun.value[0] / RERUN_JITTER - value)
            truncation = truncation_goal(0.0, result.error)
            error = min(error, gain * truncation + RERUN_MARGIN * difference + rounding)
        self.error = math.hypot(self.error, error)
        if result.status != Status.UNCHECKED:
            self.excess = max(self.excess, error / allowed)
