"""Exponential integrators, beneath `pde.integrate`, `pde.snapshots` and the `solve_ivp` methods."""
