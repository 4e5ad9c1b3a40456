"""Krylov methods that march in time, for exp and φ-functions."""
