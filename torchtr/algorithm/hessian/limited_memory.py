"""Limited-memory BFGS, in the compact form of Byrd, Nocedal and Schnabel (1994)."""

import torch
from torch import Tensor

from ...batch import dot, largest
from ...qp import LowRank, Program, times
from ..paper.subproblem import Subproblem
from .bfgs import Pair, damp

PAIRS = 10  # The usual memory. A QP's cost grows with its square.
DENSE_VARIABLES = 400  # Up to this many, the dense back ends are the quicker way to the same step.
WIDENING = 10.0  # enough that the QP's box seldom binds


class LowRankSubproblem(Subproblem):
    """Its QP is solved in a wider box, and the step is then cut to the radius.

    In many variables a box that binds would clip a few entries and leave the step as long as before.
    """

    def build_program(self, radius: Tensor) -> Program:
        return super().build_program(WIDENING * radius.maximum(self.model.box.extent))

    def fraction_inside(self, step: Tensor) -> Tensor:
        return (self.radius / largest(step / self.model.box.shape)).clamp_max(1.0)


def update_limited_memory(
    pairs: Tensor, new: Tensor, initial: Tensor, pair: Pair
) -> tuple[Tensor, Tensor, Tensor | LowRank]:
    """The next `pairs`, the members that they have changed for, and B.

    `pairs` holds the steps, oldest first, and then their changes. Unused places are zero.
    """
    (step, change, usable), gamma = pair, initial.amin(1)
    if not pairs.shape[1]:
        pairs = step.new_zeros(len(step), 2 * PAIRS, step.shape[1])
    elif bool(new.any()):
        pairs = pairs.masked_fill(new.view(-1, 1, 1), 0.0)
    if bool(usable.any()):
        seen = dot(step, change)
        gamma = (seen / dot(step, step)).where(new & usable & (seen > 0), gamma)
        change = damp(step, change, times(_build_compact_form(pairs, gamma), step))
        length = torch.linalg.vector_norm(step, dim=1, keepdim=True)
        newest = (step / length).unsqueeze(1), (change / length).unsqueeze(1)
        longer = torch.cat([pairs[:, 1:PAIRS], newest[0], pairs[:, PAIRS + 1 :], newest[1]], 1)
        usable = usable & (dot(step, change) > 0)
        pairs = longer if bool(usable.all()) else longer.where(usable.view(-1, 1, 1), pairs)
    hessian = _build_compact_form(pairs, gamma)
    if step.shape[1] > DENSE_VARIABLES:
        return pairs, usable, hessian
    dense = torch.diag_embed(hessian.diagonal) + pairs.mT @ hessian.middle @ pairs
    return pairs, usable, 0.5 * (dense + dense.mT)


def _build_compact_form(pairs: Tensor, first: Tensor) -> LowRank:
    """Nocedal and Wright's (7.29), with `first` as γ until there is a pair."""
    products = pairs[:, :PAIRS] @ pairs.mT
    lengths, crossed = products[:, :, :PAIRS], products[:, :, PAIRS:]
    curvatures = crossed.diagonal(dim1=1, dim2=2)
    newest = curvatures[:, -1]
    gamma = (dot(pairs[:, -1], pairs[:, -1]) / newest).where(newest > 0, first).view(-1, 1, 1)
    unused, earlier = torch.diag_embed((curvatures <= 0).to(pairs.dtype)), crossed.tril(-1) / gamma
    corner = unused - torch.diag_embed(curvatures) / gamma
    inner = torch.cat([torch.cat([lengths + unused, earlier], 2), torch.cat([earlier.mT, corner], 2)], 1)
    factors = torch.cat([gamma.sqrt().expand(-1, PAIRS, 1), gamma.rsqrt().expand(-1, PAIRS, 1)], 1)
    middle = -factors * torch.linalg.inv_ex(inner).inverse.nan_to_num(0.0, 0.0, 0.0) * factors.mT
    return LowRank(gamma.view(-1, 1).expand(-1, pairs.shape[2]), pairs, 0.5 * (middle + middle.mT))
