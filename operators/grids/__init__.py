"""Grids, with their boundary conditions and cell volumes. They depend on no operator."""
