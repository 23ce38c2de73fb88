"""The interpreter's transcendental functions.

The C library's functions take one number at a time, so the common ones are written out here as series,
which vectorise. They are good to a few units in the last place, and leave extreme arguments to the library.
"""

import math
from typing import Any

import numpy as np

from ..batch.memory import FLAGS
from ..internals.numba_names import compile_inner
from . import instructions as op

# Each constant in parts whose leading ones have short mantissas, so that their multiples are exact.
LN2 = (float.fromhex("0x1.62e42feep-1"), 1.9082149292705877e-10)
HALF_PI = (float.fromhex("0x1.921fb544p+0"), float.fromhex("0x1.0b4611a6p-34"), 2.0222662487959506e-21)
# The coefficients of the series, from the highest power down.
EXP_SERIES = tuple(1 / math.factorial(k) for k in range(13, 1, -1))
SIN_SERIES = tuple((-1) ** k / math.factorial(2 * k + 1) for k in range(8, 0, -1))
COS_SERIES = tuple((-1) ** k / math.factorial(2 * k) for k in range(8, 0, -1))
LOG_SERIES = tuple(2 / (2 * k + 1) for k in range(10, 0, -1))
MAX_EXPONENT, MAX_ANGLE, MIN_NORMAL = 700.0, 1e5, 2.0**-1022

_inner = compile_inner(FLAGS | {"forceinline": True})


@_inner
def _series(coefficients: tuple[float, ...], x: float) -> float:
    total = 0.0
    for coefficient in coefficients:
        total = total * x + coefficient
    return total


@_inner
def _raise_two(whole: float) -> Any:
    return np.int64((np.int64(np.int32(whole)) + 1023) << 52).view(np.float64)


@_inner
def _exp_parts(x: float) -> tuple[float, float]:
    """Give a power of two and a small rest, with exp(x) = power · (1 + rest)."""
    x = x if abs(x) < MAX_EXPONENT else 0.0
    k = np.floor(x * (1 / math.log(2)) + 0.5)
    r = x - k * LN2[0] - k * LN2[1]
    return _raise_two(k), r + r * r * _series(EXP_SERIES, r)


@_inner
def _sine(x: float, quarters: float) -> float:
    """Compute sin(x + quarters · π/2)."""
    k = np.floor(x * (2 / math.pi) + 0.5)
    r = x - k * HALF_PI[0] - k * HALF_PI[1] - k * HALF_PI[2]
    square, quadrant = r * r, k + quarters - 4 * np.floor((k + quarters) / 4)
    sine, cosine = r + r * square * _series(SIN_SERIES, square), 1 + square * _series(COS_SERIES, square)
    value = cosine if abs(quadrant - 2) == 1 else sine
    return -value if quadrant >= 2 else value


@_inner
def _log(x: float) -> float:
    """Compute k · ln 2 + 2 atanh(s), where x = 2ᵏ(1 + s)/(1 − s) and s is small."""
    bits: Any = np.float64(x).view(np.int64)
    k = (bits - 0x3FE6A09E667F3BCD) >> 52  # the bits of √½
    mantissa: Any = np.int64(bits - (k << 52)).view(np.float64)
    s, exponent = (mantissa - 1) / (mantissa + 1), float(np.int32(k))
    return exponent * LN2[0] + (2 * s + (s * s * s * _series(LOG_SERIES, s * s) + exponent * LN2[1]))


@_inner
def _by_library(operation: int, a: float, b: float) -> float:
    if operation == op.EXP:
        return math.exp(a)
    if operation == op.EXP2:
        return math.pow(2.0, a)
    if operation == op.LOG:
        return math.log(a)
    if operation == op.SIN:
        return math.sin(a)
    if operation == op.COS:
        return math.cos(a)
    if operation == op.TANH:
        return math.tanh(a)
    if operation == op.EXPM1:
        return math.expm1(a)
    if operation == op.LOG1P:
        return math.log1p(a)
    if operation == op.ERF:
        return math.erf(a)
    if operation == op.ASIN:
        return math.asin(a)
    if operation == op.ACOS:
        return math.acos(a)
    if operation == op.ASINH:
        return math.asinh(a)
    return math.pow(a, b) if operation == op.POW else math.atan2(a, b)


@_inner
def evaluate(operation: int, y: Any, a: Any, b: Any, count: int) -> None:
    """Evaluate a function: by its series between `least` and `most`, and else by the library."""
    least, most = 0.0, 0.0
    if operation == op.SIN or operation == op.COS:  # noqa: SIM109
        least, most, quarters = -MAX_ANGLE, MAX_ANGLE, 1.0 if operation == op.COS else 0.0
        for i in range(count):
            y[i] = _sine(a[i], quarters)
    elif operation == op.EXP:
        least, most = -MAX_EXPONENT, MAX_EXPONENT
        for i in range(count):
            power, rest = _exp_parts(a[i])
            y[i] = power * (1 + rest)
    elif operation == op.EXP2:  # The series gives exactly 1 for what a whole number leaves.
        least, most = -MAX_EXPONENT, MAX_EXPONENT
        for i in range(count):
            x = a[i] if abs(a[i]) < MAX_EXPONENT else 0.0
            whole = np.floor(x + 0.5)
            power, rest = _exp_parts((x - whole) * math.log(2))
            y[i] = _raise_two(whole) * power * (1 + rest)
    elif operation == op.TANH:
        least, most = -MAX_EXPONENT / 2, MAX_EXPONENT / 2
        for i in range(count):
            power, rest = _exp_parts(2 * a[i])
            grown = power * rest + (power - 1)
            y[i] = grown / (grown + 2)
    elif operation == op.LOG:
        least, most = MIN_NORMAL, math.inf
        for i in range(count):
            y[i] = _log(a[i])
    # A function of one operand is given any buffer as b, which may be too short or not exist.
    b = b if operation == op.POW or operation == op.ATAN2 else a  # noqa: SIM109
    missed = 0
    for i in range(count):
        missed += not ((least < a[i]) & (a[i] < most))
    for i in range(count if missed else 0):
        if not least < a[i] < most:
            y[i] = _by_library(operation, a[i], b[i])
