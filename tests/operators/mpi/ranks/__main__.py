"""Run the named checks, or all of them, and write each rank's verdicts to FOLDER.

From the root of the clone: `mpiexec -n 4 python -m tests.operators.mpi.ranks FOLDER [CHECK ...]`.
"""

import sys
import traceback
import warnings
from pathlib import Path

from mpi4py import MPI

import stencilfun as sf

from . import CHECKS

warnings.simplefilter("error", sf.AccuracyWarning)
warnings.simplefilter("error", RuntimeWarning)
comm, (folder, *names) = MPI.COMM_WORLD, sys.argv[1:]
for name in names or CHECKS:
    verdict = "passed"
    try:
        CHECKS[name](comm)
    except BaseException:  # pytest's own failures are not Exceptions
        verdict = traceback.format_exc()
    Path(folder, f"{name}.{comm.rank}").write_text(verdict, encoding="utf-8")
    comm.Barrier()
