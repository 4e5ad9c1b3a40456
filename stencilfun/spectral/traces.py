"""Projectors, and traces by Hutchinson's estimator: the mean of zᵀf(A)z over random signs z."""

from collections.abc import Sequence
from typing import Any, Unpack

import numpy as np
from numpy.typing import ArrayLike

from ..api import plan
from ..core import Array, Operator, OperatorLike, ScalarFunction, as_operator
from ..expansions.chebyshev import Chebyshev
from ..functions import indicator
from ..options import OptionArguments
from ..plans import Plan
from .sampling import Estimate, Seed, average


def whole_operator(A: OperatorLike) -> Operator:
    """A as an operator whose size is known and whose vectors this process holds in full."""
    operator = as_operator(A)
    if not isinstance(operator, Operator):
        raise ValueError("the size of a callable is unknown; use as_operator(A, shape=...)")
    if operator.communicator.size > 1:
        raise ValueError("traces and densities of an operator spread over MPI are not supported")
    return operator


def projector(
    A: OperatorLike,
    lo: float,
    hi: float,
    *,
    degree: int | None = None,
    **options: Unpack[OptionArguments],
) -> Plan:
    """The projector on the eigenvectors with lo ≤ λ ≤ hi, as `plan` returns it.

    By default it meets the tolerance, which takes a gap in the spectrum around lo and hi. With a
    `degree` it is a Jackson-damped polynomial instead, with values between 0 and 1 and edges
    blurred over about π/degree of half the spectrum's width.
    """
    if degree is not None:
        if options.get("method") is not None:
            raise ValueError("give either a degree or a method, not both")
        options["method"] = Chebyshev(degree=degree, damping="jackson")
    return plan(indicator(lo, hi), A, **options)


def _trace_of(F: Plan, A: Operator, samples: int, seed: Seed) -> Estimate:
    def form(z: Array) -> Any:
        return np.einsum("...i,i", F @ z, z, dtype=np.result_type(F.dtype, float))

    return average(form, F.shape[0], F.dtype, samples, seed, A.inside)


def trace(
    f: ScalarFunction | Sequence[ScalarFunction], A: OperatorLike, t: ArrayLike = 1.0, *,
    samples: int = 32, seed: Seed = 0, **options: Unpack[OptionArguments],
) -> Estimate:  # fmt: skip
    """The trace of f(tA), from `samples` products with it.

    Several functions or times share the random vectors. Other arguments are those of `funmv`.
    """
    A = whole_operator(A)
    return _trace_of(plan(f, A, t, **options), A, samples, seed)


def eigenvalue_count(
    A: OperatorLike, lo: float, hi: float, *, degree: int | None = 256,
    samples: int = 32, seed: Seed = 0, **options: Unpack[OptionArguments],
) -> Estimate:  # fmt: skip
    """How many eigenvalues of a Hermitian A lie in [lo, hi]: the trace of `projector`.

    Eigenvalues within the blur of an edge count in part. The standard error does not cover that.
    """
    A = whole_operator(A)
    P = projector(A, lo, hi, degree=degree, **options)
    value, standard_error = _trace_of(P, A, samples, seed)
    return Estimate(value.real, standard_error)
