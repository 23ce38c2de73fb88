"""The KKT conditions at a solution, with their graph, and which limits take part in them."""

import math
from collections.abc import Sequence
from typing import NamedTuple

import torch
from torch import Tensor

from ..batch import dot, indices
from ..internals.torch_names import tree_leaves
from ..problem.base import Problem
from ..problem.derivatives import Tape
from ..problem.plain import PlainFunctions, outside_leaves
from ..result import Result

# A force below this share of the loss's scale is rounding.
MIN_FORCE = 1e-10
BESIDE = 1e-6  # a relative distance at which the functions seldom take another branch


class KktPoint(NamedTuple):
    """Where some members stand."""

    members: Tensor
    x: Tensor
    multipliers: Tensor  # (members, m); the sign tells which limit holds
    bound_multipliers: Tensor  # (members, n)
    loss_scale: Tensor


def read_solution(result: Result, problem: Problem) -> KktPoint:
    """Read every member's point and reported multipliers, laid out as the rows and the variables."""
    x, variables = result._warm["x"], problem.variables
    parts = [] if problem.rows.count else [torch.zeros_like(x[:, :1])]
    for block in problem.rows.blocks:
        part = result._named_multipliers[block.name].reshape(len(x), math.prod(block.shape))
        parts += [part.clamp_max(0.0), part.clamp_min(0.0)] if block.doubled else [part]
    return KktPoint(
        members=torch.arange(len(x), device=x.device),
        x=x,
        multipliers=torch.cat(parts, 1),
        bound_multipliers=variables.flatten(tree_leaves(result.bound_multipliers), (len(x),)),
        loss_scale=result._warm["loss_scale"],
    )


def residuals(
    problem: Problem, tape: Tape, solution: KktPoint, bounds: Sequence[Tensor] | None
) -> tuple[Tensor, Tensor]:
    """Give row − limit and x − bound, on the side that each multiplier names, as functions of the data.

    Only their graphs matter. `bounds` are those of all members, if any requires grad.
    """
    limit = torch.where(solution.multipliers > 0, tape.upper, tape.lower)
    rows = tape.rows.double() - limit.where(limit.isfinite(), 0.0)
    if bounds is None:
        return rows, torch.zeros_like(solution.x)
    lower, upper = (side.index_select(0, solution.members) for side in bounds)
    bound = torch.where(solution.bound_multipliers > 0, upper, lower)
    return rows, -bound.where(bound.isfinite(), 0.0)


def lagrangian(tape: Tape, solution: KktPoint, rows: Tensor, bounds: Tensor) -> Tensor:
    """Give the Lagrangian. By the envelope theorem, its gradient in the data is the optimal loss's."""
    return tape.loss + dot(solution.multipliers, rows) + dot(solution.bound_multipliers, bounds)


def active_set(
    tape: Tape, solution: KktPoint, lengths: Tensor, unused: Tensor | None, bounds: tuple[Tensor, Tensor]
) -> tuple[Tensor, Tensor]:
    """Give the rows that stay at their limit as the data moves, and the variables that stay on their bound.

    These are the equalities, and the limits that push back. One that is only touched is let go. `lengths` are
    those of the rows' gradients.
    """
    x, rows = solution.x, tape.rows.detach().double()
    unit = solution.loss_scale.clamp_max(1.0).unsqueeze(1)
    extent = x.abs().amax(1, keepdim=True).clamp_min(1.0)

    def holds(multipliers: Tensor, low: Tensor, high: Tensor, lengths: Tensor | float) -> Tensor:
        distance = torch.where(multipliers > 0, high, -low) / (lengths * extent)
        return (multipliers.abs() * lengths > unit * distance.clamp_min(MIN_FORCE)) | (low == high)

    fixed = holds(solution.bound_multipliers, bounds[0] - x, bounds[1] - x, 1.0)
    active = holds(solution.multipliers, tape.lower.detach() - rows, tape.upper.detach() - rows, lengths)
    return active & (lengths > 0), fixed if unused is None else fixed | unused


def find_sources(problem: Problem, functions: PlainFunctions, x: Tensor, is_finite: Tensor) -> list[Tensor]:
    """Find the tensors that require grad and shape the problem at `x`: in `args`, or else captured."""
    live = [arg for arg in tree_leaves(functions.live_args) if isinstance(arg, Tensor) and arg.requires_grad]
    if live:
        return live
    autograd, latest = problem.autograd, problem.autograd.latest
    # What vmap accepts has no branches, so any one member shows all that the functions read.
    mapped = functions.variables.batched and functions.is_mappable
    # Otherwise the solution will do, or the probe right beside it.
    if latest is not None and (
        mapped or (len(x) == 1 and torch.allclose(latest.place.x.to(x.device), x, BESIDE, BESIDE))
    ):
        (x, members), tape = autograd.send((latest.place.x[:1], latest.place.members[:1])), latest.tape
    else:
        members = indices(is_finite | ~is_finite.any())
        x = x[members]
        tape = autograd.evaluate(x, members).tape
    if not (found := outside_leaves(tape)):
        return []
    # A leaf that the functions make for themselves, as for an input derivative, is new at each call.
    lasting = set(map(id, outside_leaves(functions.record(x, members))))
    return [leaf for leaf in found if id(leaf) in lasting]
