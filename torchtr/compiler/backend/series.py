"""The transcendental functions.

The C library's functions take one number at a time, so the common ones are written out here as series,
which take a vector. They are good to a few units in the last place, and leave extreme arguments to the
library.
"""

import math
from collections.abc import Callable, Sequence

from .. import operations as op
from .entries import DOUBLE, LONG, WORD, Entries, declare
from .instructions import Index, Memory, Writer
from .layout import VECTOR_WIDTH

# Each constant in parts whose leading ones have short mantissas, so that their multiples are exact.
LN2 = (float.fromhex("0x1.62e42feep-1"), 1.9082149292705877e-10)
HALF_PI = (float.fromhex("0x1.921fb544p+0"), float.fromhex("0x1.0b4611a6p-34"), 2.0222662487959506e-21)
# The coefficients of the series, from the highest power down.
EXP_SERIES = tuple(1 / math.factorial(k) for k in range(13, 1, -1))
SIN_SERIES = tuple((-1) ** k / math.factorial(2 * k + 1) for k in range(8, 0, -1))
COS_SERIES = tuple((-1) ** k / math.factorial(2 * k) for k in range(8, 0, -1))
LOG_SERIES = tuple(2 / (2 * k + 1) for k in range(10, 0, -1))
MAX_EXPONENT, MAX_ANGLE, MIN_NORMAL = 700.0, 1e5, 2.0**-1022


def sum_series(coefficients: tuple[float, ...], x: Entries) -> Entries:
    total = x.like(coefficients[0])
    for coefficient in coefficients[1:]:
        total = total.call("fmuladd", x, x.like(coefficient))
    return total


def _raise_two(whole: Entries) -> Entries:
    return ((whole.convert("fptosi", WORD).convert("sext", LONG) + 1023) << 52).convert("bitcast", DOUBLE)


def split_exponential(x: Entries) -> tuple[Entries, Entries]:
    """Give a power of two and a small rest, with exp(x) = power · (1 + rest)."""
    k = (x * (1 / math.log(2)) + 0.5).floor()
    r = x - k * LN2[0] - k * LN2[1]
    return _raise_two(k), r + r * r * sum_series(EXP_SERIES, r)


def _exponentiate(x: Entries) -> Entries:
    power, rest = split_exponential(x)
    return power * (1 + rest)


def _exponentiate_two(x: Entries) -> Entries:
    """Compute 2ˣ. The series gives exactly 1 for what a whole number leaves."""
    whole = (x + 0.5).floor()
    return _raise_two(whole) * _exponentiate((x - whole) * math.log(2))


def _take_tanh(x: Entries) -> Entries:
    power, rest = split_exponential(2 * x)
    grown = power * rest + (power - 1)
    return grown / (grown + 2)


def _take_sine(x: Entries, quarters: float) -> Entries:
    """Compute sin(x + quarters · π/2)."""
    k = (x * (2 / math.pi) + 0.5).floor()
    r = x - k * HALF_PI[0] - k * HALF_PI[1] - k * HALF_PI[2]
    square, quadrant = r * r, k + quarters - 4 * ((k + quarters) * 0.25).floor()
    sine = r + r * square * sum_series(SIN_SERIES, square)
    cosine = 1 + square * sum_series(COS_SERIES, square)
    value = cosine.where((quadrant - 2).abs().equals(1), sine)
    return (-value).where(quadrant >= 2, value)


def _take_logarithm(x: Entries) -> Entries:
    """Compute k · ln 2 + 2 atanh(s), where x = 2ᵏ(1 + s)/(1 − s) and s is small."""
    bits = x.convert("bitcast", LONG)
    k = (bits - 0x3FE6A09E667F3BCD) >> 52  # the bits of √½
    mantissa = (bits - (k << 52)).convert("bitcast", DOUBLE)
    s, exponent = (mantissa - 1) / (mantissa + 1), k.convert("trunc", WORD).convert("sitofp", DOUBLE)
    return exponent * LN2[0] + (2 * s + (s * s * s * sum_series(LOG_SERIES, s * s) + exponent * LN2[1]))


# Each series, with the arguments between which it holds.
SERIES: dict[str, tuple[Callable[[Entries], Entries], float, float]] = {
    op.SIN: (lambda x: _take_sine(x, 0.0), -MAX_ANGLE, MAX_ANGLE),
    op.COS: (lambda x: _take_sine(x, 1.0), -MAX_ANGLE, MAX_ANGLE),
    op.EXP: (_exponentiate, -MAX_EXPONENT, MAX_EXPONENT),
    op.EXP2: (_exponentiate_two, -MAX_EXPONENT, MAX_EXPONENT),
    op.TANH: (_take_tanh, -MAX_EXPONENT / 2, MAX_EXPONENT / 2),
    op.LOG: (_take_logarithm, MIN_NORMAL, math.inf),
}


def write_transcendental(
    writer: Writer, operation: str, target: Memory, operands: Sequence[Memory], count: Index | None
) -> None:
    """Compute `count` entries, or for None a single number. An operation has the C library's name for it."""
    code = writer.code

    def ask_library(at: Index, _: None = None) -> None:
        function = declare(code, operation, DOUBLE, len(operands))
        target.put_entry(
            at, Entries(code, code.call(function, [part.get_entry(at).value for part in operands]))
        )

    if operation not in SERIES:
        writer.loop(1 if count is None else count, 1, ask_library)
        return
    series, least, most = SERIES[operation]

    def write_vector(at: Index, _: None) -> None:
        x = operands[0].get_vector(at)
        is_inside = (x > least) & (x < most)
        result = series(x.where(is_inside, 1.0))
        if count is None:
            target.put_entry(0, result.get_lane(0))
        else:
            target.put_vector(at, result)
        missed = ~is_inside & writer.mark_first(1 if count is None else count - at)

        def mend_lane(lane: Entries, _: None) -> None:
            with code.if_then(missed.get_lane(lane).value):
                ask_library(at + lane)

        with code.if_then(missed.any().value, likely=False):
            writer.loop(VECTOR_WIDTH, 1, mend_lane)

    writer.loop(1 if count is None else count, VECTOR_WIDTH, write_vector)
