"""Aggregation multigrid for diffusion operators, and the conjugate gradients that it serves."""
