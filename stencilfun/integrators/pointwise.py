"""A reaction term that acts point by point, and the parallel pass that evaluates it."""

import contextlib
import inspect
import math
from collections.abc import Callable, Sequence
from functools import partial
from typing import Any

import numpy as np
from numba import prange
from numpy.typing import ArrayLike, NDArray

from ..core import Array, Unchecked, Vectors, as_array, working_dtype
from ..core.arrays import is_pandas, masked_as_nan, real_number
from ..core.labels import Labels, labelled_array
from ..core.native.compiler import call, inner_kernel, parallel_kernel
from ..core.native.engine import NativeEngine
from ..core.native.passes import (
    BLOCK,
    Addresses,
    CompiledOperator,
    Weights,
    combine_range,
    segment_cuts,
    sweep_range,
)
from ..core.native.threads import launching
from ..core.native.views import address, packed
from ..core.public import widened
from ..core.slabs import copy_into
from .scalar_code import ScalarCode
from .whole_numbers import COMPILERS, LARGEST_INTEGER, BeyondIntegers

_MOST_SPECIES = 100  # a longer first axis is a grid's, and would be slow to compile as a tuple


def _copy_of(field: Unchecked) -> Unchecked:
    """It keeps its mask or its labels until there is an operator to compare them with."""
    return field.copy() if is_pandas(field) else np.array(widened(field), subok=True)


class Pointwise:
    """What `pde.pointwise` returns."""

    def __init__(self, function: Callable[..., Any], fields: Sequence[ArrayLike]) -> None:
        if not inspect.isfunction(getattr(function, "py_func", function)):
            raise TypeError(
                f"pointwise needs a Python or Numba function of (t, u, ...), not {function!r}"
            )
        fields = [float(x) if type(x) is int and abs(x) > LARGEST_INTEGER else x for x in fields]
        for number, field in enumerate(fields, 1):
            as_array(masked_as_nan(field), f"field {number} of pointwise")
        self._function = function
        self._fields = [_copy_of(field) for field in fields]

    def __repr__(self) -> str:
        fields = "".join(f", <field of shape {field.shape}>" for field in self._fields)
        return f"pointwise({self._function.__name__}{fields})"

    def _for_one_species(self, u: Array) -> tuple["BoundPointwise", tuple[int, ...]]:
        bound = BoundPointwise(self, u.shape, u.dtype)
        bound.code.require_shape(())
        return bound, u.shape

    def _for_several_species(self, u: Array) -> tuple["BoundPointwise", tuple[int, ...]]:
        """With the shape of its value, which has one more axis for a Jacobian."""
        bound = BoundPointwise(self, u.shape[1:], u.dtype, len(u))
        rank = 2 if bound.code.returns((len(u),) * 2) else 1
        bound.code.require_shape((len(u),) * rank)
        return bound, (len(u),) * rank + u.shape[1:]

    def __call__(self, t: float, u: ArrayLike) -> Array:
        """Its values for an array u, whose first axis holds the species if there are several."""
        given = as_array(u, "u")
        given = np.require(given, working_dtype(given.dtype), ["C", "A"])
        try:
            bound, shape = self._for_one_species(given)
        except (TypeError, ValueError) as first:
            if not (given.ndim and 0 < len(given) <= _MOST_SPECIES):
                raise
            try:
                bound, shape = self._for_several_species(given)
            except (TypeError, ValueError):
                raise first from None
        if bound.code.gives_complex and given.dtype.kind == "f":
            return self(t, given.astype(np.result_type(given, 1j)))
        out = np.empty(shape, given.dtype)
        bound.fill(real_number(t, "t"), given, out)
        return out


@inner_kernel
def _share(
    compiled: CompiledOperator, worker: int, function: Addresses, t: float, cuts: Addresses,
    vectors: Addresses, weights: Weights, sums: Weights, failed: NDArray[np.bool_],
) -> None:  # fmt: skip
    code, table, x, y, size = function[0], function[1], function[2], function[3], cuts[-1]
    segments, itself = len(sums), np.int64(function[3:].ctypes.data)
    first, last = worker * segments // compiled.threads, (worker + 1) * segments // compiled.threads
    for segment in range(first, last):
        for lo in range(cuts[segment], cuts[segment + 1], BLOCK):
            hi = min(lo + BLOCK, cuts[segment + 1])
            failed[segment] |= not call(code, (table, x, y, size, t, lo, hi))
            for s in range(sums.shape[1]):
                start, stop = s * size + lo, s * size + hi
                if len(compiled.scales):
                    sweep_range(compiled, x, y, -1 + 0j, 0j, 1 + 0j, vectors, weights, start, stop)
                else:
                    combine_range(compiled, y, 1 + 0j, vectors, weights, start, stop)
                total = np.int64(sums[segment, s:].ctypes.data)
                call(compiled.dots, (y, itself, total, 1, 0, start, stop))


@parallel_kernel
def _reaction_pass(
    compiled: CompiledOperator, function: Addresses, t: float, cuts: Addresses,
    vectors: Addresses, weights: Weights, squares: Array,
) -> bool:  # fmt: skip
    """y ← g(t, x) - Gx + Σ weights·vectors, block by block. `compiled` applies G.

    `function` holds g's leaf and table, x and y. Each species' ‖y‖² is added to `squares`.
    Returns whether g raised.
    """
    sums = np.zeros((len(cuts) - 1, len(squares)), np.complex128)
    failed = np.zeros(len(sums), np.bool_)
    if compiled.threads == 1:
        _share(compiled, np.int64(0), function, t, cuts, vectors, weights, sums, failed)
    else:
        for worker in prange(compiled.threads):
            _share(compiled, np.int64(worker), function, t, cuts, vectors, weights, sums, failed)
    for segment in range(len(sums)):
        failed[0] |= failed[segment]
        for s in range(len(squares)):
            squares[s] += sums[segment, s].real
    return bool(failed[0])


class BoundPointwise:
    """Compiled for states of one type, whose species have this `shape` and these masks."""

    def __init__(
        self, g: Pointwise, shape: tuple[int, ...], dtype: np.dtype, species: int | None = None,
        inside: NDArray[np.bool_] | None = None, grid_shape: tuple[int, ...] | None = None,
        labels: Labels | None = None,
    ) -> None:  # fmt: skip
        self.species, self.size = species or 1, math.prod(shape)
        anywhere = None if inside is None else np.asarray(inside.any(axis=0))
        shapes = [shape, grid_shape or shape]
        fields = [
            _flat(field, f"field {number} of pointwise", shapes, anywhere, labels)
            for number, field in enumerate(g._fields, 1)
        ]
        self.bytes = sum(field.nbytes for field in fields if field.flags.owndata)
        """Of the copies that broadcasting has made."""
        self._floors = np.zeros(self.species)
        self._table, kinds, self._arrays = packed([inside, self._floors, *fields])
        self._compile = partial(ScalarCode.of, g._function, dtype, species, kinds)
        self.code = self._compile(0)
        self._cuts = segment_cuts(self.size)
        self._engine = NativeEngine(self.species * self.size, dtype)

    def rebind(self) -> bool:
        """Take the function's globals as they are now. Return whether they have changed."""
        former, code = self.code, self._compile(self.code.level)
        if code is not former:
            code.require_values_like(former)
        self.code = code
        return code is not former

    def _run(
        self, differences: bool, t: float, u: Array, out: Array,
        vectors: Vectors, weights: Sequence[float], G: NativeEngine, species: int,
    ) -> Array:  # fmt: skip
        compiled, where = G.operand(), G.addresses([v.reshape(-1) for v in (u, *vectors)])
        assert compiled is not None
        arguments = address(self._table), int(where[0]), address(out)
        function = np.array([self.code.leaf(differences), *arguments], np.int64)
        squares = np.zeros(species)
        with launching(compiled.compiled.threads):
            failed = _reaction_pass(
                compiled, function, t, self._cuts, where[1:], np.array(weights, complex), squares
            )
        if failed and not self._has_looped(differences, *arguments, self.size, t, 0, self.size):
            return self._run(differences, t, u, out, vectors, weights, G, species)
        return squares

    def _has_looped(self, differences: bool, *arguments: float) -> bool:
        """Run the function from Python, where it can raise. Return False if it must be run again.

        That is after it has been compiled anew, to do on floats what 64 bits could not hold.
        """
        code = self.code
        try:
            code.loop(differences)(*arguments)
        except BeyondIntegers:
            for level in range(code.level + 1, len(COMPILERS)):
                with contextlib.suppress(TypeError):  # it needs the result as an integer
                    self.code = self._compile(level)
                    return False
            raise
        return True

    def remainder(
        self, t: float, u: Array, out: Array, vectors: Vectors, weights: Sequence[float],
        G: NativeEngine | None = None,
    ) -> Array:  # fmt: skip
        """out ← g(t, u) - Gu + Σ weights·vectors. Returns each species' sum of squares."""
        return self._run(False, t, u, out, vectors, weights, G or self._engine, self.species)

    def on_range(self, t: float, u: Array, points: slice) -> Array:
        """g at these points, for which alone u has values. It runs on the calling thread."""
        u = np.ascontiguousarray(u)
        out, (lo, hi) = np.empty_like(u), (points.start, points.stop)
        x, y = (address(own) - lo * u.itemsize for own in (u, out))
        while not self._has_looped(False, address(self._table), x, y, hi - lo, t, lo, hi):
            pass
        return out

    def fill(self, t: float, u: Array, out: Array) -> None:
        """`out` has a row for each number that the function returns."""
        self._run(False, t, u, out, (), (), self._engine, 0)

    def differentiate(self, t: float, u: Array, floors: Array, out: Array) -> None:
        """out[i, j] ← ∂g_i/∂u_j, by steps in proportion to |u_j| + floors[j]."""
        self._floors[:] = floors
        self._run(True, t, u, out, (), (), self._engine, 0)


def _flat(
    field: Array, name: str, shapes: list[tuple[int, ...]], inside: NDArray[np.bool_] | None,
    labels: Labels | None,
) -> Array:  # fmt: skip
    """Return a number, or a value for each point. Whole numbers get 64 bits and a sign."""
    array, size = labelled_array(field, name, labels, inside), math.prod(shapes[0])
    if array.dtype.kind in "iu":
        dtype = np.dtype(np.int64 if array.max(initial=0) <= LARGEST_INTEGER else float)
    else:
        dtype = working_dtype(array.dtype) if array.dtype.kind in "fc" else array.dtype
        dtype = dtype.newbyteorder("=")
    if not array.ndim or array.shape in (*shapes, (size,)):
        return np.require(array, dtype, ["C", "A"]).reshape(-1 if array.ndim else ())
    for shape in shapes:
        with contextlib.suppress(ValueError):
            spread, flat = np.broadcast_to(array, shape), np.empty(size, dtype)
            copy_into(flat.reshape(shape), spread)
            return flat
    raise ValueError(f"{name} has shape {array.shape}, but u has shape {shapes[0]}")
