"""The tests of the integrators share these reaction terms and an explicit reference solver."""

import numpy as np
from scipy.integrate import solve_ivp

from stencilfun.operators import Grid, Laplacian


def explicit(matrix, g, times, u0):
    """Return the solution of u' = matrix·u + g(t, u) at the times, by DOP853."""

    def slope(t, y):
        return matrix @ y + np.ravel(g(t, y.reshape(u0.shape)))

    span = (times[0], times[-1])
    y = solve_ivp(slope, span, u0.ravel(), "DOP853", times, rtol=1e-12, atol=1e-13).y
    return y.T.reshape(len(times), *u0.shape)


def cubic(t, u):
    return u - u**3


def brusselator(t, w):
    u, v = w
    return 1 - 4 * u + u * u * v, 3 * u - u * u * v


def brusselator_jacobian(t, w):
    u, v = w
    return [[2 * u * v - 4, u * u], [3 - 2 * u * v, -u * u]]


ORDERS = {"euler": 1, "etdrk2": 2, "etdrk4": 4, "hochost4": 4, "exprb32": 3, "exprb43": 4}


def stiff_problem(n):
    """Return A, g and the profile of Hochbruck and Ostermann's problem, u = profile·exp(t)."""
    grid = Grid(n, extent=[(0, 1)])
    (x,) = grid.coordinates
    profile = x * (1 - x)

    def g(t, u):
        return 1 / (1 + u * u) + (profile + 2) * np.exp(t) - 1 / (1 + (profile * np.exp(t)) ** 2)

    return Laplacian(grid), g, profile
