"""Reports that need fresh processes: start-up, shared cores, and MPI."""

import json
import os
import shutil
import subprocess
import sys
import tempfile
from concurrent.futures import ThreadPoolExecutor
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


# After its first call each process waits for the others, so that the timed calls overlap.
_PARAMETER_SWEEP = """
import os, sys, time
from benchmarks import problems

n, calls, processes, folder = *map(int, sys.argv[1:4]), sys.argv[4]
problem = problems.heat(n)
problem.call()
os.mkdir(os.path.join(folder, str(os.getpid())))
while len(os.listdir(folder)) < processes:
    time.sleep(0.005)
start = time.perf_counter()
for _ in range(calls):
    problem.call()
print((time.perf_counter() - start) / calls)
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


def _seconds_a_call(n: int, calls: int, processes: int) -> float:
    """Return the mean time of a call in the slowest of this many simultaneous processes."""
    with tempfile.TemporaryDirectory() as folder, ThreadPoolExecutor(processes) as pool:
        command = [sys.executable, "-c", _PARAMETER_SWEEP, *map(str, (n, calls, processes)), folder]
        return max(map(float, pool.map(_output, [command] * processes)))


def shared(session: Session) -> None:
    """`heat` in two processes at once with default threads, against twice the time of one alone."""
    (n,) = session.sizes(56)
    turns = [[_seconds_a_call(n, 40, count) for count in (1, 2)] for _ in range(ROUNDS)]
    alone, together = np.median(turns, axis=0).tolist()
    note = f"a call, in the median of {ROUNDS} runs of 40"
    session.record(f"{n}³", f"{OURS}, two at once", seconds=together, ratio=1.0, note=note)
    session.record(f"{n}³", f"{OURS}, one by one", seconds=2 * alone, ratio=2 * alone / together)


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
