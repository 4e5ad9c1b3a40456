"""Solvers of one shifted system (A - shift·I)x = b. `base.py` defines their common interface."""
