"""Compares our methods with one another."""

import contextlib
import functools
import time
import warnings
from collections.abc import Callable
from typing import Any

import numpy as np

import stencilfun as sf
from stencilfun.method import Method, Progress

from . import problems
from .measure import ROUNDS, RTOL, relative_error, settle, timed
from .problems import Problem
from .session import Row, Session

AUTOMATIC = "automatic"


def all_methods() -> dict[str, Any]:
    """Return every exported method with its defaults by name, and None for the automatic choice."""
    exported = {name: getattr(sf, name) for name in sf.__all__}
    return {AUTOMATIC: None} | {
        name: kind()
        for name, kind in exported.items()
        if isinstance(kind, type) and issubclass(kind, Method) and kind is not Method
    }


def deadline(seconds: float) -> Callable[[Progress], None]:
    """Return a callback that raises TimeoutError once this many seconds have passed."""
    end = time.perf_counter() + seconds

    def check(progress: Progress) -> None:
        if time.perf_counter() > end:
            raise TimeoutError(f"stopped after {seconds:.2g} s and {progress.matvecs} products")

    return check


def _attempt(problem: Problem, row: Row, method: Any, first: Row | None) -> None:
    """Time one more run into `row`, and stop it if it falls far behind the row `first`."""
    limits: dict[str, Any] = {}
    if first is not None and first.seconds:
        products = 20 * (first.products or 0) + 2000
        limits = {"max_matvecs": products, "callback": deadline(1.5 + 5 * first.seconds)}
    result, seconds = timed(functools.partial(problem.call, method=method, **limits))
    row.seconds = min(seconds, row.seconds or seconds)
    if row.error is not None:
        return  # measuring it again would wake BLAS's threads, which then slow the next run
    row.products, row.error = result.matvecs, relative_error(result.value, problem.reference)
    row.note = type(result.method).__name__ * (method is None)
    row.status = "ok" if row.error <= RTOL else "wrong"


def _every_method(session: Session, name: str, make: Callable[[int], Problem], n: int) -> None:
    """Record each method that accepts the problem, relative to the automatic choice."""
    problem, tiny, rows, methods = make(n), make(6), list[Row](), all_methods()
    for side, method in methods.items():
        row = Row(session.benchmark, f"{name}, {problem.case}", side)
        if reason := session.reason_to_skip(side, "stencilfun"):
            session.record(row.case, side, status="skipped", note=reason)
            continue
        with warnings.catch_warnings(action="error", category=sf.AccuracyWarning):
            with contextlib.suppress(ValueError, sf.ConvergenceError, sf.AccuracyWarning):
                tiny.call(method=method, max_matvecs=300)  # compile before the clock starts
            try:
                settle(session)
                _attempt(problem, row, method, rows[0] if rows else None)
            except ValueError:
                continue  # not a method for this problem
            except (sf.ConvergenceError, sf.AccuracyWarning, TimeoutError) as failure:
                row.status, row.note = "failed", str(failure)[:80]
        rows.append(row)
    finished = [row for row in rows if row.status == "ok"]
    # The contenders take turns, so that a slow spell of the machine falls on them all.
    contenders = [row for row in finished if row.seconds < 3 * rows[0].seconds]
    settle(session)
    for row in contenders * (2 * ROUNDS):
        _attempt(problem, row, methods[row.side], None)
    for row in rows:
        row.ratio = row.seconds and row.seconds / rows[0].seconds
        session.add(row)
    best = min(finished, key=lambda row: row.seconds or 0)
    print(f"  the automatic choice takes {1 / (best.ratio or 1):.2f} times as long as {best.side}")


def _graph(kind: str, n: int) -> Problem:
    return problems.graph(kind, problems.adjacency(kind, n**3))


def methods(session: Session) -> None:
    """Every method that accepts a workload, at a moderate size, beside the automatic choice."""
    workloads: list[tuple[str, Callable[[int], Problem], int]] = [
        ("heat", problems.heat, 80),
        ("fractional", problems.fractional, 56),
        ("advection", problems.advection, 80),
        ("schrodinger", problems.schrodinger, 64),
        ("box", problems.box_exp, 80),
        ("box", problems.box_invsqrt, 56),
        *(("graph", functools.partial(_graph, kind), 50) for kind in problems.GRAPHS),
    ]
    for name, make, n in workloads:
        _every_method(session, name, make, session.size or n)


def cycles(session: Session) -> None:
    """The time of each of 200 cycles of `Quadrature`, which should not grow."""
    (n,) = session.sizes(48)
    m, count = max(2, n // 8), 200  # short cycles, so that it does not converge sooner
    problem, marks = problems.fractional(n), dict[int, float]()

    def mark(progress: Progress) -> None:
        marks.setdefault(progress.matvecs // m, time.perf_counter())
        if max(marks) - min(marks) >= count:
            raise TimeoutError

    for _ in range(2):  # the first run compiles
        marks.clear()
        with contextlib.suppress(TimeoutError):
            sf.funmv(
                problem.f, problem.operator[0], problem.b, rtol=1e-11,
                method=sf.Quadrature(m), callback=mark,
            )  # fmt: skip
    per_cycle = np.diff(list(marks.values())) / np.diff(list(marks))
    early, *_, late = (1e3 * float(np.median(part)) for part in np.array_split(per_cycle, 4))
    figures = {"ms a cycle, first quarter": early, "last quarter": late, "growth": late / early}
    session.record(
        problem.case, "Quadrature", seconds=max(marks.values()) - min(marks.values()),
        products=m * max(marks), note=f"{max(marks) - min(marks)} cycles of {m} steps",
        figures=figures | {"seconds of each cycle": per_cycle.tolist()},
    )  # fmt: skip
