"""aten's operations on complex tensors, as rules on their real and their imaginary parts."""

from __future__ import annotations

from collections.abc import Callable
from functools import reduce
from itertools import repeat
from typing import Any, NamedTuple

import numpy as np

from . import graph as op
from .elementwise import Rules, exp, log
from .graph import ZERO, Untraceable
from .reductions import REDUCTIONS
from .symbols import Symbols

# Each of these gives the real part of its result from those of its arguments, and the imaginary part
# likewise.
BY_PARTS = {"sum", "mean", "cumsum", "neg", "trace", "add", "sub", "rsub"}


class Complex(NamedTuple):
    real: Any  # Symbols, or a number
    imag: Any

    @classmethod
    def of(cls, value: Any) -> Complex:
        if isinstance(value, Symbols):
            return cls(value, Symbols(value.graph, np.full_like(value.nodes, ZERO)))
        return value if isinstance(value, Complex) else cls(complex(value).real, complex(value).imag)

    def conj(self) -> Complex:
        return Complex(self.real, -self.imag)


def _is_zero(part: Any) -> bool:
    return not (part.nodes.any() if isinstance(part, Symbols) else part)


def _multiply(a: Any, b: Any, product: Callable[[Any, Any], Any] = lambda a, b: a * b) -> Complex:
    """Apply a product that is linear in both factors. A real factor spares half of the work."""
    (a, i), (b, j) = Complex.of(a), Complex.of(b)
    real, terms = product(a, b), [product(*pair) for pair in ((a, j), (i, b)) if not any(map(_is_zero, pair))]
    if not (_is_zero(i) or _is_zero(j)):
        real = real - product(i, j)
    return Complex(real, sum(terms[1:], terms[0]) if terms else Complex.of(real).imag)


def _square_size(a: Complex) -> Any:
    return a.real * a.real + a.imag * a.imag


def _divide(a: Any, b: Any, rounding_mode: None = None) -> Complex:
    b = Complex.of(b)
    if _is_zero(b.imag):
        return Complex(*(part / b.real for part in Complex.of(a)))
    return Complex(*(part / _square_size(b) for part in _multiply(a, b.conj())))


def _polar(size: Symbols, angle: Symbols) -> Complex:
    return Complex(size * angle.apply(op.COS), size * angle.apply(op.SIN))


def _angle(a: Complex) -> Any:
    return a.imag.apply(op.ATAN2, a.real)


def _raise(a: Any, exponent: Any) -> Complex:
    if not isinstance(a, Complex) or not isinstance(exponent, int | float):
        raise Untraceable("they raise to a power that is complex, or a tensor")
    if exponent != int(exponent) or exponent == 0:
        return _polar(_square_size(a) ** (exponent / 2), _angle(a) * exponent)
    power = reduce(_multiply, repeat(a, int(abs(exponent))))
    return power if exponent > 0 else _divide(1, power)


def _add_bias(name: str) -> Callable[..., Complex]:
    def compute(bias: Any, a: Any, b: Any, beta: Any, alpha: Any) -> Complex:
        product = _multiply(_multiply(a, b, REDUCTIONS[name]), alpha)
        return (
            Complex(*(p + q for p, q in zip(product, _multiply(bias, beta), strict=True)))
            if beta
            else product
        )

    return compute


COMPLEX_RULES: Rules = {
    "complex": Complex,
    "polar": _polar,
    "mul": _multiply,
    "div": _divide,
    "reciprocal": lambda a: _divide(1, a),
    "pow": _raise,
    "sqrt": lambda a: _raise(a, 0.5),
    "abs": lambda a: _square_size(a) ** 0.5,
    "angle": _angle,
    "exp": lambda a: _polar(exp(a.real), a.imag),
    "log": lambda a: Complex(0.5 * log(_square_size(a)), _angle(a)),
    "conj_physical": Complex.conj,
    "_conj_physical": Complex.conj,
    "vdot": lambda a, b: _multiply(a.conj(), b, REDUCTIONS["dot"]),
    "linalg_vector_norm": lambda a, order, *rest: REDUCTIONS["linalg_vector_norm"](
        _square_size(a) ** 0.5, order, *rest
    ),
    **{
        name: lambda a, b, name=name: _multiply(a, b, REDUCTIONS[name]) for name in ("dot", "mv", "mm", "bmm")
    },
    **{f"add{name}": _add_bias(name) for name in ("mv", "mm")},
}
