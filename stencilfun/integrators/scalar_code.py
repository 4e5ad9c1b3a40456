"""Compiles a user's function of one point into kernels that run over a range of points.

A kernel reads the state at the address `x` and writes rows at `y`, `size` entries apart, for the
points lo ≤ i < hi. A state has one row for each *species*, or component of the system. The kernel's
*table* holds the masks of the unknowns or None, then for each species the floor of the increments
of finite differences, and then the user's *fields*, which are the function's further arguments.

An *intrinsic* is a function for which Numba takes LLVM instructions from its `lower`. A *kind* is a
Numba type.
"""

import dis
import hashlib
import inspect
import operator
from collections.abc import Callable, Hashable, Sequence
from typing import Any

import numba
import numpy as np
from numba.core import cgutils, types
from numba.core.errors import NumbaError, UnsupportedBytecodeError
from numba.extending import intrinsic, is_jitted

from ..core import EPS
from ..core.native.compiler import jitable, range_kernel, require_compiler
from ..core.native.views import unpacker, viewer
from ..operators.compiler.bounds_checks import names_in, with_bounds_checks
from .whole_numbers import COMPILERS

_RELATIVE_INCREMENT = EPS ** (1 / 3)
"""This increment balances the truncation and the rounding error of a second-order difference."""
_JUMP_THRESHOLD = 0.5
"""Two successive differences that disagree by this fraction of their sizes straddle a jump."""
_LARGEST_FROZEN_BYTES = 10**6
"""Numba copies a global array up to this size into the code. It refers to a larger or a strided one
by its address."""
_READS_VARIABLES_BY_NAME = {"locals", "vars", "eval", "exec", "evaluate", "re_evaluate", "f_locals"}
"""Through these a function can read an argument without naming it, as numexpr does."""
_SIGNATURE = (*[types.int64] * 4, types.float64, types.int64, types.int64)
"""These are the types of a kernel's arguments (table, x, y, size, t, lo, hi)."""


def _fingerprint(value: Any, names: set[str], seen: tuple[Any, ...] = ()) -> Hashable:
    """Return a key for all that Numba would freeze into the code, such as globals and closures.

    A change to any of them changes the key, and so compiles the function anew. `names` are the
    names that the enclosing function uses, and `seen` stops the recursion at a cycle.
    """
    function = getattr(value, "py_func", value)
    if any(function is visited for visited in seen):
        return None
    if inspect.isfunction(function):
        names = set(names_in(function.__code__))
        scope = function.__globals__
        held = [cell.cell_contents for cell in function.__closure__ or ()]
        held += [function.__defaults__, *(scope[name] for name in sorted(names & scope.keys()))]
        dispatcher = None if value is function else value  # It may have declared signatures.
        return function.__code__, dispatcher, _fingerprint(tuple(held), names, (*seen, function))
    if inspect.ismodule(value):
        members = tuple(vars(value)[name] for name in sorted(names & vars(value).keys()))
        is_library = value.__name__.partition(".")[0] in ("numpy", "numba", "scipy")
        return value if is_library else _fingerprint(members, names, (*seen, value))
    if isinstance(value, tuple):
        return type(value), *(_fingerprint(item, names, seen) for item in value)
    if isinstance(value, np.ndarray | np.generic):
        is_copied = value.flags.c_contiguous and value.nbytes <= _LARGEST_FROZEN_BYTES
        contents = hashlib.sha256(value.tobytes()).digest()
        return value.dtype, value.shape, contents, is_copied or id(value)
    return (type(value), value) if isinstance(value, Hashable) else object()


def ignores_time(g: object) -> bool:
    """Tell whether g(t, u) is a plain function whose code certainly never reads t."""
    function = g.py_func if is_jitted(g) else g  # type: ignore[attr-defined]
    if not (inspect.isfunction(function) and function.__code__.co_argcount):
        return False
    code = function.__code__
    if _READS_VARIABLES_BY_NAME.intersection(names_in(code)):
        return False
    operands = (instruction.argval for instruction in dis.get_instructions(code))
    # Some instructions name two variables at once.
    return not any(code.co_varnames[0] in (x if isinstance(x, tuple) else (x,)) for x in operands)


def _load(context: Any, builder: Any, kind: Any, array: Any, index: list[Any]) -> Any:
    """Emit the instructions that load array[index], and return the loaded value."""
    array = context.make_array(kind)(context, builder, array)
    return builder.load(cgutils.get_item_pointer(context, builder, kind, array, index))


def _type_values_at(_: Any, fields: Any, i: Any) -> Any:
    """Define the intrinsic that gives entry i of each field. A number stands for itself."""
    result = types.Tuple([kind.dtype if isinstance(kind, types.Array) else kind for kind in fields])

    def lower(context: Any, builder: Any, _: Any, values: Any) -> Any:
        items = cgutils.unpack_tuple(builder, values[0])
        for k, kind in enumerate(fields):
            if isinstance(kind, types.Array):
                stored = _load(context, builder, kind, items[k], [values[1]])
                items[k] = context.data_model_manager[kind.dtype].from_data(builder, stored)
        return context.make_tuple(builder, result, items)

    return result(fields, types.intp), lower


_values_at = intrinsic(_type_values_at)


def _reader(argument: Any) -> Any:
    """Return the intrinsic (x, i, j, d) ↦ column i of x, with d added to species j.

    Its value has the Numba type `argument`, a number or a tuple. With j = -1 nothing is added.
    """
    number = getattr(argument, "dtype", argument)

    def read(_: Any, x: Any, i: Any, j: Any, d: Any) -> Any:
        def lower(context: Any, builder: Any, _: Any, values: Any) -> Any:
            items = []
            add = context.get_function(operator.add, number(number, number))
            step = context.cast(builder, values[3], types.float64, number)
            for s in range(getattr(argument, "count", 1)):
                row = context.get_constant(types.intp, s)
                stored = _load(context, builder, x, values[0], [row, values[1]])
                value = context.cast(builder, stored, x.dtype, number)
                is_moved = builder.icmp_signed("==", values[2], row)
                items.append(builder.select(is_moved, add(builder, (value, step)), value))
            return items[0] if argument == number else context.make_tuple(builder, argument, items)

        return argument(x, types.intp, types.intp, types.float64), lower

    return intrinsic(read)


def _numbers_in(kind: Any) -> list[Any]:
    """Return the Numba types of all the numbers in a number or in nested tuples."""
    return [n for item in kind for n in _numbers_in(item)] if _is_tuple(kind) else [kind]


def _is_tuple(kind: Any) -> bool:
    return isinstance(kind, types.BaseTuple)


def _has_shape(kind: Any, shape: tuple[int, ...]) -> bool:
    """Tell whether a Numba type is that of numbers, nested in tuples of these lengths."""
    if not shape:
        return isinstance(kind, types.Number | types.Boolean)
    return _is_tuple(kind) and len(kind) == shape[0] and all(_has_shape(k, shape[1:]) for k in kind)


def _flattener(number: Any) -> Any:
    """Return the intrinsic that turns a number or nested tuples into one tuple of this type."""

    def flatten(_: Any, nested: Any) -> Any:
        result = types.UniTuple(number, len(_numbers_in(nested)))

        def lower(context: Any, builder: Any, _: Any, values: Any) -> Any:
            def items(kind: Any, value: Any) -> list[Any]:
                if not _is_tuple(kind):
                    return [context.cast(builder, value, kind, number)]
                pairs = zip(kind, cgutils.unpack_tuple(builder, value), strict=True)
                return [item for pair in pairs for item in items(*pair)]

            return context.make_tuple(builder, result, items(nested, values[0]))

        return result(nested), lower

    return intrinsic(flatten)


class ScalarCode:
    """The compiled `function(t, u, *values)` for states of `dtype`. It works in double precision.

    `species` is None if u is a number. `kinds` are the Numba types of the table's entries. `level`
    says what is done about integers that may overflow: at 0 they are checked, and higher levels
    turn more operations into floating point (see `whole_numbers`).
    """

    def __init__(
        self, function: Callable[..., Any], dtype: np.dtype, species: int | None,
        kinds: Sequence[Any], level: int,
    ) -> None:  # fmt: skip
        self.dtype, self.species, self.kinds, self.level = dtype, species, kinds, level
        self.name = getattr(function, "__name__", "the function")
        self._number = numba.from_dtype(np.result_type(dtype, float))
        self._argument = types.UniTuple(self._number, species) if species else self._number
        values = [kind.dtype if isinstance(kind, types.Array) else kind for kind in kinds[2:]]
        self._loops: dict[bool, Any] = {}
        try:
            inspect.signature(getattr(function, "py_func", function)).bind(0, 0, *values)
            arguments = types.float64, self._argument, *values
            self._function = with_bounds_checks(function, pipeline_class=COMPILERS[level])
            # This infers the type of the function's value for these types of its arguments.
            template, _, folded, _ = self._function.get_call_template(arguments, {})
            self._returned = template(self._function.typingctx).apply(folded, {}).return_type
        except (NumbaError, UnsupportedBytecodeError, TypeError, AttributeError) as error:
            u = f"a tuple u of {species} numbers" if species else "a number u"
            raise TypeError(
                f"Numba cannot compile the pointwise function {self.name}(t, u, ...) for {u} and"
                f" {len(values)} field(s): {error}"
            ) from error

    @classmethod
    def of(
        cls, function: Callable[..., Any], dtype: np.dtype, species: int | None,
        kinds: Sequence[Any], level: int,
    ) -> "ScalarCode":  # fmt: skip
        """Return the compiled function, from the cache unless it or its globals have changed."""
        require_compiler()
        key = _fingerprint(function, set()), dtype, species, kinds, level
        if key not in _code_cache:
            _code_cache[key] = cls(function, dtype, species, kinds, level)
        return _code_cache[key]

    @property
    def gives_complex(self) -> bool:
        """Whether any number that the function returns is complex."""
        return any(isinstance(kind, types.Complex) for kind in _numbers_in(self._returned))

    def returns(self, shape: tuple[int, ...]) -> bool:
        """Tell whether the function returns tuples nested to this shape, or for () a number."""
        return _has_shape(self._returned, shape)

    def require_shape(self, shape: tuple[int, ...]) -> None:
        """Raise TypeError unless the function returns tuples nested to this shape."""
        if not self.returns(shape):
            tuples = "".join(f"{n} tuples of " for n in shape[1:])
            wanted = f"a tuple of {tuples}{shape[0]} numbers" if shape else "a number"
            raise TypeError(
                f"the pointwise function {self.name} must return {wanted}, not {self._returned}"
            )

    def require_values_like(self, former: "ScalarCode") -> None:
        """Raise TypeError unless the values fit the arrays that were made for the `former` code."""
        has_other_count = len(_numbers_in(self._returned)) != len(_numbers_in(former._returned))
        if has_other_count or (self.gives_complex and self.dtype.kind == "f"):
            raise TypeError(
                f"the pointwise function {self.name} returned {former._returned} at the start of"
                f" the run, but after a change to its globals it returns {self._returned}"
            )

    def _loop(self, differences: bool) -> Any:
        """Build the loop that writes the function's values, or with `differences` its derivatives.

        A derivative is a one-sided difference of second order. It is set to zero across a jump.
        """
        f = self._function
        species = self.species or 1
        outputs = len(_numbers_in(self._returned))
        unpack = unpacker(self.kinds)
        read = _reader(self._argument)
        flat = _flattener(self._number)
        view = viewer(types.Array(numba.from_dtype(self.dtype), 2, "C"))
        per_species = species if differences else outputs // species

        def loop(table: int, x: int, y: int, size: int, t: float, lo: int, hi: int) -> None:
            data = unpack(table)
            inside, floors, fields = data[0], data[1], data[2:]
            u, out = view(x, (species, size)), view(y, (species * per_species, size))
            for point in range(lo, hi):
                i = np.uint64(point)  # Numba does not test an unsigned index for being negative.
                if _is_outside_all_masks(inside, i, species):
                    for row in range(species * per_species):
                        out[row, i] = 0
                    continue
                values = _values_at(fields, point)
                here = flat(f(t, read(u, point, -1, 0.0), *values))
                if not differences:
                    for row in range(outputs):
                        out[row, i] = here[row] if _is_inside(inside, row // per_species, i) else 0
                    continue
                for j in range(species):
                    d = _RELATIVE_INCREMENT * (abs(u[j, i]) + floors[j])
                    moved_once = flat(f(t, read(u, point, j, d), *values))
                    moved_twice = flat(f(t, read(u, point, j, 2 * d), *values))
                    for s in range(species):
                        first, second = moved_once[s] - here[s], moved_twice[s] - moved_once[s]
                        is_smooth = abs(first - second) < _JUMP_THRESHOLD * (
                            abs(first) + abs(second)
                        )
                        is_kept = is_smooth and _is_inside(inside, s, i)
                        out[s * species + j, i] = (3 * first - second) / (2 * d) if is_kept else 0

        return numba.njit(loop, error_model="numpy", nogil=True)

    def loop(self, differences: bool) -> Any:
        """Return the loop as a Python callable, which passes on the function's exceptions."""
        if differences not in self._loops:
            self._loops[differences] = self._loop(differences)
        return self._loops[differences]

    def range_kernel(self, differences: bool = False) -> int:
        """Return the address of the loop as a kernel for a parallel pass.

        The kernel returns 0 if the function has raised, since no exception can leave such a pass.
        """

        def build() -> Any:
            loop = self.loop(differences)

            def guarded(table: int, x: int, y: int, size: int, t: float, lo: int, hi: int) -> int:
                try:
                    loop(table, x, y, size, t, lo, hi)
                except Exception:
                    return 0
                return 1

            return guarded

        return range_kernel((self, differences), _SIGNATURE, build, disk=False)


_code_cache: dict[Hashable, ScalarCode] = {}


@jitable
def _is_inside(inside: Any, species: int, i: int) -> bool:
    """Tell whether this species has an unknown at point i."""
    return True if inside is None else bool(inside[species, i])


@jitable
def _is_outside_all_masks(inside: Any, i: int, species: int) -> bool:
    """Tell whether no species has an unknown at point i. The fields may then hold anything."""
    count = 0
    for s in range(species):
        count += _is_inside(inside, s, i)
    return count == 0
