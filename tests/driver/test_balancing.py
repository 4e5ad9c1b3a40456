"""Unknowns whose units differ by many decades are rescaled before the solve."""

import numpy as np
import pytest
import scipy.linalg
import scipy.sparse
from scipy.sparse.linalg import aslinearoperator

import stencilfun as sf
from stencilfun import functions as F
from stencilfun.operators import Grid, Laplacian
from tests.support.checks import relative_error
from tests.support.vectors import random_vector


class TestUnlikeUnits:
    @pytest.mark.parametrize("method", [None, sf.Arnoldi(), sf.TimeStepping(), sf.Taylor()])
    @pytest.mark.parametrize("ratio", [1e7, 1e20])
    def test_an_oscillator(self, method, ratio):
        result = sf.expmv([[0, 3 / ratio], [-3 * ratio, 0]], [1, 0], method=method)
        assert relative_error(result.value, np.array([np.cos(3), -ratio * np.sin(3)])) <= 1e-8

    def test_a_wave_in_displacement_and_velocity(self):
        L, u0 = Laplacian(Grid(600, spacing=1e-3)).tosparse(), random_vector(600, seed=5)
        A = scipy.sparse.block_array([[None, scipy.sparse.eye_array(600)], [L, None]])
        squares, Q = np.linalg.eigh(-L.toarray())
        omega, c = np.sqrt(squares), Q.T @ u0
        exact = np.append(Q @ (np.cos(omega / 20) * c), -Q @ (omega * np.sin(omega / 20) * c))
        result = sf.expmv(A, np.append(u0, 0 * u0), 1 / 20)
        assert relative_error(result.value, exact) <= 1e-8
        assert result.matvecs < 1000  # ‖tA‖ is 200,000

    @pytest.mark.parametrize("link", [1e2, 1e4, 1e6])
    def test_a_chain(self, link):
        M, units = np.eye(8, k=-1) - np.diag(1 + 0.37 * np.arange(8)), link ** np.arange(8)
        exact = units * (scipy.linalg.expm(M) @ (1 / units))
        A = units[:, None] * M / units
        assert relative_error(sf.expmv(A, np.ones(8)).value, exact) <= 1e-8
        if link == 100:  # its products alone do not show the units
            with pytest.warns(sf.AccuracyWarning):
                sf.expmv(aslinearoperator(A), np.ones(8))

    def test_a_power_and_a_sum(self):
        M, units = np.eye(30) + random_vector((30, 30), seed=5) / 12, 10.0 ** np.linspace(-6, 6, 30)
        A, b = units[:, None] * M / units, random_vector(30, seed=5)
        root = units * (scipy.linalg.sqrtm(M) @ b)
        assert relative_error(sf.funmv(F.sqrt, A, units * b).value, root) <= 1e-8
        E = scipy.linalg.expm(M)
        exact = units * (E @ b + np.linalg.solve(M, E @ b - b))
        assert relative_error(sf.phimv(A, [units * b] * 2).value, exact) <= 1e-8
