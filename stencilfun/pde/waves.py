"""The wave equation, solved at any time in one recurrence."""

import cmath
import warnings
from typing import Unpack

import numpy as np
from numpy.typing import ArrayLike

from ..core import Array, OperatorLike, Region, Result
from ..core.arrays import result_bytes
from ..core.operator import Operator, communicator_of
from ..core.public import public, users_stack_level
from ..functions import cos_sqrt, sinc_sqrt
from ..method import Term
from ..options import OptionArguments, Options, as_vectors, checked_times
from ..sums import Sums


@public
def wave(
    A: OperatorLike,
    u0: ArrayLike,
    v0: ArrayLike | None = None,
    t: ArrayLike = 1.0,
    *,
    out: Array | None = None,
    **options: Unpack[OptionArguments],
) -> Result:
    """Compute cos(t√A)u0 + t·sinc(t√A)v0, the solution at time t of u'' = -Au.

    It takes no time steps. The velocity at t is `wave(A, v0, -(A @ u0), t)`.

    Parameters
    ----------
    A : operator
        Positive, so pass -Laplacian(grid). It may be singular.
    u0, v0 : array_like
        The values of u and u' at time 0. Without v0 the wave starts from rest.
    t : number, or sequence of numbers
        A sequence adds a first axis to the value.
    out : ndarray, optional
        Receives the value.
    **options
        Those of `funmv`, such as `rtol`, `atol`, `method` and `max_vectors`.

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
    >>> sf.pde.wave([[4.0]], [1.0], t=np.pi / 2).value.round(6)  # half a period
    array([-1.])
    """
    with communicator_of(A).sharing_errors():
        sources = [as_vectors(A, u0, "u0")] + ([] if v0 is None else [as_vectors(A, v0, "v0")])
        sums = _cos_and_sinc(A, sources, t, Options(**options))
    region = sums.A.facts.region if isinstance(sums.A, Operator) else Region()
    if region.left < region.right <= 0 and np.isrealobj(t):
        warnings.warn(
            "A is negative, so u'' = -Au grows and does not oscillate. For waves pass -A",
            stacklevel=users_stack_level(),
        )
    return sums.once(sources, out)


def _cos_and_sinc(A: OperatorLike, sources: list[Array], t: ArrayLike, options: Options) -> Sums:
    """Return the sums cos(t√A)·sources[0] + t·sinc(t√A)·sources[1]; the second may be absent."""
    if sources[-1].shape != sources[0].shape:
        raise ValueError(f"v0 has shape {sources[-1].shape}, but u0 has shape {sources[0].shape}")
    times, axes = checked_times(t, result_bytes(sources[0]), options)
    squares = [time * time for time in times]
    if not all(map(cmath.isfinite, squares)):
        raise ValueError("t is too large: its square overflows")
    terms = [
        (Term(cos_sqrt, square), Term(sinc_sqrt, square, time))[: len(sources)]
        for time, square in zip(times, squares, strict=True)
    ]
    return Sums(A, terms, options, axes)
