"""Makes integers behave as they do in Python, in a function that Numba compiles.

Numba's integers have 64 bits and wrap around, and it gives 0 for k**-1. So a compiler pass sends
the left operand of each sum, product, power and shift through a *guard*, a function that acts only
if both operands are integers. At first the guards raise `BeyondIntegers` where Python's result
would differ. The function is then compiled again at a higher *level*, with guards that convert the
operand to a float. At level 0 all operations are checked, at level 1 powers are done on floats, and
at level 2 sums and products are too.
"""

import operator
from collections.abc import Callable, Iterator
from typing import Any

from numba.core import ir, types
from numba.core.compiler import CompilerBase, DefaultPassBuilder
from numba.core.compiler_machinery import FunctionPass, register_pass
from numba.core.ir_utils import build_definitions
from numba.core.untyped_passes import IRProcessing
from numba.extending import overload, register_jitable

LARGEST_INTEGER = 2**63 - 1
_LARGEST_EXACT_FLOAT = 2**53
"""A float holds every integer up to this one exactly."""
_SYMBOLS = {
    operator.add: "+", operator.iadd: "+", operator.sub: "+", operator.isub: "+",
    operator.mul: "*", operator.imul: "*", operator.pow: "**", operator.ipow: "**",
    operator.lshift: "<<", operator.ilshift: "<<",
}  # fmt: skip
"""This gives the key of each operator's guard. A difference has the same guard as a sum."""
_NEED_EVERY_DIGIT = operator.mod, operator.imod, operator.floordiv, operator.ifloordiv, divmod
"""These operations go wrong if an operand has been rounded to a float."""
_NOT_AN_INTEGER = (
    "a pointwise function forms an integer beyond 64 bits, or a negative power of an integer, and"
    " also needs the result as an integer; write one of the operands as a float"
)


class BeyondIntegers(OverflowError):
    """An operation on whole numbers has a result that 64 bits cannot hold."""


def _guard(on_integers: Callable[[Any, Any], Any]) -> Callable[[Any, Any], Any]:
    """Return a guard, which takes two operands and gives the one to use in place of the left.

    That is `on_integers(left, right)` if both are integers, and otherwise the left one unchanged.
    """

    def guard(left: Any, right: Any) -> Any:
        return left

    @overload(guard)  # type: ignore[untyped-decorator]
    def implementation(left: Any, right: Any) -> Any:
        is_whole = all(isinstance(kind, types.Integer) for kind in (left, right))
        return on_integers if is_whole else guard

    return guard


@_guard
def _as_float(left: Any, right: Any) -> Any:
    return 1.0 * left


@_guard
def _exact_float_base(left: Any, right: Any) -> Any:
    """Convert the base of a power to a float, unless that would round the result."""
    if abs(1.0 * left) ** right > _LARGEST_EXACT_FLOAT:
        raise BeyondIntegers(_NOT_AN_INTEGER)
    return 1.0 * left


@_guard
def _checked_term(left: Any, right: Any) -> Any:
    if abs(1.0 * left) + abs(1.0 * right) >= LARGEST_INTEGER:
        raise BeyondIntegers(_NOT_AN_INTEGER)
    return left


@_guard
def _checked_factor(left: Any, right: Any) -> Any:
    if abs(1.0 * left * right) >= LARGEST_INTEGER:
        raise BeyondIntegers(_NOT_AN_INTEGER)
    return left


@_guard
def _checked_base(left: Any, right: Any) -> Any:
    if right < 0 or abs(1.0 * left) ** right >= LARGEST_INTEGER:
        raise BeyondIntegers(_NOT_AN_INTEGER)
    return left


@_guard
def _checked_shift(left: Any, right: Any) -> Any:
    if abs(1.0 * left) * 2.0**right >= LARGEST_INTEGER:
        raise BeyondIntegers(_NOT_AN_INTEGER)
    return left


_CHECKING_GUARDS = {
    "+": _checked_term,
    "*": _checked_factor,
    "**": _checked_base,
    "<<": _checked_shift,
}
_GUARDS_BY_LEVEL = (
    _CHECKING_GUARDS,
    _CHECKING_GUARDS | {"**": _as_float},
    _CHECKING_GUARDS | dict.fromkeys(("+", "*", "**"), _as_float),
)
_GUARDS_WITH_REMAINDERS = _CHECKING_GUARDS | {"**": _exact_float_base}
"""These serve above level 0 in a function that takes remainders or integer quotients, since the
remainder of a rounded number would be wrong in every digit."""


def _power_with(guard: Callable[[Any, Any], Any]) -> Any:
    """Return a replacement for the built-in `pow` that sends its base through this guard."""
    return register_jitable(lambda base, exponent: guard(base, exponent) ** exponent)


_POWERS = {guard: _power_with(guard) for guard in (_checked_base, _as_float, _exact_float_base)}


def _guarded(statement: Any, guards: dict[str, Any]) -> Iterator[Any]:
    """Yield the statements of Numba's intermediate code that replace this one."""
    value = statement.value if isinstance(statement, ir.Assign) else None
    if isinstance(value, ir.Const | ir.Global | ir.FreeVar):
        if value.value is pow:
            statement.value = ir.Global("pow", _POWERS[guards["**"]], value.loc)
        elif isinstance(value.value, int) and abs(value.value) > LARGEST_INTEGER:
            statement.value = ir.Const(float(value.value), value.loc)
    elif isinstance(value, ir.Expr) and (symbol := _SYMBOLS.get(_operation(statement))):
        place = value.loc
        guard, left = (statement.target.scope.make_temp(place) for _ in range(2))
        yield ir.Assign(ir.Global("guard", guards[symbol], place), guard, place)
        yield ir.Assign(ir.Expr.call(guard, [value.lhs, value.rhs], (), place), left, place)
        value.lhs = left
    yield statement


def _operation(statement: Any) -> Any:
    """Return the binary operator that a statement applies, or the function that it names."""
    value = getattr(statement, "value", None)
    if isinstance(value, ir.Global) and value.value is divmod:
        return divmod
    is_binary = isinstance(value, ir.Expr) and value.op in ("binop", "inplace_binop")
    return value.fn if is_binary else None  # type: ignore[union-attr]


@register_pass(mutates_CFG=False, analysis_only=False)
class _GuardOperands(FunctionPass):  # type: ignore[misc]
    """The compiler pass that inserts the guards of its pipeline's level."""

    _name = "stencilfun_guard_operands"

    def __init__(self) -> None:
        super().__init__()

    def run_pass(self, state: Any) -> bool:
        blocks = state.func_ir.blocks.values()
        level = state.pipeline.level
        guards = _GUARDS_BY_LEVEL[level]
        if level and any(
            _operation(s) in _NEED_EVERY_DIGIT for block in blocks for s in block.body
        ):
            guards = _GUARDS_WITH_REMAINDERS
        for block in blocks:
            block.body = [new for statement in block.body for new in _guarded(statement, guards)]
        state.func_ir._definitions = build_definitions(state.func_ir.blocks)
        return True


def _compiler(guard_level: int) -> type:
    """Return Numba's usual pipeline, with a pass that inserts the guards of this level."""

    class GuardingCompiler(CompilerBase):  # type: ignore[misc]
        level = guard_level

        def define_pipelines(self) -> list[Any]:
            passes = DefaultPassBuilder.define_nopython_pipeline(self.state)
            passes.add_pass_after(_GuardOperands, IRProcessing)
            passes.finalize()
            return [passes]

    return GuardingCompiler


COMPILERS = [_compiler(level) for level in range(len(_GUARDS_BY_LEVEL))]
"""The pipelines by level. Each does more operations on floats than the one before it."""
