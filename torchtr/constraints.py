"""The constraints that users build: eq, le, ge and between."""

import math
import warnings
from dataclasses import dataclass
from numbers import Real
from typing import Any

import numpy as np
import torch
from torch import Tensor

from .batch.conversion import to_limits

# What None stands for in each place. An equality has no such place.
NO_LIMIT = {("le", "a"): -math.inf, ("ge", "b"): -math.inf, ("between", "lower"): -math.inf}
NO_LIMIT |= {("le", "b"): math.inf, ("ge", "a"): math.inf, ("between", "upper"): math.inf}


@dataclass(frozen=True, eq=False)
class Constraint:
    """lower ≤ value ≤ upper, elementwise. An equality holds the same object twice."""

    value: Tensor
    lower: Tensor | float
    upper: Tensor | float

    def __bool__(self) -> bool:
        # Not an error, since `if constraint:` may only be there to tell one from None.
        warnings.warn(
            "a constraint was used as a truth value, but `and` and `or` only drop one of two constraints; "
            "return both in a list or a dict, and test for a missing one with `is None`",
            stacklevel=2,
        )
        return True


def eq(a: Any, b: Any = 0) -> Constraint:
    """Require a = b, elementwise and with broadcasting. Both sides may depend on the parameters."""
    value, limit = _convert_operands("eq", a=a, b=b)
    if value.is_complex() or (isinstance(limit, Tensor) and limit.is_complex()):
        value, limit = torch.stack([(value - limit).real, (value - limit).imag], -1), 0.0
    return _build("eq", value, limit, limit)


def le(a: Any, b: Any = 0) -> Constraint:
    """Require a ≤ b, elementwise.

    Both sides broadcast, and may depend on the parameters. None is no limit.
    """
    value, limit = _convert_sides("le", a, b)
    return _build("le", value, -math.inf, limit)


def ge(a: Any, b: Any = 0) -> Constraint:
    """Require a ≥ b, elementwise.

    Both sides broadcast, and may depend on the parameters. None is no limit.
    """
    value, limit = _convert_sides("ge", a, b)
    return _build("ge", value, limit, math.inf)


def between(a: Any, lower: Any, upper: Any) -> Constraint:
    """Require lower ≤ a ≤ upper, elementwise. Limits may be infinite or None; equal ones make an equality."""
    return _build("between", *_convert_operands("between", a=a, lower=lower, upper=upper))


def _convert_sides(function: str, a: Any, b: Any) -> list[Any]:
    """Convert the two sides to a value and its limit.

    Only a limit may be infinite, so a constant on the left that is changes places: a − b = (−b) − (−a).
    """
    value, limit = _convert_operands(function, a=a, b=b)
    if not isinstance(a, Tensor) and isinstance(b, Tensor) and bool(value.isinf().any()):
        return [-limit, -value]
    return [value, limit]


def _convert_operands(function: str, **given: Any) -> list[Any]:
    """Give the first operand as a tensor, and the others as tensors or floats."""
    device = next((item.device for item in given.values() if isinstance(item, Tensor)), torch.device("cpu"))
    operands: list[Any] = []
    for name, item in given.items():
        if isinstance(item, bool) or (isinstance(item, Tensor) and item.dtype == torch.bool):
            raise TypeError(
                f"{function}() got a boolean as `{name}`, and a comparison has no gradient; "
                "pass its two sides, as in eq(a, b), le(a, b) or ge(a, b)"
            )
        absent = NO_LIMIT.get((function, name))
        if item is None and absent is not None:
            item = absent
        if isinstance(item, Real) and operands:
            item = float(item)
        elif not isinstance(item, Tensor):
            item = _convert_constant(function, name, item, device, absent)
        operands.append(item)
    return operands


def _convert_constant(
    function: str, name: str, item: Any, device: torch.device, absent: float | None
) -> Tensor:
    problem = (
        f"{function}() needs a tensor, a number or an array as `{name}`, but got {type(item).__name__}; "
        "join several tensors with torch.stack or torch.cat"
    )
    # Converting a list of tensors would cut them from their graph without a word.
    if isinstance(item, list | tuple) and any(isinstance(entry, Tensor) for entry in item):
        raise TypeError(problem)
    try:
        if np.iscomplexobj(item):
            return torch.tensor(item, dtype=torch.complex128, device=device)
        constant = to_limits(item, math.nan if absent is None else absent, name, device)
    except (TypeError, ValueError, RuntimeError) as error:
        raise TypeError(problem) from error
    if absent is None and (item is None or isinstance(item, list | tuple) and None in item):
        raise TypeError(problem)
    return constant


def _build(function: str, value: Tensor, lower: Tensor | float, upper: Tensor | float) -> Constraint:
    for side in (value, lower, upper):
        if isinstance(side, float):
            if math.isnan(side):
                raise ValueError(f"{function}() got NaN as a limit; use ±inf for a side with no limit")
        elif side.is_complex():
            raise TypeError(f"{function}() cannot order complex values; use .real, .imag or .abs()")
        elif side.device != value.device and side.dim():
            raise ValueError(
                f"{function}() got a value on {value.device} and a limit on {side.device}; "
                "move both to the parameters' device"
            )
        elif side.shape != value.shape and side.dim():
            _check_column(function, value, side)
            try:
                value = torch.broadcast_tensors(value, side)[0]
            except RuntimeError:
                raise ValueError(
                    f"{function}() got shapes {tuple(value.shape)} and {tuple(side.shape)}, "
                    "which do not broadcast; give the limit the value's shape"
                ) from None
    least = lower if isinstance(lower, float) else -math.inf
    most = upper if isinstance(upper, float) else math.inf
    if least > most or least == math.inf or most == -math.inf:
        raise ValueError(
            f"{function}() got lower={least} and upper={most}; no value meets them, so widen them"
        )
    return Constraint(value, lower, upper)


def _check_column(function: str, value: Tensor, limit: Tensor) -> None:
    """Warn of a column that is compared with a row.

    A model's output is often a column, and its targets are not.
    """
    short, long = sorted((tuple(value.shape), tuple(limit.shape)), key=len)
    if len(short) == 1 and short[0] > 1 and long == (*short, 1):
        warnings.warn(
            f"{function}() got shapes {long} and {short}, which broadcast to a row for each pair; squeeze "
            "the column, or if all pairs are meant, give the other side a first dimension with [None]",
            stacklevel=4,
        )
