"""Equations in a fractional power of a positive operator."""

from typing import Unpack

import numpy as np
from numpy.typing import ArrayLike

from .. import functions
from ..api import expmv, funmv
from ..core import Array, OperatorLike, Result, as_operator
from ..core.arrays import positive_number, result_bytes, split_block
from ..core.operator import Operator, communicator_of
from ..core.public import public
from ..functions.phi_of_power import PhiOfPower
from ..integrators.boundary import boundary_source, require_steady
from ..method import Singular, Term
from ..options import OptionArguments, Options, as_vectors, checked_times, inside_part
from ..sums import Sums


@public
def fractional_solve(
    A: OperatorLike,
    b: ArrayLike,
    alpha: float,
    *,
    boundary: object = None,
    wall: object = None,
    out: Array | None = None,
    **options: Unpack[OptionArguments],
) -> Result:
    """Compute A^(-α)b, the solution of A^α u = b.

    The power is the spectral one, which keeps A's boundary conditions. Outside a mask b is ignored
    and u is zero.

    Parameters
    ----------
    A : operator
        Positive, so pass -Laplacian(grid). If it has a null space, as with Neumann or periodic
        faces, b must have no part in it, or `project=True` removes that.
    b : array_like
        The right side.
    alpha : float
        Any positive exponent.
    boundary, wall : optional
        The arguments of `A.boundary_source`. The equation is then A^α (u - w) = b, where w is the
        steady solution with these boundary values.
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
    >>> from stencilfun.operators import Grid, Laplacian
    >>> A = -Laplacian(Grid((20, 20)))
    >>> half = sf.pde.fractional_solve(A, np.ones((20, 20)), 0.5).value
    >>> np.allclose(A @ sf.pde.fractional_solve(A, half, 0.5).value, 1)
    True
    """
    alpha = positive_number(alpha, "alpha")
    f = functions.power(-alpha)
    with communicator_of(A).sharing_errors():
        source = as_vectors(A, b, "b")
        source = inside_part(A, source) if isinstance(A, Operator) else source
    if boundary is None and wall is None:
        return funmv(f, A, source, out=out, **options)
    if not isinstance(A := as_operator(A), Operator):
        raise ValueError("boundary values need an operator on a Grid, not a callable")
    with communicator_of(A).sharing_errors():
        for name, values in (("boundary", boundary), ("wall", wall)):
            require_steady(values, name, len(A.vector_shape), is_unambiguous=True)
        columns, is_block = split_block(source, A.vector_shape, "b")
    # The steady solution has Aw + s = 0. All columns of b share it.
    s = boundary_source(A, boundary, wall).reshape(columns[0].shape + (1,) * is_block)
    s = s.astype(np.result_type(A.result_dtype(source.dtype), 1j if np.iscomplexobj(s) else 1.0))
    if alpha == 1:  # In a closed domain it is then enough that b - s sums to zero.
        return funmv(f, A, source - s, out=out, **options)
    # The solution is u = A^(-alpha)·b + w, with w = -A⁻¹s.
    sums = Sums(A, [(Term(f, 1.0), Term(functions.inverse, 1.0, -1.0))], Options(**options), ())
    try:
        return sums.once([source, np.broadcast_to(s, source.shape)], out)
    except Singular as failure:
        failure.add_note("Boundary fluxes into a closed domain must add up to zero by themselves.")
        raise


@public
def fractional_diffusion(
    A: OperatorLike,
    u0: ArrayLike,
    alpha: float,
    t: ArrayLike = 1.0,
    *,
    out: Array | None = None,
    **options: Unpack[OptionArguments],
) -> Result:
    """Compute exp(-tA^α)u0, the solution at time t of u' = -A^α u.

    Parameters
    ----------
    A : operator
        Positive, so pass -Laplacian(grid). It may be singular.
    u0 : array_like
        The state at time 0.
    alpha : float
        Any positive exponent.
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
    >>> u = sf.pde.fractional_diffusion(np.diag([4.0, 9.0]), [1, 1], 0.5, t=2).value
    >>> np.allclose(u, np.exp([-4, -6]))
    True
    """
    with communicator_of(A).sharing_errors():
        alpha = positive_number(alpha, "alpha")
        times, axes = checked_times(t, result_bytes(as_vectors(A, u0, "u0")), Options(**options))
    if alpha == 1:
        return expmv(A, u0, -np.reshape(times, axes), out=out, **options)
    propagators = [PhiOfPower(0, alpha, -time) for time in times]
    # Each function holds its own time. If all times are zero, a factor of zero spares the work.
    return funmv(
        propagators if axes else propagators[0], A, u0, float(any(times)), out=out, **options
    )
