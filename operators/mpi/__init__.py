"""Grids and operators that are distributed over MPI ranks."""
