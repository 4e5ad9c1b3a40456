"""Measures the time, memory and error of each *side*: one contestant in a comparison."""

import gc
import time
import tracemalloc
from collections.abc import Callable, Sequence
from contextlib import AbstractContextManager
from dataclasses import dataclass, field, replace
from typing import Any, NamedTuple
from unittest import mock

import numba
import numpy as np
from numpy.typing import NDArray

import stencilfun as sf
from stencilfun.driver import reuse

from .session import Row, Session

Array = NDArray[Any]
OURS = "stencilfun"
RTOL = 1e-8
ROUNDS = 3


class Answer(NamedTuple):
    value: Array
    products: int | None = None
    note: str = ""

    @classmethod
    def of(cls, result: sf.Result) -> "Answer":
        return cls(result.value, result.matvecs, type(result.method).__name__)


@dataclass(frozen=True)
class Side:
    """A call that is ready to be timed, or else the reason why it is `skipped`."""

    run: Callable[[], Answer] | None = None
    rehearsal: Callable[[], Answer] | None = None
    """A slow side is timed once. This shortened run warms it up and shows its memory."""
    unseen: str = ""
    """Why tracemalloc cannot tell this side's memory."""
    same_job: bool = True
    """Whether its answer can be compared with the reference."""
    name: str = OURS
    build: float | None = None
    skipped: str | None = None
    figures: Callable[[Row], dict[str, Any]] = field(default=lambda row: {})


def timed(call: Callable[[], Any]) -> tuple[Any, float]:
    """Return the call's result, and the seconds that it took."""
    start = time.perf_counter()
    value = call()
    return value, time.perf_counter() - start


def planning_every_call() -> AbstractContextManager[Any]:
    """Return a context in which a repeated call prepares afresh, as a user's first call does."""
    return mock.patch.object(reuse, "_key_for", lambda *call: None)


def on_one_thread(call: Callable[[], Any]) -> Callable[[], Any]:
    def serial() -> Any:
        former = numba.get_num_threads()
        numba.set_num_threads(1)
        try:
            return call()
        finally:
            numba.set_num_threads(former)

    return serial


def settle(session: Session) -> None:
    """Wait for idle BLAS and OpenMP threads, which spin for up to 0.1 s and slow the next run."""
    if session.threads > 1:
        time.sleep(0.15)


def peak_bytes(call: Callable[[], Any]) -> int:
    """Return the most memory that tracemalloc sees the call hold at once."""
    gc.collect(0)
    tracemalloc.start()
    try:
        call()
        return tracemalloc.get_traced_memory()[1]
    finally:
        tracemalloc.stop()


def relative_error(value: Array, reference: Array) -> float:
    return float(
        np.linalg.norm(value.reshape(reference.shape) - reference) / np.linalg.norm(reference)
    )


def peer(session: Session, name: str, module: str, make: Callable[[], Side]) -> Side:
    """Return the side that `make` builds, or a skipped one if `module` is missing or left out."""
    if reason := session.reason_to_skip(name, module):
        return Side(name=name, skipped=reason)
    __import__(module)  # not part of building
    side, seconds = timed(make)
    return replace(side, name=name, build=seconds if side.build is None else side.build)


def compare(
    session: Session, case: str, sides: Sequence[Side], reference: Array | None,
    tolerance: float = RTOL,
) -> list[Row]:  # fmt: skip
    """Record each side beside the first: the fast ones interleaved, then the slow ones once."""
    rows = [Row(session.benchmark, case, side.name, build=side.build) for side in sides]
    pairs = list(zip(sides, rows, strict=True))
    fast = [(side, row) for side, row in pairs if side.run and not side.rehearsal]
    first = {side.name: timed(side.run)[1] for side, _ in fast if side.run}
    sizes = {}
    for turn in range(ROUNDS):
        for side, row in fast:
            sizes[side.name] = _time(session, side, row, reference if turn == 0 else None)
    for side, row in pairs:
        if side.run is None:
            row.status, row.note = "skipped", side.skipped or ""
            session.add(row)
            continue
        if side.rehearsal:
            side.rehearsal()
            sizes[side.name] = _time(session, side, row, reference)
        assert row.seconds is not None
        if side.name in first:
            row.warmup = max(first[side.name] - row.seconds, 0.0)
        if not side.unseen:
            row.vectors = peak_bytes(side.rehearsal or side.run) / sizes[side.name]
        shortened = "timed once, memory from a shortened run" if side.rehearsal else ""
        row.note = "; ".join(filter(None, [row.note, side.unseen or shortened]))
        row.ratio = rows[0].seconds and row.seconds / rows[0].seconds
        if row.error is not None and not row.error <= tolerance:
            row.status = "wrong" if side.name.startswith(OURS) else "inaccurate"
        row.figures = side.figures(row)
        session.add(row)
    return rows


def _time(session: Session, side: Side, row: Row, reference: Array | None) -> int:
    """Run the side once, keep its best time in `row`, and return the answer's size in bytes."""
    assert side.run is not None
    settle(session)
    answer, seconds = timed(side.run)
    row.seconds = min(seconds, row.seconds or seconds)
    row.products, row.note = answer.products, answer.note
    if reference is not None and side.same_job:
        row.error = relative_error(answer.value, reference)
    return int(answer.value.nbytes)
