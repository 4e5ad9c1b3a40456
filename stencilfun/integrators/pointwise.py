"""A reaction term that acts point by point, and the parallel pass that evaluates it.

The user's function takes t, the value of u at one point, and the values of its *fields* there,
which are arrays such as the coordinates. With several *species*, or components of a system, u is a
tuple. The pass divides the points into *segments*, which it shares among the threads, and goes
through each segment in *blocks* that fit in cache. Compiled code receives arrays as addresses.
"""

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

_MOST_SPECIES = 100
"""A longer first axis is taken for an axis of the grid. It would be slow to compile as a tuple."""


def _copy_of(field: Unchecked) -> Unchecked:
    """Return a copy that keeps its mask or its labels, to be checked later against an operator."""
    return field.copy() if is_pandas(field) else np.array(widened(field), subok=True)


class Pointwise:
    """A function of one point with its fields, as `pde.pointwise` returns it before compilation."""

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
        """Compile it with u as one species. Return the compiled form and the shape of its value."""
        bound = BoundPointwise(self, u.shape, u.dtype)
        bound.code.require_shape(())
        return bound, u.shape

    def _for_several_species(self, u: Array) -> tuple["BoundPointwise", tuple[int, ...]]:
        """Compile it with u's first axis as the species. Return it and the shape of its value.

        The value of a Jacobian has one more axis than u.
        """
        bound = BoundPointwise(self, u.shape[1:], u.dtype, len(u))
        depth = 2 if bound.code.returns((len(u),) * 2) else 1
        bound.code.require_shape((len(u),) * depth)
        return bound, (len(u),) * depth + u.shape[1:]

    def __call__(self, t: float, u: ArrayLike) -> Array:
        """Return the values at an array u, in which several species lie along the first axis."""
        given = as_array(u, "u")
        given = np.require(given, working_dtype(given.dtype), ["C", "A"])
        try:
            bound, shape = self._for_one_species(given)
        except (TypeError, ValueError) as one_species_error:
            may_have_species_axis = given.ndim > 0 and 0 < len(given) <= _MOST_SPECIES
            if not may_have_species_axis:
                raise
            try:
                bound, shape = self._for_several_species(given)
            except (TypeError, ValueError):
                raise one_species_error from None
        if bound.code.gives_complex and given.dtype.kind == "f":
            return self(t, given.astype(np.result_type(given, 1j)))
        out = np.empty(shape, given.dtype)
        bound.fill(real_number(t, "t"), given, out)
        return out


@inner_kernel
def _run_segments(
    compiled: CompiledOperator, worker: int, function: Addresses, t: float, cuts: Addresses,
    vectors: Addresses, weights: Weights, sums: Weights, failed: NDArray[np.bool_],
) -> None:  # fmt: skip
    """Do one worker's part of `_reaction_pass`, and record the result of each of its segments."""
    code, table, x, y = function[0], function[1], function[2], function[3]
    size = cuts[-1]
    segments = len(sums)
    pointer_to_y = np.int64(function[3:].ctypes.data)  # `dots` takes a list of addresses.
    first, last = worker * segments // compiled.threads, (worker + 1) * segments // compiled.threads
    for segment in range(first, last):
        for lo in range(cuts[segment], cuts[segment + 1], BLOCK):
            hi = min(lo + BLOCK, cuts[segment + 1])
            failed[segment] |= not call(code, (table, x, y, size, t, lo, hi))  # y ← g(t, x)
            for s in range(sums.shape[1]):
                start, stop = s * size + lo, s * size + hi
                if len(compiled.scales):  # There is a G: y ← y - Gx + Σ weights·vectors.
                    sweep_range(compiled, x, y, -1 + 0j, 0j, 1 + 0j, vectors, weights, start, stop)
                else:  # y ← y + Σ weights·vectors.
                    combine_range(compiled, y, 1 + 0j, vectors, weights, start, stop)
                # This adds the block's ⟨y, y⟩ to sums[segment, s].
                total = np.int64(sums[segment, s:].ctypes.data)
                call(compiled.dots, (y, pointer_to_y, total, 1, 0, start, stop))


@parallel_kernel
def _reaction_pass(
    compiled: CompiledOperator, function: Addresses, t: float, cuts: Addresses,
    vectors: Addresses, weights: Weights, squares: Array,
) -> bool:  # fmt: skip
    """Set y ← g(t, x) - Gx + Σ weights·vectors, block by block, and return whether g has raised.

    `compiled` applies the Jacobian G, if there is one. `function` holds four addresses: those of
    g's kernel, of its table of masks and fields, of x and of y. `cuts` are the segments' edges.
    Each species' ‖y‖² is added to `squares`. If `squares` is empty, y is left as g has written it.
    """
    sums = np.zeros((len(cuts) - 1, len(squares)), np.complex128)
    failed = np.zeros(len(sums), np.bool_)
    if compiled.threads == 1:
        _run_segments(compiled, np.int64(0), function, t, cuts, vectors, weights, sums, failed)
    else:
        for worker in prange(compiled.threads):
            _run_segments(
                compiled, np.int64(worker), function, t, cuts, vectors, weights, sums, failed
            )
    for segment in range(len(sums)):
        failed[0] |= failed[segment]
        for s in range(len(squares)):
            squares[s] += sums[segment, s].real
    return bool(failed[0])


class BoundPointwise:
    """A `Pointwise` that is compiled for states of one type, whose species have this `shape`.

    `species` is None if the function takes a number, and not a tuple. `inside` holds the masks.
    Fields may broadcast to `shape` or to `grid_shape`, and labelled ones are ordered by `labels`.
    """

    def __init__(
        self, g: Pointwise, shape: tuple[int, ...], dtype: np.dtype, species: int | None = None,
        inside: NDArray[np.bool_] | None = None, grid_shape: tuple[int, ...] | None = None,
        labels: Labels | None = None,
    ) -> None:  # fmt: skip
        self.species = species or 1
        self.size = math.prod(shape)
        inside_any_mask = None if inside is None else np.asarray(inside.any(axis=0))
        shapes = [shape, grid_shape or shape]
        fields = [
            _flat_field(field, f"field {number} of pointwise", shapes, inside_any_mask, labels)
            for number, field in enumerate(g._fields, 1)
        ]
        self.bytes = sum(field.nbytes for field in fields if field.flags.owndata)
        """The memory of the copies that broadcasting the fields has made."""
        self._floors = np.zeros(self.species)
        """`differentiate` passes the kernel its floors of the increments through this array."""
        # The table holds only addresses, so `_arrays` must keep the arrays alive.
        self._table, kinds, self._arrays = packed([inside, self._floors, *fields])
        self._compile = partial(ScalarCode.of, g._function, dtype, species, kinds)
        self.code = self._compile(level=0)
        self._cuts = segment_cuts(self.size)
        self._engine = NativeEngine(self.species * self.size, dtype)

    def recompile_if_globals_changed(self) -> bool:
        """Compile the function again if its globals have changed, and return whether they have."""
        former, code = self.code, self._compile(self.code.level)
        if code is not former:
            code.require_values_like(former)
        self.code = code
        return code is not former

    def _run(
        self, differences: bool, t: float, u: Array, out: Array,
        vectors: Vectors, weights: Sequence[float], G: NativeEngine, measured_species: int,
    ) -> Array:  # fmt: skip
        """Run `_reaction_pass`, and return the sums of squares of the first `measured_species`.

        With `differences`, the kernel writes the derivatives of the function and not its values.
        """
        compiled = G.operand()
        where = G.addresses([v.reshape(-1) for v in (u, *vectors)])
        assert compiled is not None
        arguments = address(self._table), int(where[0]), address(out)
        function = np.array([self.code.range_kernel(differences), *arguments], np.int64)
        squares = np.zeros(measured_species)
        with launching(compiled.compiled.threads):
            failed = _reaction_pass(
                compiled, function, t, self._cuts, where[1:], np.array(weights, complex), squares
            )
        # An exception cannot leave the parallel pass, so a serial run must raise it again.
        if failed:
            has_finished = self._run_from_python(
                differences, *arguments, self.size, t, 0, self.size
            )
            if not has_finished:  # The function has been compiled anew, to work on floats.
                return self._run(differences, t, u, out, vectors, weights, G, measured_species)
        return squares

    def _run_from_python(self, differences: bool, *arguments: float) -> bool:
        """Run the function's loop from Python, where it can raise. Return whether it has finished.

        If its integers have overflowed, it is compiled anew to work on floats, and False is
        returned. The caller must then run it again. The `arguments` are those of the loop: the
        addresses of the table, x and y, the length of a row, t, and the range lo, hi of points.
        """
        code = self.code
        try:
            code.loop(differences)(*arguments)
        except BeyondIntegers:
            for level in range(code.level + 1, len(COMPILERS)):
                # Compilation fails if the function needs such a result as an integer.
                with contextlib.suppress(TypeError):
                    self.code = self._compile(level)
                    return False
            raise
        return True

    def remainder(
        self, t: float, u: Array, out: Array, vectors: Vectors, weights: Sequence[float],
        G: NativeEngine | None = None,
    ) -> Array:  # fmt: skip
        """Set out ← g(t, u) - Gu + Σ weights·vectors, and return each species' sum of squares."""
        return self._run(
            differences=False, t=t, u=u, out=out, vectors=vectors, weights=weights,
            G=G or self._engine, measured_species=self.species,
        )  # fmt: skip

    def on_range(self, t: float, u: Array, points: slice) -> Array:
        """Return g on a range of points, on the calling thread. u holds only those points."""
        u = np.ascontiguousarray(u)
        out = np.empty_like(u)
        lo, hi = points.start, points.stop
        # The loop indexes by a point's number in the whole grid, so the addresses are moved back.
        x, y = (address(array) - lo * u.itemsize for array in (u, out))
        while not self._run_from_python(False, address(self._table), x, y, hi - lo, t, lo, hi):
            pass  # The function has been compiled anew, to work on floats.
        return out

    def fill(self, t: float, u: Array, out: Array) -> None:
        """Write the values of the function to `out`, with a row for each number that it returns."""
        self._run(
            differences=False, t=t, u=u, out=out, vectors=(), weights=(), G=self._engine,
            measured_species=0,
        )  # fmt: skip

    def differentiate(self, t: float, u: Array, floors: Array, out: Array) -> None:
        """Set out[i, j] ← ∂g_i/∂u_j, by increments in proportion to |u_j| + floors[j]."""
        self._floors[:] = floors
        self._run(
            differences=True, t=t, u=u, out=out, vectors=(), weights=(), G=self._engine,
            measured_species=0,
        )  # fmt: skip


def _flat_field(
    field: Array, name: str, shapes: list[tuple[int, ...]], inside: NDArray[np.bool_] | None,
    labels: Labels | None,
) -> Array:  # fmt: skip
    """Return a field as one number, or as a flat array of all points. Integers become int64.

    Unsigned integers that are too large for that become floats.
    """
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
