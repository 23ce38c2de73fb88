"""Moves a plan on along its horizon, which is the first dimension of each variable and constraint."""

import math
from collections.abc import Sequence
from functools import lru_cache
from typing import Any, NamedTuple

import torch
from torch import Tensor

MAX_KEPT_SHIFTS = 64
# The entries of a stored warm start that have a column for each variable, and for each row.
BY_VARIABLE = "x", "bound_multipliers", "variable_scale", "variable_slopes"
BY_ROW = "multipliers", "row_scale"


class Part(NamedTuple):
    """A variable or a constraint, as it lies in the solver's flat vectors."""

    shape: tuple[int, ...]
    copies: int  # that lie one after the other
    steps: int  # to move it by


def move_along(tensor: Tensor, dim: int, steps: int) -> Tensor:
    """Drop so many of the first entries along `dim`, if it has that, and repeat the last."""
    if tensor.dim() <= dim or not steps:
        return tensor
    places = torch.arange(steps, steps + tensor.shape[dim], device=tensor.device)
    return tensor.index_select(dim, places.clamp_max(tensor.shape[dim] - 1))


@lru_cache(MAX_KEPT_SHIFTS)
def find_sources(parts: Sequence[Part]) -> Tensor:
    """Give for each column the one that moves into its place. There is always at least one."""
    sources, end = [], 0
    with torch.inference_mode(False):
        for shape, copies, steps in parts or [Part((), 1, 0)]:
            start, end = end, end + copies * math.prod(shape)
            sources.append(
                move_along(torch.arange(start, end, device="cpu").view(copies, *shape), 1, steps).flatten()
            )
        return torch.cat(sources) if end else torch.zeros(1, dtype=torch.int64, device="cpu")


def move_warm_start(warm: dict[str, Any], variables: Tensor, rows: Tensor) -> dict[str, Any]:
    """Move a stored warm start. A quasi-Newton B and the envelopes of kinks are given up."""
    moved = {key: warm[key][:, variables] for key in BY_VARIABLE} | {
        key: warm[key][:, rows] for key in BY_ROW
    }
    return warm | moved | {"updates": 0 * warm["updates"], "envelopes": None}
