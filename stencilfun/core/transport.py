"""Reductions and halo messages over MPI, which can be interrupted if a rank fails.

All ranks go through the same numbered operations. A rank that fails sends the others an *alarm*
with the number of the first operation that it will not complete. They finish every operation before
that one, so that an error which every rank would meet by itself is raised by each of them. Then all
ranks complete or cancel the pending messages, so that the communicator can be used again.
"""

import contextlib
import math
import os
from collections.abc import Iterator, Sequence
from typing import Any, NamedTuple, TypeAlias

import numpy as np

from .types import Array

Message = tuple[Array, int, int]
"""A buffer, the other rank, and the direction: 0 or 1."""

_DIRECTION_TAGS, _ALARM_TAG, _REPORT_TAG = (29_400, 29_401), 29_402, 29_403
_NOTHING = np.zeros(0, np.uint8)
_yield_core = getattr(os, "sched_yield", lambda: None)  # Windows has no such call.


Comm: TypeAlias = Any
"""An mpi4py communicator. The package is optional, so its types cannot be named."""


class Interrupted(BaseException):
    """Another rank has failed. This is not an `Exception`, so ordinary handlers let it pass."""


class _Report(NamedTuple):
    """The state that a rank reports to the others once it has stopped."""

    failure: object
    reductions: int
    """The number of reductions that the rank has begun."""
    latest: tuple[tuple[int, ...], str, str]
    """The shape, number type and operation of the last of these reductions."""


class Transport:
    """The nonblocking operations on one communicator, and their recovery after a failure."""

    def __init__(self, comm: Comm) -> None:
        self.comm, rank = comm, comm.Get_rank()
        self._others = [other for other in range(comm.Get_size()) if other != rank]
        self._depth = self._operations = self._reductions = 0
        self._latest: tuple[tuple[int, ...], str, str] = ((), "", "")
        self._receives: list[Any] = []
        self._unfinished: list[Any] = []
        self._buffers: Any = None  # They are kept alive here while MPI may be using them.
        self._alarm: Any = None
        self._alarm_buffer = np.zeros(1, np.int64)
        self._alarms: list[int] = []

    def reduce(self, local: Array, result: Array, operation: str) -> None:
        """Reduce `local` over the ranks into `result`. `operation` is "SUM" or "MAX"."""
        from mpi4py import MPI

        self._buffers, self._latest = (local, result), (local.shape, local.dtype.str, operation)
        self._unfinished = [self.comm.Iallreduce(local, result, getattr(MPI, operation))]
        self._reductions += 1
        self._wait()

    def exchange(self, receives: Sequence[Message], sends: Sequence[Message]) -> None:
        """Receive and send these halo messages, and wait until all are complete."""
        comm, self._buffers = self.comm, (receives, sends)
        self._receives = [comm.Irecv(x, rank, _DIRECTION_TAGS[side]) for x, rank, side in receives]
        self._unfinished = [comm.Isend(x, rank, _DIRECTION_TAGS[side]) for x, rank, side in sends]
        self._wait()

    def meet(self) -> None:
        """Make sure that no rank has failed, before a step that cannot be interrupted."""
        if self._depth:
            self.reduce(np.zeros(1), np.zeros(1), "SUM")

    def _wait(self) -> None:
        """Wait for the pending requests, or raise `Interrupted` if a failed rank will not join."""
        from mpi4py import MPI

        for request in self._receives + self._unfinished:
            while request:
                if self._operations >= min(self._alarms, default=math.inf):
                    raise Interrupted
                index, finished = MPI.Request.Testany([request, self._alarm or MPI.REQUEST_NULL])
                if not finished:
                    _yield_core()  # MPI's own wait spins, which starves a rank on the same core.
                elif index == 1:
                    self._alarms.append(int(self._alarm_buffer[0]))
                    self._listen()
        self._operations += 1
        self._receives, self._unfinished, self._buffers = [], [], None

    def _listen(self) -> None:
        """Post a receive for the next alarm, unless every other rank has sent one."""
        from mpi4py import MPI

        if len(self._alarms) < len(self._others):
            self._alarm = self.comm.Irecv(self._alarm_buffer, MPI.ANY_SOURCE, _ALARM_TAG)

    @contextlib.contextmanager
    def listening(self) -> Iterator[None]:
        """Within this context, waiting for a rank that has failed raises `Interrupted`."""
        if not self._depth:
            self._operations = self._reductions = 0
            self._listen()
        self._depth += 1
        try:
            yield
        finally:
            self._depth -= 1
            if not self._depth and self._alarm:
                self._alarm.Cancel()
                self._alarm.Wait()

    def recover(self, failure: object) -> list[Any]:
        """Stop all ranks, finish the pending operations, and return each rank's failure or None."""
        from mpi4py import MPI

        comm, number = self.comm, np.array([self._operations], np.int64)
        for request in filter(None, self._receives):
            request.Cancel()
        sends = [comm.Isend(number, other, _ALARM_TAG) for other in self._others]
        while len(self._alarms) < len(self._others):
            self._alarm.Wait()
            self._alarms.append(0)
            self._listen()
        reports = self._exchange_reports(_Report(failure, self._reductions, self._latest))
        # A reduction cannot be cancelled, so the ranks that have not begun it join in with zeros.
        ahead = max(reports, key=lambda report: report.reductions)
        if self._reductions < ahead.reductions:
            shape, dtype, operation = ahead.latest
            zeros = np.zeros(shape, dtype), np.zeros(shape, dtype)
            sends.append(comm.Iallreduce(*zeros, getattr(MPI, operation)))
        self._drain_halos()
        MPI.Request.Waitall(sends + self._receives + self._unfinished)
        self._receives, self._unfinished, self._buffers = [], [], None
        self._alarms, self._operations, self._reductions = [], 0, 0
        comm.Barrier()  # No rank may send again while another is still discarding messages.
        self._listen()
        return [report.failure for report in reports]

    def _exchange_reports(self, report: _Report) -> list[_Report]:
        """Return the reports of all ranks, in order.

        They travel as point-to-point messages, since MPI would match a collective call with the
        unfinished reduction.
        """
        sends = [self.comm.isend(report, other, _REPORT_TAG) for other in self._others]
        reports = [self.comm.recv(source=other, tag=_REPORT_TAG) for other in self._others]
        for request in sends:
            request.wait()
        reports.insert(self.comm.Get_rank(), report)
        return reports

    def _drain_halos(self) -> None:
        """Receive and discard the halo messages that are still on their way.

        Messages keep their order, so each rank sends an empty one to mark the end.
        """
        from mpi4py import MPI

        channels = [(other, tag) for other in self._others for tag in _DIRECTION_TAGS]
        markers = [self.comm.Isend(_NOTHING, *channel) for channel in channels]
        for channel in channels:
            status, size = MPI.Status(), 1
            while size:
                self.comm.Probe(*channel, status)
                size = status.Get_count(MPI.BYTE)
                self.comm.Recv(np.empty(size, np.uint8), *channel)
        MPI.Request.Waitall(markers)
