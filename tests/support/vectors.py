"""Test vectors are seeded, so that every run sees the same data."""

import numpy as np


def random_vector(shape, dtype=float, seed=0):
    """Return standard normal entries, with an independent imaginary part if dtype is complex."""
    rng = np.random.default_rng(seed)
    entries = rng.standard_normal(shape)
    if np.dtype(dtype).kind == "c":
        entries = entries + 1j * rng.standard_normal(shape)
    return entries.astype(dtype)


def uniform_vector(shape, seed=0):
    """Return entries that are drawn uniformly from [0, 1)."""
    return np.random.default_rng(seed).random(shape)


def unit(n, k=0):
    return np.eye(1, n, k)[0]
