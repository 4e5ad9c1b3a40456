"""Grids, and the finite differences, finite volumes and finite elements that live on them."""
