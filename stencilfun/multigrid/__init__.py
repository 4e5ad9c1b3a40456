"""Shifted solves with diffusion operators, by conjugate gradients and aggregation multigrid."""
