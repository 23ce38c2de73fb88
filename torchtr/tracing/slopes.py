"""Asks autograd for an operation's slopes on its kink. They are a convention, which torch has changed."""

from collections.abc import Callable
from functools import cache

import torch
from torch import Tensor

from .symbols import Symbols

Operands = tuple[Symbols | float | None, ...]


def share_slope(
    operation: Callable[..., Tensor], operands: Operands, sample: tuple[float, ...], value: Symbols
) -> Symbols:
    """Give `value` the derivatives that the operation has where its operands lie as in the `sample`."""
    point = tuple(None if operand is None else at for operand, at in zip(operands, sample, strict=True))
    slopes = ask_slopes(operation, point, tuple(isinstance(operand, Symbols) for operand in operands))
    result = value.detach()
    for operand, at, slope in zip(operands, sample, slopes, strict=True):
        if isinstance(operand, Symbols) and slope:
            if slope == 1 == sum(slopes) and at == sample[0]:
                return operand
            result = result + slope * (operand - operand.detach())
    return result


@cache
def ask_slopes(
    operation: Callable[..., Tensor], point: tuple[float | None, ...], is_tensor: tuple[bool, ...]
) -> list[float]:
    """Take the slope by each operand at this point. One that is no tensor has none."""
    with torch.inference_mode(False), torch.enable_grad():
        leaves = [
            torch.full((1,), at or 0.0, dtype=torch.float64, device="cpu", requires_grad=True) for at in point
        ]
        operands = [leaf if wanted else at for leaf, at, wanted in zip(leaves, point, is_tensor, strict=True)]
        slopes = torch.autograd.grad(operation(*operands).sum(), leaves, materialize_grads=True)
    return [float(slope) for slope in slopes]
