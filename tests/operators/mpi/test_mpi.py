"""These tests start MPI ranks on this machine, which run the checks in the folder `ranks`."""

import functools
import os
import re
import subprocess
import sys
from pathlib import Path

import pytest

from stencilfun.operators import Grid
from stencilfun.operators.mpi.partition import partition
from tests.operators.mpi.ranks import CHECKS, methods
from tests.support import ROOT

PROGRAM = "tests.operators.mpi.ranks"
MPIEXEC = Path(sys.executable).with_name("mpiexec")
SECONDS = 400

needs_mpi = pytest.mark.skipif(not MPIEXEC.exists(), reason="the mpich wheel is not installed")
# Waiting ranks spin, so two launches at once would starve each other.
ONE_AT_A_TIME = pytest.mark.xdist_group("mpi")


def launch(ranks, *arguments, **environment):
    """Run Python on several ranks, which mpiexec ends at the time limit if they deadlock."""
    settings = {"MPIEXEC_TIMEOUT": str(SECONDS), "NUMBA_NUM_THREADS": "1", **environment}
    return subprocess.run(
        [MPIEXEC, "-n", str(ranks), sys.executable, "-m", "mpi4py", *arguments],
        cwd=ROOT,
        env={**os.environ, **settings},
        stdin=subprocess.DEVNULL,
        capture_output=True,
        text=True,
        timeout=SECONDS + 30,
    )


def assert_passed(folder, ranks, check, done):
    paths = [folder / f"{check}.{rank}" for rank in range(ranks)]
    verdicts = [path.read_text(encoding="utf-8") for path in paths if path.exists()]
    failures = [verdict for verdict in verdicts if verdict != "passed"]
    assert not failures, failures[0]
    assert len(verdicts) == ranks, f"some ranks did not finish:\n{done.stderr[-3000:]}"


# A third rank brings a middle block and uneven cuts, which the methods never see. Their checks
# take the longest, since ranks outnumber cores.
CHECKS_ON = dict.fromkeys([1, 2, 4], tuple(CHECKS))
CHECKS_ON[3] = tuple(name for name, check in CHECKS.items() if check.__module__ != methods.__name__)


@pytest.fixture(scope="module")
def run(tmp_path_factory):
    @functools.cache
    def once(ranks):
        folder = tmp_path_factory.mktemp("ranks")
        return folder, launch(ranks, "-m", PROGRAM, folder, *CHECKS_ON[ranks])

    return once


@pytest.mark.slow
@needs_mpi
@ONE_AT_A_TIME
@pytest.mark.parametrize(
    ("ranks", "check"), [(n, name) for n in CHECKS_ON for name in CHECKS_ON[n]]
)
def test_on_ranks(run, ranks, check):
    folder, done = run(ranks)
    assert_passed(folder, ranks, check, done)


@pytest.mark.slow
@needs_mpi
def test_ranks_share_a_cold_compile_cache(tmp_path):
    cache, check, stamps = tmp_path / "cache", "any_communicator", []
    for attempt in ("cold", "warm"):
        (folder := tmp_path / attempt).mkdir()
        done = launch(2, "-m", PROGRAM, folder, check, NUMBA_CACHE_DIR=str(cache))
        assert_passed(folder, 2, check, done)
        stamps.append({path: path.stat().st_mtime_ns for path in cache.rglob("*.nbc")})
    assert stamps[0] and stamps[0] == stamps[1]  # a file that failed to load would be rewritten
    assert not list(cache.rglob("*.tmp"))


@pytest.mark.slow
@needs_mpi
def test_the_script_in_the_docs(tmp_path):
    page = (ROOT / "docs" / "mpi.md").read_text(encoding="utf-8")
    script, printed = re.search(r"```python\n(.*?)```.*?```text\n(.*?)```", page, re.S).groups()
    (tmp_path / "heat.py").write_text(script, encoding="utf-8")
    done = launch(4, tmp_path / "heat.py")
    assert done.stdout == printed, done.stderr[-3000:]


@pytest.mark.slow
@needs_mpi
def test_the_example(tmp_path):
    done = launch(2, ROOT / "examples" / "distributed_heat.py", "24", tmp_path / "u.png")
    assert done.returncode == 0 and (tmp_path / "u.png").exists(), done.stderr[-3000:]
    heats = [float(number) for number in re.findall(r"heat (\S+)", done.stdout)]
    assert len(heats) > 2 and heats == pytest.approx([heats[0]] * len(heats), rel=1e-7)


@pytest.mark.parametrize(
    ("shape", "bc", "ranks", "parts", "halo"),
    [
        ((256, 256, 256), "dirichlet", 2, (2, 1, 1), 12),
        ((64, 64, 64), "dirichlet", 4, (2, 2, 1), 4),
        ((400, 20, 20), "dirichlet", 4, (4, 1, 1), 5),
        ((40, 40), ["periodic", "neumann"], 2, (1, 2), 4),
        ((2, 7), "dirichlet", 7, (1, 7), 1),
        ((2048, 2048, 2048), "dirichlet", 64, (4, 4, 4), 8),
    ],
)
def test_cuts_have_the_least_area(shape, bc, ranks, parts, halo):
    chosen = partition(Grid(shape, bc=bc)._axes, ranks, None, None)
    assert (chosen.parts, chosen.halo) == (parts, halo)


@pytest.mark.slow
def test_mpi4py_is_not_imported_without_a_distributed_grid(python):
    script = """
        import sys, numpy, stencilfun
        from stencilfun.operators import Grid, Laplacian
        stencilfun.expmv(Laplacian(Grid(9)), numpy.ones(9))
        print("mpi4py" in sys.modules)
    """
    assert python(script) == "False\n"
