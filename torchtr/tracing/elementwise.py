"""aten's elementwise operations on Symbols, with the derivatives that torch gives them at their kinks.

A rule takes the arguments of its operation's schema, in their order.
"""

import math
from collections.abc import Callable
from typing import Any

import torch
from torch import Tensor
from torch.nn import functional

from . import graph as op
from .graph import Untraceable
from .slopes import ask_slopes, share_slope
from .symbols import Symbols

Rules = dict[str, Callable[..., Any]]


def exp(a: Symbols) -> Symbols:
    return a.apply(op.EXP)


def log(a: Symbols) -> Symbols:
    return a.apply(op.LOG)


def truth(a: Symbols) -> Symbols:
    return a.equals(0).equals(0)


def maximum(a: Symbols, b: Symbols) -> Symbols:
    """Take the maximum. A tie shares the derivative, and NaN wins."""
    first, second = ask_slopes(torch.maximum, (0.0, 0.0), (True, True))
    return (a < b).where(b, (b < a).where(a, first * a + second * b))


def _clamp(operation: Callable[..., Tensor], a: Symbols, least: Any, most: Any) -> Symbols:
    """Clamp, with the slopes that `operation(a, least, most)` has on the limits."""
    operands, clamped = (a, least, most), a
    for limit, beyond, sample in ((least, Symbols.__lt__, (0, 0, 1)), (most, Symbols.__gt__, (1, 0, 1))):
        if limit is not None:
            limit = a.like(limit)
            inside = a.equals(limit).where(share_slope(operation, operands, sample, limit), clamped)
            clamped = limit.equals(limit).where(beyond(clamped, limit).where(limit, inside), limit)
    if least is None or most is None or (not isinstance(least, Symbols) and least != most):
        return clamped
    least = a.like(least)
    below, on, above = (share_slope(operation, operands, (at, 0, 0), least) for at in (-1, 0, 1))
    closed = (a < least).where(below, (a > least).where(above, a.equals(least).where(on, a)))
    return least.equals(most).where(closed, clamped)


def _clamp_min(a: Tensor, least: Any, _: None) -> Tensor:
    return torch.clamp_min(a, least)


def _clamp_max(a: Tensor, _: None, most: Any) -> Tensor:
    return torch.clamp_max(a, most)


def _leaky_relu(a: Symbols, slope: float) -> Symbols:
    is_steep = ask_slopes(functional.leaky_relu, (0.0, 0.5), (True, False))[0] == 1
    return (a >= 0 if is_steep else a > 0).where(a, a * slope)


def _sigmoid(a: Symbols) -> Symbols:
    small = exp((a < 0).where(a, -a))
    return (a < 0).where(small, 1) / (1 + small)


def _logaddexp(a: Symbols, b: Symbols) -> Symbols:
    large, small = (a < b).where(b, a), (a < b).where(a, b)
    return (abs(small).equals(math.inf) * a.equals(b)).where(a, large + exp(small - large).apply(op.LOG1P))


def _softplus(a: Symbols, beta: float = 1, threshold: float = 20) -> Symbols:
    linear = a * beta > threshold
    return linear.where(a, exp(linear.where(0, a * beta)).apply(op.LOG1P) / beta)


def _elu(a: Symbols, alpha: float, scale: float = 1, input_scale: float = 1) -> Symbols:
    inner = a * input_scale
    return scale * (a > 0).where(a, alpha * (a < 0).where((a < 0).where(inner, 0).apply(op.EXPM1), inner))


def _gelu(a: Symbols, approximate: str) -> Symbols:
    if approximate == "tanh":
        return 0.5 * a * (1 + (math.sqrt(2 / math.pi) * (a + 0.044715 * a**3)).apply(op.TANH))
    return 0.5 * a * (1 + (a * math.sqrt(0.5)).apply(op.ERF))


def _divide(a: Symbols, b: Any, rounding_mode: str | None = None) -> Symbols:
    if rounding_mode is not None:
        raise Untraceable("they use a division that rounds")
    return a / b


def _xlogy(a: Symbols, b: Any) -> Symbols:
    """Compute x·log(y) as torch does.

    At (0, 0) the value is 0 but the slope is not finite, which the root of zero brings about.
    """
    b, zero = a.like(b), a.equals(0)
    both = zero * b.equals(0)
    return a * log((zero * (b <= 0)).where(1, b)) + both.where(both.where(b, 1) ** 0.5, 0)


def _nan_to_num(a: Symbols, nan: float | None, most: float | None, least: float | None) -> Symbols:
    if most is None or least is None:
        raise Untraceable("they use nan_to_num without posinf and neginf")
    return a.equals(a).where(a.equals(math.inf).where(most, a.equals(-math.inf).where(least, a)), nan or 0)


def _sinh(a: Symbols) -> Symbols:
    return 0.5 * (a.apply(op.EXPM1) - (-a).apply(op.EXPM1))


def _primitive(operation: str) -> Callable[..., Symbols]:
    return lambda a, *others: a.apply(operation, *others)


_PRIMITIVES = {
    "abs": op.ABS, "sqrt": op.SQRT, "exp": op.EXP, "log": op.LOG, "sin": op.SIN, "cos": op.COS,
    "tanh": op.TANH, "expm1": op.EXPM1, "log1p": op.LOG1P, "erf": op.ERF, "asin": op.ASIN,
    "acos": op.ACOS, "asinh": op.ASINH, "atan2": op.ATAN2, "floor": op.FLOOR,
}  # fmt: skip

ARITHMETIC: Rules = {
    **{name: _primitive(operation) for name, operation in _PRIMITIVES.items()},
    "add": lambda a, b, alpha: a + a.like(b) * alpha,
    "sub": lambda a, b, alpha: a - a.like(b) * alpha,
    "rsub": lambda a, b, alpha: b - a * alpha,
    "mul": lambda a, b: a * b,
    "div": _divide,
    "neg": lambda a: -a,
    "reciprocal": lambda a: 1 / a,
    "rsqrt": lambda a: 1 / a**0.5,
    "pow": lambda a, b: a**b,
    "addcmul": lambda a, b, c, value: a + value * b * c,
    "addcdiv": lambda a, b, c, value: a + value * b / c,
    "lerp": lambda a, b, weight: a + weight * (b - a),
    "hypot": lambda a, b: (a * a + b * b) ** 0.5,
    "exp2": lambda a: a.like(2) ** a,
    "log2": lambda a: log(a) / math.log(2),
    "log10": lambda a: log(a) / math.log(10),
    "xlogy": _xlogy,
    "nan_to_num": _nan_to_num,
    "logaddexp": _logaddexp,
    "tan": lambda a: a.apply(op.SIN) / a.apply(op.COS),
    "atan": lambda a: a.apply(op.ATAN2, 1),
    "sinh": _sinh,
    "cosh": lambda a: 0.5 * (exp(a) + exp(-a)),
    "atanh": lambda a: 0.5 * (a.apply(op.LOG1P) - (-a).apply(op.LOG1P)),
    "ceil": lambda a: -(-a).apply(op.FLOOR),
    "sign": lambda a: (a > 0) - (a < 0),
    "sgn": lambda a: (a > 0) - (a < 0),
    "maximum": maximum,
    "minimum": lambda a, b: -maximum(-a, -b),
    "clamp": lambda a, least, most: _clamp(torch.clamp, a, least, most),
    "clamp_min": lambda a, least: _clamp(_clamp_min, a, least, None),
    "clamp_max": lambda a, most: _clamp(_clamp_max, a, None, most),
    "relu": lambda a: (a < 0 if ask_slopes(torch.relu, (0.0,), (True,))[0] else a <= 0).where(0, a),
    "leaky_relu": _leaky_relu,
    "hardtanh": lambda a, least, most: _clamp(functional.hardtanh, a, least, most),
    "sigmoid": _sigmoid,
    "log_sigmoid_forward": lambda a: (-_logaddexp(a.like(0), -a), None),
    "silu": lambda a: a * _sigmoid(a),
    "softplus": _softplus,
    "mish": lambda a: a * _logaddexp(a.like(0), a).apply(op.TANH),
    "elu": _elu,
    "gelu": _gelu,
}

COMPARISONS: Rules = {
    "lt": lambda a, b: a < b,
    "le": lambda a, b: a <= b,
    "gt": lambda a, b: a > b,
    "ge": lambda a, b: a >= b,
    "eq": lambda a, b: a.equals(b),
    "ne": lambda a, b: a.equals(b).equals(0),
}

_CONNECTIVES: Rules = {
    "not": lambda a: a.equals(0),
    "and": lambda a, b: truth(a) * truth(a.like(b)),
    "or": lambda a, b: truth(truth(a) + truth(a.like(b))),
    "xor": lambda a, b: (truth(a) + truth(a.like(b))).equals(1),
}
# These hold for a boolean result.
LOGIC: Rules = {
    **{f"{kind}_{name}": rule for kind in ("logical", "bitwise") for name, rule in _CONNECTIVES.items()},
    "isnan": lambda a: a.equals(a).equals(0),
    "isinf": lambda a: abs(a).equals(math.inf),
    "mul": _CONNECTIVES["and"],
}
