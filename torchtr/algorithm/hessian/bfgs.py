"""Powell's damped BFGS update (Nocedal and Wright, Procedure 18.2)."""

from typing import NamedTuple

import torch
from torch import Tensor

from ...batch import combine, dot
from ...compiler import when

POWELL_DAMPING = 0.2  # Powell's value: the least share of B's curvature along a step that an update keeps
MIN_SELF_SCALING = 0.5  # One flat direction must not erase what B knows of all the others.


class Pair(NamedTuple):
    """A curvature pair."""

    step: Tensor  # s
    change: Tensor  # y, the change in ∇L
    usable: Tensor


def damp(step: Tensor, change: Tensor, expected: Tensor) -> Tensor:
    """Give the mix of y and Bs that keeps B positive definite."""
    seen, modelled = dot(step, change), dot(step, expected)
    share = torch.where(
        seen < POWELL_DAMPING * modelled, (1 - POWELL_DAMPING) * modelled / (modelled - seen), 1.0
    )
    return share.unsqueeze(1) * change + (1 - share.unsqueeze(1)) * expected


def update_bfgs(
    matrix: Tensor, new: Tensor, initial: Tensor, pair: Pair, self_scaling: bool
) -> tuple[Tensor, Tensor]:
    """Update B, and mark the members that it changed for. The `new` ones begin at the diagonal `initial`."""
    step, change, usable = pair
    if matrix.shape[1]:
        matrix = when(new, _begin, (initial, pair, self_scaling), matrix)
    else:
        matrix = _begin(initial, pair, self_scaling)
    expected = combine(step, matrix)
    if self_scaling:
        # An update unlearns too much curvature only along its own step, so all of B shrinks with it.
        size = (dot(step, change) / dot(step, expected)).nan_to_num(1.0)
        size = size.clamp(MIN_SELF_SCALING, 1.0).where(usable & (size >= 0), 1.0)
        matrix, expected = matrix * size.view(-1, 1, 1), expected * size.unsqueeze(1)
    change = damp(step, change, expected)
    gained, lost = (vector * dot(step, vector).rsqrt().unsqueeze(1) for vector in (change, expected))
    usable = usable & (gained + lost).sum(1).isfinite()
    left = torch.stack([gained, -lost], 2).where(usable.view(-1, 1, 1), 0.0)
    right = torch.stack([gained, lost], 1).where(usable.view(-1, 1, 1), 0.0)
    return torch.baddbmm(matrix, left, right), usable


def _begin(initial: Tensor, pair: Pair, self_scaling: bool) -> Tensor:
    """Give B₀."""
    if self_scaling:
        # The first pair tells the size of the curvature, which B₀ could only guess.
        size = dot(pair.step, pair.change) / dot(pair.step, initial * pair.step)
        initial = initial * size.where(pair.usable & (size > 0), 1.0).unsqueeze(1)
    return torch.diag_embed(initial)
