"""Methods and integrators on distributed operators are compared with a single process."""

import numpy as np
import pytest

import stencilfun as sf
from stencilfun.method import Method
from stencilfun.operators import Advection, Diffusion, Laplacian
from stencilfun.pde import pointwise
from tests.support.vectors import uniform_vector

from .common import BOUNDARIES, SHAPE, assert_close, assert_same, grids

K, B = 1 + uniform_vector(SHAPE, 1), uniform_vector(SHAPE)


def compare(comm, bc, f, build, t, method):
    whole, grid, part = grids(comm, bc=bc)
    expected = sf.funmv(f, build(whole, K), B, t, rtol=1e-11).value
    result = sf.funmv(f, build(grid, K[part]), B[part], t, method=method)
    assert_same(comm, (result.error, result.matvecs, result.status, repr(result.method)))
    assert_close(grid, result.value, expected, 1e-8, (bc, method))


def transport(grid, k):
    return Diffusion(grid, k) + Advection(grid, [2.0, -1.0, 0.5])


def stiffness(grid, k):
    return -Diffusion(grid, k).shift(-1)


def check_an_expansion_for_each_boundary(comm):
    for bc in BOUNDARIES:
        for summation in ("forsythe", "clenshaw"):
            compare(comm, bc, sf.functions.exp, Diffusion, 2.0, sf.Chebyshev(summation=summation))


def check_restarted_krylov_for_each_boundary(comm):
    for bc in BOUNDARIES:
        compare(comm, bc, sf.functions.exp, transport, 0.5, sf.Restarted(8))


def check_an_integrator_for_each_boundary(comm):
    def solve(grid, part, **options):
        def reaction(t, u):
            return u - u**3 + t * grid.coordinates[0] / 10

        return sf.pde.integrate(Diffusion(grid, K[part]), reaction, (0, 0.1), B[part], **options)

    fixed = {"dt": 0.05, "rtol": 1e-10}
    cases = [(bc, fixed, 1e-9) for bc in BOUNDARIES]
    cases += [("neumann", {"method": name, "rtol": 1e-4}, 1e-4) for name in ("etdrk4", "exprb32")]
    for bc, options, rtol in cases:
        whole, grid, part = grids(comm, bc=bc)
        expected, found = solve(whole, ..., **options), solve(grid, part, **options)
        assert_close(grid, found.u, expected.u, rtol, (bc, options))


def brusselator(t, w, feed):
    u, v = w
    return feed - 4 * u + u * u * v, 3 * u - u * u * v


def check_compiled_reactions_and_snapshots_on_a_mask(comm):
    def solve(grid, part, method):
        operators, g = [Diffusion(grid, K[part]), Laplacian(grid)], pointwise(brusselator, K[part])
        stream = sf.pde.snapshots(
            operators, g, (0, 0.2), [B[part], K[part]], method, rtol=1e-4, t_eval=[0.05, 0.2],
            atol=[1e-9, 1e-7], t_stops=[0.1],
        )  # fmt: skip
        return np.array([u for t, u in stream if comm.allreduce(t)]).reshape(4, *B[part].shape)

    # Blocks of 64 and 65 points lie on either side of the size from which kernels are used.
    masks = {
        None: uniform_vector(SHAPE, 2) < 0.9,
        "exprb32": uniform_vector(64 * comm.size + 1) < 0.9,
    }
    for method, mask in masks.items():
        whole, grid, part = grids(comm, mask.shape, mask, bc="neumann")
        K, B = 1 + uniform_vector(mask.shape, 1), uniform_vector(mask.shape)
        assert_close(grid, solve(grid, part, method), solve(whole, ..., method), 1e-4, method)


def check_waves_fractional_powers_and_boundary_values(comm):
    def solutions(grid, part):
        A, u = Diffusion(grid, K[part]), B[part]
        yield sf.pde.wave(-A, u, u**2, t=[0.5, 1]).value
        yield sf.pde.fractional_solve(-A, u, 0.5).value
        yield sf.pde.integrate(A, None, (0, 1), u, boundary=2.0, rtol=1e-8).u

    whole, grid, part = grids(comm, bc=BOUNDARIES[-1])
    for expected, found in zip(solutions(whole, ...), solutions(grid, part), strict=True):
        assert_close(grid, found, expected, 2e-8)


def check_every_method(comm):
    exported = [getattr(sf, name) for name in sf.__all__]
    kinds = [kind for kind in exported if isinstance(kind, type) and issubclass(kind, Method)]
    assert len(kinds) >= 13
    for kind in kinds:
        if kind.__name__ == "Separable":
            continue
        if kind in (sf.MultiShift, sf.Quadrature):
            compare(comm, BOUNDARIES[-1], sf.functions.invsqrt, stiffness, 1.0, kind())
        else:
            compare(comm, BOUNDARIES[-1], sf.functions.exp, Diffusion, 0.5, kind())


def check_the_automatic_choice(comm):
    compare(comm, "dirichlet", sf.functions.exp, transport, 1.0, None)
    compare(comm, "neumann", sf.functions.log, stiffness, 1.0, None)
    compare(comm, "dirichlet", sf.functions.invsqrt, lambda grid, _: -Laplacian(grid), 1.0, None)
    if comm.size > 1:
        _, grid, _ = grids(comm)
        with pytest.raises(ValueError):
            sf.expmv(Laplacian(grid), np.ones(grid.local_shape), method=sf.Separable())
