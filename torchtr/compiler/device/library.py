"""The transcendental functions for a device, which has no C library.

Where a series of the CPU's holds, it is that series. `pow` and `erf` may lose their last two digits, and
sines of angles beyond 2⁵⁰ are NaN.
"""

import math
from collections.abc import Callable
from typing import Any

from llvmlite import ir

from .. import operations as op
from ..backend.entries import DOUBLE, Entries, declare
from ..backend.instructions import Writer
from ..backend.series import MAX_ANGLE, MAX_EXPONENT, MIN_NORMAL, SERIES, split_exponential, sum_series

TWO_PI = 6.283185307179586, 2.4492935982947064e-16, -5.989539619436679e-33  # as a sum
MAX_REDUCED_ANGLE = 2.0**50
ATAN_SERIES = tuple((-1) ** k / (2 * k + 1) for k in range(12, -1, -1))
ERF_TERMS, MAX_ERF_ARGUMENT = 110, 6.0  # From there on it is 1.


def name_function(operation: str) -> str:
    return f"library_{operation}"


def call_library(operation: str, *operands: Entries) -> Entries:
    code = operands[0].code
    function = declare(code, name_function(operation), DOUBLE, len(operands))
    return Entries(code, code.call(function, [operand.value for operand in operands]))


def write_library() -> Any:
    """Write the module that defines each function."""
    module = ir.Module()
    for operation, formula in LIBRARY.items():  # Each comes after those that it calls.
        function = ir.Function(
            module, ir.FunctionType(DOUBLE, [DOUBLE] * op.ENTRYWISE[operation]), name_function(operation)
        )
        function.attributes.add("noinline")
        code = ir.IRBuilder(function.append_basic_block())
        code.ret(formula(*(Entries(code, argument) for argument in function.args)).value)
    return module


def _apply_series(operation: str, x: Entries) -> Entries:
    """Apply a series, and pass NaN on."""
    return SERIES[operation][0](x.where(x.equals(x), 1.0)).where(x.equals(x), x)


def _exponentiate(operation: str, x: Entries) -> Entries:
    is_inside = x.abs() < MAX_EXPONENT
    found = _apply_series(operation, x.where(is_inside, (x / 2).clamp(-MAX_EXPONENT, MAX_EXPONENT)))
    return found.where(is_inside, found * found)


def _take_logarithm(x: Entries) -> Entries:
    is_normal = x > MIN_NORMAL
    found = _apply_series(op.LOG, x.where(is_normal, x * 2.0**54))
    found = found.where(is_normal, found - 54 * math.log(2)).where(x < math.inf, x)
    return found.where(x > 0, x.like(-math.inf).where(x.equals(0), math.nan))


def _take_sine(operation: str, x: Entries) -> Entries:
    turns, rest = -(x / TWO_PI[0]).call("rint"), x
    for part in TWO_PI:
        rest = turns.call("fma", x.like(part), rest)
    return _apply_series(
        operation, x.where(x.abs() < MAX_ANGLE, rest.where(x.abs() < MAX_REDUCED_ANGLE, math.nan))
    )


def _take_expm1(x: Entries) -> Entries:
    is_inside = x.abs() < MAX_EXPONENT
    power, rest = split_exponential(x.where(is_inside, 0.0))
    return (power * rest + (power - 1)).where(is_inside, call_library(op.EXP, x) - 1)


def _take_log1p(x: Entries) -> Entries:
    """Correct log(1 + x) for the rounding of that sum (Goldberg, 1991, theorem 4)."""
    rounded = 1 + x
    return x.where(
        rounded.equals(1) | x.equals(math.inf), call_library(op.LOG, rounded) * (x / (rounded - 1))
    )


def _take_asinh(x: Entries) -> Entries:
    size = x.abs()
    small = call_library(op.LOG1P, size + size.square() / (1 + (1 + size.square()).sqrt()))
    return small.where(size < 2.0**28, call_library(op.LOG, size) + math.log(2)).call("copysign", x)


def _take_angle(y: Entries, x: Entries) -> Entries:
    """Compute atan2 from an angle of the first octant, which is halved twice for the series."""
    high, wide = y.abs(), x.abs()
    is_steep = high > wide
    tangent = (wide / high).where(is_steep, high / wide).where(high.differs(wide), (high > 0).to_real())
    for _ in range(2):
        tangent = tangent / (1 + (1 + tangent.square()).sqrt())
    angle = 4 * tangent * sum_series(ATAN_SERIES, tangent.square())
    angle = (math.pi / 2 - angle).where(is_steep, angle)
    return (math.pi - angle).where(x.like(1).call("copysign", x) < 0, angle).call("copysign", y)


def _take_erf(x: Entries) -> Entries:
    """Sum a series of positive terms (Abramowitz and Stegun, 7.1.6)."""
    size = x.abs().clamp_max(MAX_ERF_ARGUMENT)

    def add_term(k: Entries, total: Entries) -> Entries:
        return 1 + total * (2 * size.square()) / (2 * (ERF_TERMS - k) + 1).convert("sitofp", DOUBLE)

    total = Writer(x.code).loop(ERF_TERMS, 1, add_term, x.like(1))
    found = 2 / math.sqrt(math.pi) * size * total * call_library(op.EXP, -size.square())
    return found.clamp_max(1).call("copysign", x)


def _raise(x: Entries, y: Entries) -> Entries:
    size = call_library(op.EXP, y * call_library(op.LOG, x.abs()))
    size = size.where(y.differs(0) & x.differs(1) & ~(x.equals(-1) & y.equals(y)), 1.0)
    is_whole = y.floor().equals(y)
    signed = size.call("copysign", x).where(is_whole & (y / 2).floor().differs(y / 2), size)
    return signed.where(is_whole | ~((x < 0) & (x > -math.inf)), math.nan)


LIBRARY: dict[str, Callable[..., Entries]] = {
    op.EXP: lambda x: _exponentiate(op.EXP, x),
    op.EXP2: lambda x: _exponentiate(op.EXP2, x),
    op.LOG: _take_logarithm,
    op.SIN: lambda x: _take_sine(op.SIN, x),
    op.COS: lambda x: _take_sine(op.COS, x),
    op.TANH: lambda x: _apply_series(op.TANH, x.clamp(*SERIES[op.TANH][1:])),
    op.EXPM1: _take_expm1,
    op.LOG1P: _take_log1p,
    op.ASINH: _take_asinh,
    op.ATAN2: _take_angle,
    op.ASIN: lambda x: call_library(op.ATAN2, x, ((1 - x) * (1 + x)).sqrt()),
    op.ACOS: lambda x: call_library(op.ATAN2, ((1 - x) * (1 + x)).sqrt(), x),
    op.ERF: _take_erf,
    op.POW: _raise,
}
