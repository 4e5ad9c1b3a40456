"""Spectral projectors, and estimates of traces, eigenvalue counts and densities."""

from .densities import density
from .sampling import Estimate
from .traces import eigenvalue_count, projector, trace

__all__ = ["Estimate", "density", "eigenvalue_count", "projector", "trace"]
