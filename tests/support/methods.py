"""Tests sweep over these lists of methods. A new method belongs in `ALL_METHODS`."""

import pytest

import stencilfun as sf

SUBSTEPPING_METHODS = [sf.Faber(), sf.Leja(), sf.Taylor()]


def method_name(method):
    return type(method).__name__


ALL_METHODS = [
    None, sf.Chebyshev(), sf.Chebyshev(summation="clenshaw"), sf.Taylor(), sf.Leja(), sf.Faber(),
    sf.Separable(), sf.Arnoldi(), sf.TwoPassLanczos(), sf.CompressedLanczos(), sf.MultiShift(),
    sf.RationalKrylov(), sf.Restarted(), sf.Quadrature(), sf.TimeStepping(), sf.ResidualTime(),
]  # fmt: skip


SYMMETRIC_ONLY = (sf.TwoPassLanczos, sf.CompressedLanczos, sf.MultiShift)


def declined_by(*kinds, **cases):
    """Mark the methods that must decline a test when its parameters have the values `cases`."""
    return pytest.mark.declined_by(kinds=kinds, cases=cases)


LANCZOS_METHODS = [
    sf.Arnoldi(), sf.TwoPassLanczos(), sf.CompressedLanczos(), sf.Restarted(), sf.Quadrature()
]  # fmt: skip
