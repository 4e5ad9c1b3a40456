"""The benchmarks run, their references are right, and they notice a wrong answer."""

import importlib.util
import json
import sys
from dataclasses import replace
from pathlib import Path

import mpmath
import numpy as np
import pytest
import scipy.integrate

import stencilfun as sf

sys.path.insert(0, str(Path(__file__).parents[1]))

from benchmarks import accuracy, command, cores, experts, problems, reaction, reference
from benchmarks.accuracy import cases, exact, layered, sweep
from benchmarks.measure import Answer, Side, compare, relative_error
from benchmarks.session import Session


def test_a_run_reports_scipy_and_skips_missing_peers(tmp_path, monkeypatch, capsys):
    find = importlib.util.find_spec
    absent = ("devito", "quspin", "pygsp", "pyamg")
    monkeypatch.setattr(
        importlib.util,
        "find_spec",
        lambda name, *rest: None if name in absent else find(name, *rest),
    )
    results, picture = tmp_path / "results.json", tmp_path / "results.png"
    names = ["heat", "fractional", "advection", "box", "graph", "scaling", "masked", "limit"]
    names += ["stiff", "contrast"]
    files = ["--json", str(results), "--plot", str(picture)]
    assert command.main([*names, "--size", "10", "--skip", "fft", *files]) == 0

    saved = json.loads(results.read_text())
    assert saved["machine"]["versions"]["numpy"] == np.__version__
    assert {row["benchmark"] for row in saved["rows"]} == set(names)
    skipped = {row["side"]: row["note"] for row in saved["rows"] if row["status"] == "skipped"}
    assert skipped == {
        "Devito": "devito is not installed",
        "QuSpin": "quspin is not installed",
        "PyGSP": "pygsp is not installed",
        "pyamg": "pyamg is not installed",
        "scipy.fft": "left out by --skip",
    }
    heat = {
        row["side"]: row for row in saved["rows"] if row["benchmark"] == "heat" and row["error"]
    }
    for side in ("stencilfun", "expm_multiply", "funm_multiply_krylov"):
        assert heat[side]["error"] <= 1e-8
        assert heat[side]["products"] > 0 and heat[side]["vectors"] >= 1
    assert "SKIPPED; devito is not installed" in capsys.readouterr().out
    assert picture.read_bytes().startswith(b"\x89PNG")


def test_an_unknown_name_is_refused(capsys):
    with pytest.raises(SystemExit):
        command.main(["haet"])
    assert "unknown name 'haet'" in capsys.readouterr().err


def test_inexact_answers_are_marked():
    right, off = Side(lambda: Answer(np.ones(3))), Side(lambda: Answer(np.full(3, 1 + 1e-7)))
    sides = [off, replace(off, name="rough peer"), replace(right, name="peer")]
    rows = compare(Session(), "", sides, np.ones(3))
    assert [row.status for row in rows] == ["wrong", "inaccurate", "ok"]


def power_law(n):
    return problems.graph("", problems.adjacency("power law", n**3))


@pytest.mark.parametrize(
    "make",
    [
        problems.heat,
        problems.fractional,
        problems.advection,
        problems.schrodinger,
        problems.box_exp,
        problems.box_invsqrt,
        power_law,
    ],
)
def test_operator_matrix_and_reference_agree_with_dense_algebra(make):
    problem = make(7)
    matrix = problem.matrix[0].toarray()
    assert problem.matrix[0].indices.dtype == np.int32
    assert relative_error(problem.operator[0].tosparse().toarray(), matrix) < 1e-14
    if problem.f == sf.functions.exp:
        expected = exact.expm(problem.t * matrix) @ problem.b.ravel()
    else:
        values, vectors = np.linalg.eigh(matrix)
        expected = vectors @ (values**-0.5 * (problem.b.ravel() @ vectors))
    assert relative_error(problem.reference, expected) < 1e-10


def test_reaction_reference():
    k, start = problems.coefficient((6, 6, 6)), problems.vector((6, 6, 6))
    A = problems.diffusion_matrix(k)
    expected = scipy.integrate.solve_ivp(
        lambda t, u: A @ u + reaction.growth(t, u), (0, 5), start.ravel(), rtol=1e-11, atol=1e-14
    ).y[:, -1]
    assert relative_error(reference.reaction(k, start, 5.0), expected) < 1e-7
    coarse, fine = (
        relative_error(experts.runge_kutta_chebyshev(k, start, 5.0, steps)[0], expected)
        for steps in (200, 400)
    )
    assert 3.5 < coarse / fine < 4.5


def test_the_integrators_run_beside_the_experts(tmp_path, monkeypatch):
    monkeypatch.setattr(reaction, "TARGETS", (1e-3,))
    results = tmp_path / "results.json"
    files = ["--json", str(results), "--plot", str(tmp_path / "results.png")]
    assert command.main(["spectral", "reaction", "--size", "5", *files]) == 0
    rows = json.loads(results.read_text())["rows"]
    assert len(rows) == 9 and all(row["status"] == "ok" and row["error"] for row in rows)


def test_extended_references_lie_within_their_uncertainty():
    rng = np.random.default_rng(0)
    G, b = rng.standard_normal((6, 6)), rng.standard_normal(6)
    H, T = G @ G.T, 3 * np.eye(6) + np.triu(G)
    trials = [
        (exact.Spectral(H, 0).apply(np.sqrt, 2.0, b), mpmath.sqrtm, H),
        (exact.Spectral(-H, 0).apply(np.exp, 2.0, b), mpmath.expm, -H),
        (exact.by_matrix(lambda M, v: exact.logm(M) @ v, T, 2.0, b), mpmath.logm, T),
        (
            exact.by_matrix(lambda M, v: exact.phi_action(1, M, v), T, 2.0, b),
            lambda M: (mpmath.expm(M) - mpmath.eye(6)) * M**-1,
            T,
        ),
    ]
    with mpmath.workdps(40):
        for answer, f, A in trials:
            high = answer.value.astype(float)
            low = (answer.value - high).astype(float)
            expected = f(2 * mpmath.matrix(A)) * mpmath.matrix(b)
            error = mpmath.norm(expected - mpmath.matrix(high) - mpmath.matrix(low))
            assert error <= answer.uncertainty(True) < 1e6 * exact.LONG_EPS * exact.norm(high)


@pytest.mark.parametrize("seed", range(6))
def test_layered_media_have_the_stated_modes(seed):
    A = layered.layered(np.random.default_rng(seed), False)
    inside = np.ones(A.order, bool) if A.inside is None else A.inside.ravel()
    x, whole = np.random.default_rng(0).standard_normal(A.order), np.zeros(len(inside))
    whole[inside] = x
    assert relative_error(A.synthesise(A.values * A.analyse(x)), (A.A @ whole)[inside]) < 1e-14


def test_the_sweep_tells_a_silent_miss_from_a_good_answer():
    case = replace(cases.draw(0, 0), rtol=1e-6)

    def verdict(factor):
        result = sf.Result(factor * case.answer, 0.0, 1, None, sf.Status.ESTIMATE)
        return sweep.judge(replace(case, call=lambda **_: result), 0, "automatic", None).verdict

    assert [verdict(1 + 5e-7), verdict(1 + 2e-6), verdict(np.nan)] == ["met", "silent", "silent"]


def test_a_short_sweep_passes(capsys):
    assert accuracy.main(["--cases", "12"]) == 0
    assert "0 silent misses and 0 crashes" in capsys.readouterr().out


def test_a_short_sweep_of_the_integrators_passes_and_can_fail(capsys, monkeypatch):
    assert accuracy.main(["--cases", "0", "--runs", "8"]) == 0
    monkeypatch.setattr(sweep.runs, "PROMISE", 1e-9)
    assert accuracy.main(["--run", "0"]) == 1 and "SILENT" in capsys.readouterr().out


@pytest.mark.parametrize(
    ("seed", "number", "method"),
    [
        (0, 10384, "Quadrature(15)"),
        (0, 14331, "Compressed(24)"),
        (0, 14955, "Leja"),
        (0, 5657, "Arnoldi"),
        (0, 6635, "direct"),
        (0, 7222, "RationalKrylov"),
        (0, 7970, "RationalKrylov"),
        (0, 11963, "direct"),
        (0, 9227, "Separable"),
        (0, 15497, "TimeStepping"),
        (1, 81, "Restarted(20,4)"),
    ],
)
def test_the_sweeps_closest_calls_keep_their_bounds(seed, number, method, monkeypatch):
    monkeypatch.setattr(sweep, "_MOST_SECONDS", 600)
    (trial,) = sweep.trials(seed, method, number)
    assert trial.verdict in ("met", "warned", "excused") and trial.over_reported <= 1


def test_the_critical_path_of_equal_and_unequal_tiles():
    tiles = np.array([[0, n, 0, 0, 1, 0] for n in (1, 1, 1, 1, 6, 2)])
    assert cores.critical_path(tiles, np.array([0, 4, 6]), 3, 2) == pytest.approx((2 + 6) / 12)


def test_a_reference_is_no_more_certain_than_a_matrix_rounded_to_single_precision():
    (trial,) = sweep.trials(0, "automatic", 4559)
    assert "sparse" in trial.description and "single" in trial.description
    assert trial.verdict == "unjudged"


def test_one_eigenvalue_that_carries_the_answer_through_many_restarts(monkeypatch):
    monkeypatch.setattr(sweep, "_MOST_SECONDS", 600)
    (trial,) = sweep.trials(0, "Restarted(20,4)", 16325)
    assert trial.verdict in ("met", "warned", "excused")
