import os
import sys

# Every side gets the same threads. The libraries read these variables when they are imported.
_cores = len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count()
_threads = os.environ.setdefault("NUMBA_NUM_THREADS", str(_cores))
os.environ.update(OMP_NUM_THREADS=_threads, OPENBLAS_NUM_THREADS=_threads, MKL_NUM_THREADS=_threads)

if sys.argv[1:2] == ["accuracy"]:
    from . import accuracy

    sys.exit(accuracy.main(sys.argv[2:]))
else:
    from . import command

    sys.exit(command.main(sys.argv[1:]))
