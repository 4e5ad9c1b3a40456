"""The wave equation, solved at any time in one recurrence."""

import cmath
from typing import Any, Unpack

from numpy.typing import ArrayLike

from ..core.arrays import result_bytes
from ..core.operator import team_of
from ..core.result import Result
from ..functions import cos_sqrt, sinc_sqrt
from ..method import Term
from ..options import OptionArguments, Options
from ..request import Request, as_vectors, checked_times
from .equation import Array


def wave(
    A: Any,
    u0: ArrayLike,
    v0: ArrayLike | None = None,
    t: ArrayLike = 1.0,
    *,
    out: Array | None = None,
    **options: Unpack[OptionArguments],
) -> Result:
    """cos(t√A)·u0 + t·sinc(t√A)·v0, the solution at t of u'' = -Au with u = u0 and u' = v0 at 0.

    A is positive: pass `-Laplacian(grid)`. It may be singular. Without v0 it starts from rest.
    The velocity at t is `wave(A, v0, -(A @ u0), t)`. A sequence of times adds a first axis. Other
    arguments are those of `funmv`.
    """
    with team_of(A).agree():
        sources = [as_vectors(A, u0, "u0")] + ([] if v0 is None else [as_vectors(A, v0, "v0")])
        request = _request(A, sources, t, Options(**options))
    return request.once(sources, out)


def _request(A: Any, sources: list[Array], t: ArrayLike, options: Options) -> Request:
    if sources[-1].shape != sources[0].shape:
        raise ValueError(f"v0 has shape {sources[-1].shape}, but u0 has shape {sources[0].shape}")
    times, axes = checked_times(t, result_bytes(sources[0]))
    squares = [time * time for time in times]
    if not all(map(cmath.isfinite, squares)):
        raise ValueError("t is too large: its square overflows")
    terms = [
        (Term(cos_sqrt, square), Term(sinc_sqrt, square, time))[: len(sources)]
        for time, square in zip(times, squares, strict=True)
    ]
    return Request(A, terms, axes, options)
