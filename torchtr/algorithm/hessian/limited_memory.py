"""Limited-memory BFGS, in the compact form of Byrd, Nocedal and Schnabel (1994)."""

from collections.abc import Callable
from typing import NamedTuple

import torch
from torch import Tensor

from ...batch import choose, dot, largest
from ...linalg import Dense, Hessian, LowRank, times
from ...qp import Guess, Program, ProgramVectors, Solution, Solver
from ..notation.model import Model
from ..notation.subproblem import Subproblem
from .bfgs import Pair, damp

WIDENING = 10.0  # enough that the QP's box seldom binds


class Memory(NamedTuple):
    pairs: int
    # B₀ from the pairs and their curvatures: its diagonal, (members, n), or one γ, (members, 1)
    choose_diagonal: Callable[[Tensor, Tensor], Tensor]
    is_written_out: bool  # as a dense B, for the dense back ends
    # Whether y is damped towards the subproblem's Bd = −∇L instead of Bs. That is more where the step was
    # cut, and so keeps a run of cut steps from making B ever flatter and the next step ever longer.
    damps_by_slope: bool


def _follow_last_pair(pairs: Tensor, curvatures: Tensor) -> Tensor:
    """Choose γ from the last pair, by Nocedal and Wright's (7.20)."""
    return dot(pairs[:, -1:], pairs[:, -1:]) / curvatures[:, -1:]


def make_short_memory(pairs: int, is_written_out: bool) -> Memory:
    """Make the usual limited memory, whose B₀ follows the last pair."""
    return Memory(pairs, _follow_last_pair, is_written_out, damps_by_slope=False)


class LowRankSubproblem(Subproblem):
    """The subproblem for a low-rank B. Its QP has a wider box, and the step is then cut to the radius.

    In many variables a box that binds would clip a few entries and leave the step as long as before.
    """

    def build_vectors(self, radius: Tensor) -> ProgramVectors:
        return super().build_vectors(WIDENING * radius.maximum(self.model.box.extent))

    def solve(self, program: Program, guess: Guess, *, feasible: bool) -> Solution:
        return self.solver.solve_low_rank(program, guess)

    def fraction_inside(self, step: Tensor) -> Tensor:
        return (self.radius / largest(step / self.model.box.shape)).clamp_max(1.0)


def build_low_rank_subproblem(
    solver: Solver, model: Model, radius: Tensor, penalty: Tensor, guess: Guess
) -> Subproblem:
    """Build the subproblem for a limited-memory B, which is positive definite as it is."""
    return LowRankSubproblem(solver, model, radius, penalty, guess, model.hessian, model.finite, None)


def update_limited_memory(
    pairs: Tensor, new: Tensor, initial: Tensor, pair: Pair, memory: Memory, previous: Tensor
) -> tuple[Tensor, Tensor, Hessian]:
    """Give the next `pairs`, the members that they have changed for, and B.

    `pairs` holds the steps, oldest first, and then their changes. Unused places are zero. `previous` is ∇L
    before the step.
    """
    (step, change, usable), gamma, count = pair, initial.amin(1), memory.pairs
    if not pairs.shape[1]:
        pairs = step.new_zeros(len(step), 2 * count, step.shape[1])
    elif bool(new.any()):
        pairs = pairs.masked_fill(new.view(-1, 1, 1), 0.0)
    if bool(usable.any()):
        seen = dot(step, change)
        gamma = (seen / dot(step, step)).where(new & usable & (seen > 0), gamma)
        if memory.damps_by_slope:
            expected = -previous * (step != 0)
            usable = usable & (dot(step, expected) > 0)
        else:
            expected = times(_build_compact_form(pairs, gamma, memory), step)
        change = damp(step, change, expected)
        length = torch.linalg.vector_norm(step, dim=1, keepdim=True)
        newest = (step / length).unsqueeze(1), (change / length).unsqueeze(1)
        longer = torch.cat([pairs[:, 1:count], newest[0], pairs[:, count + 1 :], newest[1]], 1)
        usable = usable & (dot(step, change) > 0)
        pairs = choose(usable, longer, pairs)
    hessian = _build_compact_form(pairs, gamma, memory)
    return pairs, usable, Dense(hessian.to_dense()) if memory.is_written_out else hessian


def _build_compact_form(pairs: Tensor, first: Tensor, memory: Memory) -> LowRank:
    """Build B by Nocedal and Wright's (7.24), with `first` as γ until there is a pair.

    Its middle matrix is inverted through the Cholesky factor of SᵀB₀S + LD⁻¹Lᵀ. The basis is B₀S and Y, or
    where B₀ = γI the pairs as they are, which spares their copy.
    """
    steps, changes = pairs.chunk(2, 1)
    crossed = steps @ changes.mT
    curvatures, earlier = crossed.diagonal(dim1=1, dim2=2), crossed.tril(-1)
    used = curvatures > 0
    diagonal = memory.choose_diagonal(pairs, curvatures).where(used[:, -1:], first.unsqueeze(1))
    basis, gamma = pairs, diagonal.unsqueeze(1)
    if diagonal.shape[1] > 1:
        basis, gamma = torch.cat([steps * gamma, changes], 1), torch.ones_like(gamma[:, :, :1])
    inverses, identity = curvatures.reciprocal().where(used, 0.0), torch.ones_like(curvatures).diag_embed()
    shares, lengths = earlier * inverses.unsqueeze(1), steps @ basis[:, : memory.pairs].mT
    complement = torch.baddbmm(gamma * (lengths + identity * ~used.unsqueeze(1)), shares, earlier.mT)
    root = torch.linalg.cholesky_ex(complement).L
    half = torch.linalg.solve_triangular(root, torch.cat([gamma * identity, shares], 2), upper=False)
    middle = (half.mT @ half).neg_().nan_to_num_(0.0, 0.0, 0.0)
    middle.diagonal(dim1=1, dim2=2)[:, memory.pairs :] += inverses
    return LowRank(diagonal.expand(-1, pairs.shape[2]), basis, middle)
