"""Times `heat` beside a plain C loop, which shows what the processor can do on the same step."""

import ctypes
import shutil
import subprocess
import tempfile
from concurrent.futures import ThreadPoolExecutor
from pathlib import Path
from typing import Any

from stencilfun.core.memory import aligned_zeros

from . import problems
from .measure import ROUNDS, Answer, Side, compare, timed
from .session import Session

_FLAGS = ["-O3", "-march=native", "-ffp-contract=fast", "-fopenmp-simd", "-shared", "-fPIC"]
_TILINGS = [(4, 8), (8, 16), (16, 8), (16, 16), (16, 32)]


def _compiled(compiler: str) -> Any:
    with tempfile.TemporaryDirectory() as folder:
        source, library = Path(__file__).with_name("plain_loop.c"), Path(folder, "loop.so")
        subprocess.run([compiler, *_FLAGS, source, "-o", library], check=True)
        function = ctypes.CDLL(str(library))["pass"]
    function.argtypes = [ctypes.c_void_p] * 4 + [ctypes.c_long] * 5
    return function


def _plain_loop(compiler: str, n: int, steps: int, threads: int) -> Side:
    function, planes, width = _compiled(compiler), n // threads, n - n % 8 + 8 + 8 * bool(n % 8)
    size = (planes + 2) * (n + 2) * width
    # Each array starts elsewhere in a page, so that they do not compete for the same cache sets.
    slabs = [
        [aligned_zeros(size + 1024, float)[136 * k :] for k in range(4)] for _ in range(threads)
    ]
    for array in (array for slab in slabs for array in slab):
        array[:] = 1

    def run(depth: int, strip: int, steps: int) -> None:
        def passes(slab: list[Any]) -> None:
            for done in range(0, steps, depth):
                levels = min(depth, steps - done)
                function(*(array.ctypes.data for array in slab), planes, n, width, levels, strip)

        with ThreadPoolExecutor(threads) as pool:
            list(pool.map(passes, slabs))

    def seconds(tiling: tuple[int, int]) -> float:
        return min(timed(lambda: run(*tiling, 16))[1] for _ in range(ROUNDS))

    best = min(_TILINGS, key=seconds)

    def whole() -> Answer:
        run(*best, steps)
        return Answer(slabs[0][0], steps, f"the best of {len(_TILINGS)} tilings: {best}")

    return Side(whole, name="plain C loop", same_job=False, unseen="allocated beforehand")


def limit(session: Session) -> None:
    """`heat`, the whole call, against as many steps of a plain C loop at its best tiling."""
    (n,) = session.sizes(256)
    problem, compiler = problems.heat(n), shutil.which("cc")
    loop = Side(name="plain C loop", skipped="cc is not installed")
    if compiler:
        loop = _plain_loop(compiler, n, problem.call().matvecs, session.threads)
    compare(session, problem.case, [*problem.twice(), loop], problem.reference)
