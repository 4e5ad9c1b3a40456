"""Krylov methods, one a file, on one factorisation and one error control."""
