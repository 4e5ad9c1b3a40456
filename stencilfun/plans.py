"""f(tA) as a reusable linear operator."""

import os
from dataclasses import replace
from typing import Any

import numpy as np
from numpy.typing import ArrayLike, NDArray
from scipy.sparse.linalg import LinearOperator

from .core.arrays import as_array
from .core.operator import Operator
from .core.result import Result
from .request import Request, check_out, delivered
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
        job = request.job(A, self.dtype, 0)
        if job.moving:
            job.solver()  # an unsuitable method is refused now, not at the first product

    def apply(self, b: ArrayLike, *, out: Array | None = None) -> Result:
        """f(tA)b with its error and cost, as `funmv` returns it."""
        with self.communicator.agree():
            vector = as_array(b, "b")
        shortcut = self._shortcut(vector.dtype)
        result = shortcut(vector) if shortcut else None
        if result is None:
            return self._request([vector], out)
        if out is not None:
            check_out(out, vector.shape, result.value.dtype)
        return delivered(result, vector.shape, out)

    def _shortcut(self, dtype: np.dtype[Any]) -> Shortcut | None:
        if (key := (dtype, os.getpid())) not in self._shortcuts:
            request, self._shortcuts[key] = self._request, None
            if not request.axes and self.communicator.size == 1:
                job = request.job(request.A, request.dtype(request.A, dtype), 0)
                self._shortcuts[key] = shortcut_for(job)
        return self._shortcuts[key]

    def __getstate__(self) -> dict[str, Any]:
        return {**super().__getstate__(), "_shortcuts": {}}

    def dot(self, x: Any) -> Any:
        if isinstance(x, LinearOperator) or np.isscalar(x):
            return super().dot(x)
        return self.apply(x).value

    def _matvec(self, x: Array) -> Array:
        return self.apply(x).value

    _matmat = _matvec

    def _adjoint(self) -> "Plan":
        request = self._request
        if not all(row[0].f.real for row in request.terms):
            raise NotImplementedError("the adjoint of a plan needs f(conj z) = conj f(z)")
        terms = [(replace(row[0], t=row[0].t.conjugate()),) for row in request.terms]
        return Plan(Request(request.A.H, list(terms), request.axes, request.options))
