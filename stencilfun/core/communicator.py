"""Communicators: the MPI ranks that share a problem, with their reductions and error handling."""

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
from .types import NO_CONTEXT


class Communicator:
    """The communicator of a single process, and the interface of those for several ranks.

    With several ranks, every rank must call the same methods in the same order.
    """

    rank = 0
    size = 1

    @property
    def memory(self) -> float:
        """A rank's share in bytes of the memory that ranks share; infinite for one process."""
        return math.inf

    def sum(self, x: Any) -> Any:
        """Return the sum of a number or small array over the ranks, bitwise equal on all."""
        return x

    def max(self, x: Any) -> Any:
        """Return the maximum of a real number or small array over the ranks; NaN if any is NaN."""
        return x

    def gather(self, x: Any, step: str = "a gathering") -> list[Any]:
        """Return the list of the small objects x of all ranks, in the order of the ranks.

        `step` names the place in the program. It is an error if the ranks give different names.
        """
        return [x]

    def hull(self, region: Region) -> Region:
        """Return the smallest region that holds the regions of all ranks."""
        return Region.around(*(z for part in self.gather(region) for z in part.corners))

    def sharing_errors(self) -> contextlib.AbstractContextManager[None]:
        """Return a context in which an exception on one rank is raised on all ranks.

        It costs one reduction, and one more for each halo exchange inside it. It may be nested.
        """
        return NO_CONTEXT

    def guard(self) -> contextlib.AbstractContextManager[None]:
        """Return a context like `sharing_errors` for long work, which costs one reduction in all.

        All ranks must just have passed through `sharing_errors`. An exception that may occur on one
        rank alone must not be caught inside the context, nor cause further communication as it
        propagates.
        """
        return NO_CONTEXT

    def require_same(self, **values: object) -> None:
        """Raise ValueError on all ranks unless each of the small objects is equal on all ranks."""
        first, *others = self.gather(values, f"the check of {', '.join(values)}")
        for rank, other in enumerate(others, 1):
            for name, value in first.items():
                if other[name] != value:
                    raise ValueError(
                        f"{name.replace('_', ' ')} must be the same on all ranks, but is {value} on"
                        f" rank 0 and {other[name]} on rank {rank}"
                    )


SINGLE_PROCESS = Communicator()


@dataclass(frozen=True)
class _Failure:
    """An exception in a form that can be sent to the other ranks."""

    text: str
    pickled: bytes

    @classmethod
    def of(cls, error: BaseException) -> "_Failure":
        try:
            pickled = pickle.dumps((type(error), error.args))
        except Exception:  # For example, a local class cannot be pickled.
            pickled = b""
        return cls(f"{type(error).__name__}: {error}", pickled)

    def as_exception(self, rank: int) -> BaseException:
        """Return the exception that this rank raised, or a RuntimeError if it cannot be rebuilt."""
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
        """The exception that all ranks already know of, which must not be sent again."""

    @cached_property
    def transport(self) -> Transport:
        return Transport(self.comm)

    def __getstate__(self) -> dict[str, Any]:
        return {name: value for name, value in vars(self).items() if name != "transport"}

    @property
    def memory(self) -> float:
        return self._memory

    def share_out_memory(self) -> None:
        """Set `memory` to the least share that any rank has of a machine or a control group."""
        limits = [("", physical_memory()), *control_group_limits().items()]
        pools = [(platform.node(), name, size) for name, size in limits]
        ranks_by_pool = Counter(pool for listed in self.gather(pools) for pool in listed)
        self._memory = min(size / count for (_, _, size), count in ranks_by_pool.items())

    @property
    def is_sharing_errors(self) -> bool:
        """Whether this rank is inside `sharing_errors`.

        Another rank may then have failed, and be waiting in `gather` to report it.
        """
        return self._depth > 0

    def sum(self, x: Any) -> Any:
        local = np.asarray(x)
        if self.is_sharing_errors:
            return np.sum(self.gather(local), axis=0)
        total = np.empty(local.shape, np.result_type(local, 0))
        self.transport.reduce(np.array(local, total.dtype, order="C"), total, "SUM")
        return total[()]

    def max(self, x: Any) -> Any:
        local = np.asarray(x, float)
        if self.is_sharing_errors:
            return np.max(self.gather(local), axis=0)
        # MPI does not say what its maximum does with NaN.
        both = np.array([np.where(np.isnan(local), 0, local), np.isnan(local)], order="C")
        largest = np.empty_like(both)
        self.transport.reduce(both, largest, "MAX")
        return np.where(largest[1], np.nan, largest[0])[()]

    def gather(self, x: Any, step: str = "a gathering") -> list[Any]:
        if not self.is_sharing_errors:
            self.transport.meet()
        steps, items = zip(*self.comm.allgather((step, x)), strict=True)
        for rank, item in enumerate(items):
            if isinstance(item, _Failure):
                self._shared = item.as_exception(rank)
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
                raise next(f.as_exception(rank) for rank, f in failures if f is not None) from None
            except BaseException as error:
                self.transport.recover(_Failure.of(error))
                raise


_communicators: weakref.WeakValueDictionary[int, MPICommunicator] = weakref.WeakValueDictionary()


def communicator_for(comm: Comm) -> MPICommunicator:
    """Return the one `MPICommunicator` for this mpi4py communicator.

    All grids on `comm` get the same object, so that `sharing_errors` covers them all.
    """
    try:
        return _communicators.get(id(comm)) or _communicators.setdefault(
            id(comm), MPICommunicator(comm)
        )
    except AttributeError as error:  # The class is not checked, as profilers wrap communicators.
        raise TypeError(
            f"comm must be an mpi4py communicator such as MPI.COMM_WORLD, not {comm!r}"
        ) from error
