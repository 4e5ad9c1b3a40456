import os

# Enough threads to test independence of their number on any machine, and none that spin.
os.environ.setdefault("NUMBA_NUM_THREADS", "3")
os.environ.setdefault("OMP_WAIT_POLICY", "passive")
os.environ.setdefault("OPENBLAS_THREAD_TIMEOUT", "4")
os.environ.setdefault("MPLBACKEND", "Agg")

import math
import subprocess
import sys
import textwrap

import numba
import pytest


@pytest.fixture(autouse=True)
def uncrowded(monkeypatch):
    """Tests run side by side, and would else be left one thread each."""
    from stencilfun.core.native import threads

    monkeypatch.setattr(threads._process.crowding, "limit", lambda: math.inf)


def pytest_configure(config):
    # Named in pyproject.toml, it would import Numba before the settings above are made.
    config.addinivalue_line("filterwarnings", "error::stencilfun.AccuracyWarning")


@pytest.fixture
def threads():
    """Sets Numba's thread count for one test."""
    former = numba.get_num_threads()
    yield lambda count: numba.set_num_threads(min(count, numba.config.NUMBA_NUM_THREADS))
    numba.set_num_threads(former)


@pytest.fixture
def python(tmp_path):
    """Runs a script in a new process and an empty folder, and returns what it prints."""

    def run(script, executable=sys.executable, **environment):
        path = tmp_path / "script.py"
        path.write_text(textwrap.dedent(script), encoding="utf-8")
        done = subprocess.run(
            [executable, path],
            cwd=tmp_path,
            env={**os.environ, **environment},
            capture_output=True,
            text=True,
            timeout=400,
        )
        assert done.returncode == 0, done.stderr[-3000:]
        return done.stdout

    return run
