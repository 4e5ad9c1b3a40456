"""The MPI ranks that share a problem, and how they come to the same decisions."""

import contextlib
import math
import pickle
import platform
import weakref
from collections import Counter
from collections.abc import Iterator
from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np

from .memory import control_group_limits, physical_memory
from .region import Region
from .transport import Comm, Interrupted, Transport


class Communicator:
    """A single process. In a larger team, every rank must call the same methods in one order."""

    rank = 0
    size = 1

    @property
    def memory(self) -> float:
        """A rank's share of the bytes that several ranks draw on; infinite if it is alone."""
        return math.inf

    def sum(self, x: Any) -> Any:
        """A number or a small array, added over the ranks. All of them get the same bits."""
        return x

    def max(self, x: Any) -> Any:
        """The largest of a real number or small array over the ranks; NaN if any has one."""
        return x

    def gather(self, x: Any, step: str = "a gathering") -> list[Any]:
        """The small objects of all ranks, in order. All must have come to the same `step`."""
        return [x]

    def hull(self, region: Region) -> Region:
        """The smallest region that holds those of all ranks."""
        return Region.around(*(z for own in self.gather(region) for z in own.corners))

    def sharing_errors(self) -> contextlib.AbstractContextManager[None]:
        """A context in which an exception on one rank is raised on all.

        It costs one reduction, and one more for each halo exchange inside it. It may be nested.
        """
        return contextlib.nullcontext()

    def guard(self) -> contextlib.AbstractContextManager[None]:
        """Like `sharing_errors`, for long work: it costs one reduction, whatever happens inside it.

        All ranks must just have come through `sharing_errors`. An exception that may be on one
        rank alone must not be caught inside, nor lead to more communication on its way out.
        """
        return contextlib.nullcontext()

    def require_same(self, **values: object) -> None:
        """Raise on all ranks unless each of the small objects is equal on all."""
        first, *others = self.gather(values, f"the check of {', '.join(values)}")
        for rank, theirs in enumerate(others, 1):
            for name, value in first.items():
                if theirs[name] != value:
                    raise ValueError(
                        f"{name.replace('_', ' ')} must be the same on all ranks, but is {value} on"
                        f" rank 0 and {theirs[name]} on rank {rank}"
                    )


SINGLE_PROCESS = Communicator()


@dataclass(frozen=True)
class _Failure:
    """An exception on its way to the other ranks."""

    text: str
    pickled: bytes

    @classmethod
    def of(cls, error: BaseException) -> "_Failure":
        try:
            pickled = pickle.dumps((type(error), error.args))
        except Exception:  # a local class, say
            pickled = b""
        return cls(f"{type(error).__name__}: {error}", pickled)

    def revive(self, rank: int) -> BaseException:
        try:
            kind, arguments = pickle.loads(self.pickled)
            error: BaseException = kind(*arguments)
        except Exception:
            error = RuntimeError(self.text)
        error.add_note(f"This happened on rank {rank}.")
        return error


class MPICommunicator(Communicator):
    """The ranks of an mpi4py communicator."""

    def __init__(self, comm: Comm) -> None:
        self.comm = comm
        self.rank, self.size = comm.Get_rank(), comm.Get_size()
        self._depth, self._memory = 0, math.inf
        self._shared: BaseException | None = None

    @cached_property
    def transport(self) -> Transport:
        return Transport(self.comm)

    def __getstate__(self) -> dict[str, Any]:
        return {name: value for name, value in vars(self).items() if name != "transport"}

    @property
    def memory(self) -> float:
        return self._memory

    def share_out_memory(self) -> None:
        """Divide each machine's, and each control group's, among its ranks, and keep the least."""
        pools = [("", physical_memory()), *control_group_limits().items()]
        sharers = Counter(
            p for own in self.gather([(platform.node(), *p) for p in pools]) for p in own
        )
        self._memory = min(size / count for (_, _, size), count in sharers.items())

    @property
    def is_sharing_errors(self) -> bool:
        """Whether another rank may have failed, and be waiting in `gather` to say so."""
        return self._depth > 0

    def sum(self, x: Any) -> Any:
        own = np.asarray(x)
        if self.is_sharing_errors:
            return np.sum(self.gather(own), axis=0)
        total = np.empty(own.shape, np.result_type(own, 0))
        self.transport.reduce(np.array(own, total.dtype, order="C"), total, "SUM")
        return total[()]

    def max(self, x: Any) -> Any:
        own = np.asarray(x, float)
        if self.is_sharing_errors:
            return np.max(self.gather(own), axis=0)
        # MPI does not say what its maximum does with NaN.
        both = np.array([np.where(np.isnan(own), 0, own), np.isnan(own)], order="C")
        largest = np.empty_like(both)
        self.transport.reduce(both, largest, "MAX")
        return np.where(largest[1], np.nan, largest[0])[()]

    def gather(self, x: Any, step: str = "a gathering") -> list[Any]:
        if not self.is_sharing_errors:
            self.transport.meet()
        steps, items = zip(*self.comm.allgather((step, x)), strict=True)
        for rank, item in enumerate(items):
            if isinstance(item, _Failure):
                self._shared = item.revive(rank)
                raise self._shared
        if len(set(steps)) > 1:
            self._shared = ValueError(
                "all ranks must make the same calls with the same settings, but they have come to "
                + " and to ".join(dict.fromkeys(steps))
            )
            raise self._shared
        return list(items)

    @contextlib.contextmanager
    def sharing_errors(self) -> Iterator[None]:
        if not self.is_sharing_errors:
            self.transport.meet()
        self._depth += 1
        try:
            yield
            self.gather(None, "the end of a call")
        except BaseException as error:
            if error is not self._shared:
                self._shared = error
                self.comm.allgather(("a failure", _Failure.of(error)))
            raise
        finally:
            self._depth -= 1
            if not self._depth:
                self._shared = None

    @contextlib.contextmanager
    def guard(self) -> Iterator[None]:
        if self.size == 1 or self.is_sharing_errors:
            yield
            return
        with self.transport.listening():
            try:
                yield
                self.transport.meet()
            except Interrupted:
                failures = enumerate(self.transport.recover(None))
                raise next(f.revive(rank) for rank, f in failures if f is not None) from None
            except BaseException as error:
                self.transport.recover(_Failure.of(error))
                raise


_communicators: weakref.WeakValueDictionary[int, MPICommunicator] = weakref.WeakValueDictionary()


def communicator_for(comm: Comm) -> MPICommunicator:
    """One for each communicator, so that `sharing_errors` covers all the grids on it."""
    try:
        return _communicators.get(id(comm)) or _communicators.setdefault(
            id(comm), MPICommunicator(comm)
        )
    except AttributeError as error:  # no class is asked for, since profilers wrap communicators
        raise TypeError(
            f"comm must be an mpi4py communicator such as MPI.COMM_WORLD, not {comm!r}"
        ) from error
