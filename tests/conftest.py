"""These settings and fixtures apply to every test."""

import os

# Three threads let any machine test that results do not depend on their number. None may spin.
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

pytest.register_assert_rewrite("tests.support")


@pytest.fixture(autouse=True)
def uncrowded(monkeypatch):
    """Ignore other processes, since tests that run side by side would else get one thread each."""
    from stencilfun.core.native import threads

    monkeypatch.setattr(threads._process.crowding, "limit", lambda: math.inf)


def pytest_configure(config):
    # Naming this warning in pyproject.toml would import Numba before the settings above are made.
    config.addinivalue_line("filterwarnings", "error::stencilfun.AccuracyWarning")


@pytest.fixture
def threads():
    """Return a function that sets Numba's thread count until the test ends."""
    former = numba.get_num_threads()
    yield lambda count: numba.set_num_threads(min(count, numba.config.NUMBA_NUM_THREADS))
    numba.set_num_threads(former)


@pytest.fixture
def python(tmp_path):
    """Return a function that runs a script in a new process and folder, and gives its output."""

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
