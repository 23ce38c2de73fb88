"""A record as one float64 row for each member, which is quicker to hand about than its many tensors."""

import math
from typing import Any

import torch
from torch import Tensor

from . import Batched, each


def pack(record: Any) -> Tensor:
    parts: list[Tensor] = []

    def add(tensor: Tensor) -> Tensor:
        parts.append(tensor.reshape(tensor.shape[0], math.prod(tensor.shape[1:])).double())
        return tensor

    each(add, record)
    return torch.cat(parts, 1)


def unpack(rows: Tensor, like: Batched) -> Batched:
    """Reverse `pack`. The tensors of `like` give the dtypes and the shapes of a member."""
    end = 0

    def cut(model: Tensor) -> Tensor:
        nonlocal end
        start, end = end, end + math.prod(model.shape[1:])
        part = rows[:, start:end].reshape(rows.shape[0], *model.shape[1:])
        return (
            part.bool() if model.dtype == torch.bool else part.long() if model.dtype == torch.int64 else part
        )

    return each(cut, like)
