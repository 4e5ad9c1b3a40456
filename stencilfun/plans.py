"""f(tA) as a reusable linear operator."""

import os
from dataclasses import replace
from typing import Any

import numpy as np
from numpy.typing import ArrayLike, NDArray
from scipy.sparse.linalg import LinearOperator

from .core.arrays import along_axis
from .core.operator import Operator
from .core.result import Result
from .request import Request, as_vectors, check_out, delivered
from .shortcut import Shortcut, shortcut_for

Array = NDArray[Any]


class Plan(LinearOperator):  # type: ignore[misc]
    """f(tA) as a `LinearOperator`, made by `plan`."""

    def __init__(self, request: Request) -> None:
        A = request.A
        if not isinstance(A, Operator):
            raise ValueError("a plan needs the size of a callable; use as_operator(A, shape=...)")
        self._request, self.communicator = request, A.communicator
        super().__init__(request.dtype(A, A.dtype), A.shape)
        self._shortcuts: dict[Any, Shortcut | None] = {}
        with self.communicator.guard(), np.errstate(under="ignore"):
            job = request.job(A, self.dtype, 0)
            if job.moving:
                job.solver()  # an unsuitable method is refused now, not at the first product

    def apply(self, b: ArrayLike, *, out: Array | None = None) -> Result:
        """f(tA)b with its error and cost, as `funmv` returns it."""
        with self.communicator.agree():
            vector = as_vectors(self._request.A, b, "b")
        shortcut = self._shortcut(vector.dtype)
        result = shortcut(vector) if shortcut else None
        if result is None:
            return self._request([vector], out)
        if out is not None:
            check_out(out, vector.shape, result.value.dtype)
        return delivered(result, vector.shape, out)

    def _shortcut(self, dtype: np.dtype[Any]) -> Shortcut | None:
        request, key = self._request, (dtype, os.getpid())
        if request.axes or self.communicator.size > 1:
            return None
        if key not in self._shortcuts:
            job = request.job(request.A, request.dtype(request.A, dtype), 0)
            with job.lock:  # every thread must take the same path, to get the same bits
                if key not in self._shortcuts:
                    self._shortcuts[key] = shortcut_for(job)
        return self._shortcuts[key]

    def __getstate__(self) -> dict[str, Any]:
        return {**super().__getstate__(), "_shortcuts": {}}

    def dot(self, x: Any) -> Any:
        if isinstance(x, LinearOperator) or np.isscalar(x):
            return super().dot(x)
        return self.apply(x).value

    def _matvec(self, x: Array) -> Array:
        return along_axis(self.dot, x, -1, self.shape[0])

    def _matmat(self, X: Array) -> Array:
        return along_axis(self.dot, X, -2, self.shape[0])

    def _adjoint(self) -> "Plan":
        request = self._request
        if not all(row[0].f.real for row in request.terms):
            raise NotImplementedError("the adjoint of a plan needs f(conj z) = conj f(z)")
        terms = [(replace(row[0], t=row[0].t.conjugate()),) for row in request.terms]
        with self.communicator.agree():
            adjoint = Request(request.A.H, list(terms), request.axes, request.options)
        return Plan(adjoint)
