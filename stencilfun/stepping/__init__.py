"""Krylov methods that step in time, for exp and φ-functions."""
