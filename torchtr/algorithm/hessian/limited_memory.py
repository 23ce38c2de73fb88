"""Limited-memory BFGS, in the compact form of Byrd, Nocedal and Schnabel (1994)."""

from collections.abc import Callable
from typing import NamedTuple

import torch
from torch import Tensor

from ...batch import choose, dot, largest
from ...qp import LowRank, Program, times
from ..paper.subproblem import Subproblem
from .bfgs import Pair, damp

PAIRS = 10  # The usual memory. A QP's cost grows with its square.
DENSE_VARIABLES = 400  # Up to this many, the dense back ends are the quicker way to the same step.
WIDENING = 10.0  # enough that the QP's box seldom binds


# A network's loss has many curvatures that differ. With a longer memory it falls several times as fast.
LONG_PAIRS, LONG_ENTRIES = 60, 2**22
ROUNDING = 1e-14  # A shift by this share keeps a matrix definite when steps are nearly parallel.
SCALE_FACTOR = 4.5  # With less, many steps are cut. With twice as much, the loss falls half as fast.
FORGETTING = 0.8  # Each pair counts this much less for γ than the next.


class Memory(NamedTuple):
    pairs: int
    # γ of B₀ = γI, from the unit steps' curvatures and the changes
    choose_scale: Callable[[Tensor, Tensor], Tensor]
    dense_variables: int  # Up to this many, B is written out.
    # Whether y is damped towards the subproblem's Bd = −∇L instead of Bs. That is more where the step was
    # cut, and so keeps a run of cut steps from making B ever flatter and the next step ever longer.
    damps_by_slope: bool


def _follow_last_pair(curvatures: Tensor, changes: Tensor) -> Tensor:
    """Nocedal and Wright's (7.20)."""
    return dot(changes[:, -1], changes[:, -1]) / curvatures[:, -1]


def _average_pairs(curvatures: Tensor, changes: Tensor) -> Tensor:
    """A multiple of the geometric mean of ‖y‖/‖s‖ and sᵀy/‖s‖², over the recent pairs.

    The pairs hold the large curvatures, and γ is for the rest. The more y and s differ in direction, the
    further the two lie apart, and the further γ falls below that of (7.20), which it never exceeds.
    """
    weights = (curvatures > 0) * FORGETTING ** torch.arange(changes.shape[1]).to(changes).flip(0)
    change, curvature = (
        (torch.xlogy(weights, sizes).sum(1) / weights.sum(1)).exp()
        for sizes in (torch.linalg.vector_norm(changes, dim=2), curvatures)
    )
    return torch.minimum(SCALE_FACTOR * (change * curvature).sqrt(), change.square() / curvature)


SHORT_MEMORY = Memory(PAIRS, _follow_last_pair, DENSE_VARIABLES, False)


def choose_long_memory(n: int) -> Memory:
    return Memory(min(max(LONG_ENTRIES // n, PAIRS), LONG_PAIRS), _average_pairs, 0, True)


class LowRankSubproblem(Subproblem):
    """Its QP is solved in a wider box, and the step is then cut to the radius.

    In many variables a box that binds would clip a few entries and leave the step as long as before.
    """

    def build_program(self, radius: Tensor) -> Program:
        return super().build_program(WIDENING * radius.maximum(self.model.box.extent))

    def fraction_inside(self, step: Tensor) -> Tensor:
        return (self.radius / largest(step / self.model.box.shape)).clamp_max(1.0)


def update_limited_memory(
    pairs: Tensor, new: Tensor, initial: Tensor, pair: Pair, memory: Memory, previous: Tensor
) -> tuple[Tensor, Tensor, Tensor | LowRank]:
    """The next `pairs`, the members that they have changed for, and B.

    `pairs` holds the steps, oldest first, and then their changes. Unused places are zero.
    `previous` is ∇L before the step.
    """
    (step, change, usable), gamma, count = pair, initial.amin(1), memory.pairs
    if not pairs.shape[1]:
        pairs = step.new_zeros(len(step), 2 * count, step.shape[1])
    elif bool(new.any()):
        pairs = pairs.masked_fill(new.view(-1, 1, 1), 0.0)
    products = pairs[:, :count] @ pairs.mT
    if bool(usable.any()):
        seen = dot(step, change)
        gamma = (seen / dot(step, step)).where(new & usable & (seen > 0), gamma)
        if memory.damps_by_slope:
            expected = -previous * (step != 0)
            usable = usable & (dot(step, expected) > 0)
        else:
            expected = times(_build_compact_form(pairs, products, gamma, memory), step)
        change = damp(step, change, expected)
        length = torch.linalg.vector_norm(step, dim=1, keepdim=True)
        longer = _append_pair(pairs, products, (step / length).unsqueeze(1), (change / length).unsqueeze(1))
        usable = usable & (dot(step, change) > 0)
        pairs, products = choose(usable, longer, (pairs, products))
    hessian = _build_compact_form(pairs, products, gamma, memory)
    if step.shape[1] > memory.dense_variables:
        return pairs, usable, hessian
    dense = torch.diag_embed(hessian.diagonal) + pairs.mT @ hessian.middle @ pairs
    return pairs, usable, 0.5 * (dense + dense.mT)


def _append_pair(pairs: Tensor, products: Tensor, step: Tensor, change: Tensor) -> tuple[Tensor, Tensor]:
    """Also moves up the steps' `products` with the pairs. Those with later changes are never read."""
    count = products.shape[1]
    pairs = torch.cat([pairs[:, 1:count], step, pairs[:, count + 1 :], change], 1)
    products = products.roll((-1, -1), (1, 2))
    products[:, -1:] = step @ pairs.mT
    products[:, :, count - 1] = products[:, -1, :count].clone()
    return pairs, products


def _build_compact_form(pairs: Tensor, products: Tensor, first: Tensor, memory: Memory) -> LowRank:
    """Nocedal and Wright's (7.29), with `first` as γ until there is a pair.

    Its middle matrix is inverted through the Cholesky factor of γSᵀS + LD⁻¹Lᵀ.
    """
    lengths, crossed = products.chunk(2, 2)
    curvatures = crossed.diagonal(dim1=1, dim2=2)
    used, earlier = curvatures > 0, crossed.tril(-1)
    gamma = memory.choose_scale(curvatures, pairs[:, memory.pairs :]).where(used[:, -1], first).view(-1, 1, 1)
    inverses, identity = curvatures.reciprocal().where(used, 0.0), torch.ones_like(curvatures).diag_embed()
    shares = earlier * inverses.unsqueeze(1)
    complement = torch.baddbmm(gamma * (lengths + identity * ~used.unsqueeze(1)), shares, earlier.mT)
    complement.diagonal(dim1=1, dim2=2).mul_(1 + ROUNDING)
    root = torch.linalg.cholesky_ex(complement).L
    half = torch.linalg.solve_triangular(root, torch.cat([gamma * identity, shares], 2), upper=False)
    middle = (half.mT @ half).neg_().nan_to_num_(0.0, 0.0, 0.0)
    middle.diagonal(dim1=1, dim2=2)[:, memory.pairs :] += inverses
    return LowRank(gamma.view(-1, 1).expand(-1, pairs.shape[2]), pairs, middle)
