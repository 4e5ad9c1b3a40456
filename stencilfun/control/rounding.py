"""The allowances for rounding."""

QUADRATURE_SUM = 32
"""In units of EPS times the sum of the terms' sizes; each weight is a product over many cycles."""


ZERO_SHARE = 64
"""In units of eps: a part of a vector that is taken for rounding error, and so for zero."""
