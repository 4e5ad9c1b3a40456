"""Reports that need fresh processes: start-up, and MPI."""

import json
import os
import shutil
import subprocess
import sys
import tempfile
from pathlib import Path

import numpy as np

from . import problems
from .measure import OURS, ROUNDS, RTOL, timed
from .session import Session

_FIRST_RESULT = """
import numpy as np
import stencilfun as sf
from stencilfun.operators import Diffusion, Grid

k, b = 1 + np.random.default_rng(0).random((2, 32, 32, 32))
sf.expmv(Diffusion(Grid(k.shape), k), b, t=10.0)
"""


def _output(command: list[str], **variables: str) -> str:
    finished = subprocess.run(
        command, env=os.environ | variables, cwd=Path(__file__).parents[1],
        stdout=subprocess.PIPE, text=True, check=True, timeout=600,
    )  # fmt: skip
    return finished.stdout


def startup(session: Session) -> None:
    """A whole process that gets one small result: with an empty cache, and then again."""
    with tempfile.TemporaryDirectory() as cache:

        def seconds(program: str) -> float:
            return timed(lambda: _output([sys.executable, "-c", program], NUMBA_CACHE_DIR=cache))[1]

        session.record("32³", "first process ever", seconds=seconds(_FIRST_RESULT))
        for side, program in [
            ("later process", _FIRST_RESULT),
            ("dependencies' imports", "import numba, scipy.sparse.linalg"),
        ]:
            session.record("32³", side, seconds=min(seconds(program) for _ in range(ROUNDS)))


def mpi(session: Session) -> None:
    """`heat` on two ranks of one thread, against one process of two threads."""
    (n,) = session.sizes(256)
    beside_python = str(Path(sys.executable).parent)
    launcher = shutil.which("mpiexec", path=beside_python) or shutil.which("mpiexec")
    reason = session.reason_to_skip("mpi", "mpi4py")
    if reason or launcher is None:
        session.record(
            f"{n}³", "2 ranks", status="skipped", note=reason or "mpiexec is not installed"
        )
        return
    with tempfile.TemporaryDirectory() as folder:
        path = str(Path(folder, "reference.npy"))
        np.save(path, problems.heat(n).reference)
        worker, first = [sys.executable, "-m", "benchmarks.rank", path], None
        for side, command, threads in [
            (f"{OURS}, 2 threads", worker, "2"),
            (f"{OURS}, 2 ranks", [launcher, "-n", "2", *worker, "distributed"], "1"),
        ]:
            output = _output(command, NUMBA_NUM_THREADS=threads, OPENBLAS_NUM_THREADS="1")
            measured = json.loads(output.splitlines()[-1])
            first = first or measured["seconds"]
            session.record(
                f"{n}³", side, ratio=measured["seconds"] / first, **measured,
                status="ok" if measured["error"] <= RTOL else "wrong",
                note="memory of the largest rank, in whole vectors, operator and input included",
            )  # fmt: skip
