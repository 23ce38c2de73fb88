"""Mehrotra's predictor-corrector method, which finds the active set when no guess leads to it.

Rows and bounds are treated alike, as m + n quantities with a lower and an upper limit each.
"""

from typing import NamedTuple

import torch
from torch import Tensor

from ..batch import apply, largest
from .check import compute_terms, lagrangian_gradient
from .faces import Face
from .newton import Newton, least_regularisation, row_norms
from .program import Program

TO_BOUNDARY = 0.995  # the usual fraction-to-the-boundary rule


class InteriorPoint(NamedTuple):
    """A point of the method. A limit that is infinite, or half of an equality, has slack 1 and dual 0."""

    step: Tensor  # (batch, n)
    multipliers: Tensor  # (batch, m)
    slacks: Tensor  # (batch, 2, m + n): lower limits, then upper ones
    duals: Tensor  # (batch, 2, m + n)
    sides: Tensor  # (batch, m + n): the limits that the last iteration was heading for
    drift: Tensor  # (batch, m): the last change of the multipliers, a Farkas ray if they diverge


def _distances(program: Program, values: Tensor, step: Tensor) -> tuple[Tensor, Tensor]:
    """Measure how far inside each limit the point is, and which limits are inequalities."""
    low = torch.cat([program.row_lower, program.lower], -1)
    high = torch.cat([program.row_upper, program.upper], -1)
    point = torch.cat([values, step], -1)
    distances = torch.stack([point - low, high - point], 1)
    return distances, (distances < torch.inf) & (low != high)[:, None]


def start(program: Program) -> InteriorPoint:
    """Give a centred point whose slacks and duals are on the scale of the program, whatever that is."""
    count = program.rows.shape[1]
    curvature, norms = program.hessian.get_diagonal(), row_norms(program)
    nearest = torch.zeros_like(program.lower).clamp(program.lower, program.upper)
    terms = compute_terms(program, nearest, torch.zeros_like(program.row_lower))
    violation = (terms.values - terms.values.clamp(program.row_lower, program.row_upper)).abs()
    slope = (program.gradient + terms.curvature).abs()
    length = largest(slope)[:, None] / curvature + largest(violation / norms)[:, None]
    length = torch.minimum(length, (program.upper - program.lower) / 2)
    energy = largest(length * (slope + curvature * length))

    step = nearest.clamp(program.lower + length, program.upper - length)
    distances, is_inequality = _distances(program, apply(program.rows, step), step)
    reach = compute_terms(program, length, terms.multipliers).value_sizes + violation
    reach = torch.cat([torch.where(reach > 0, reach, largest(length)[:, None]), length], -1)
    slacks = torch.where(is_inequality, distances.maximum(reach[:, None]), 1.0)
    duals = is_inequality * energy[:, None, None] / slacks
    multipliers = duals[:, 1, :count] - duals[:, 0, :count]
    return InteriorPoint(step, multipliers, slacks, duals, torch.zeros_like(reach), multipliers)


def advance(program: Program, iterate: InteriorPoint, newton: type[Newton]) -> InteriorPoint:
    """Give one iteration. A member that breaks down turns NaN, and stays so."""
    count = program.rows.shape[1]
    slacks, duals = iterate.slacks, iterate.duals
    terms = compute_terms(program, iterate.step, iterate.multipliers)
    distances, is_inequality = _distances(program, terms.values, iterate.step)
    mismatch = distances.sub_(slacks).masked_fill_(~is_inequality, 0.0)
    force = duals[:, 0, count:] - duals[:, 1, count:] - lagrangian_gradient(program, terms)

    ratios = duals / slacks
    row_weights, weights = ratios.sum(1).tensor_split([count], -1)
    equal, weighted = program.row_lower == program.row_upper, row_weights > 0
    regularisation = torch.where(equal, 0.0, 1 / row_weights)
    limit = terms.values.clamp(program.row_lower, program.row_upper)
    system = newton(program, weights.masked_fill(program.lower == program.upper, torch.inf))
    system.factor(regularisation + least_regularisation(program, terms, limit))

    def direction(wanted: Tensor) -> tuple[Tensor, Tensor, Tensor, Tensor]:
        """Newton's step towards slacks·duals = slacks·wanted."""
        shift = wanted - duals - ratios * mismatch
        row_shift, bound_shift = (shift[:, 1] - shift[:, 0]).tensor_split([count], -1)
        gap = torch.where(weighted, -row_shift * regularisation, (limit - terms.values) * equal)
        move, change = system.solve(force - bound_shift, gap)
        # Not A·Δd, whose rounding a heavy weight would blow up into the duals.
        moves = torch.cat([torch.where(weighted, gap + regularisation * change, 0.0), move], -1)
        moves = torch.stack([moves, -moves], 1).mul_(is_inequality)
        return move, change, mismatch + moves, shift.addcmul_(ratios, moves, value=-1)

    def shrinkage(slack_moves: Tensor, dual_moves: Tensor) -> Tensor:
        """The largest share of a slack or dual that a full step takes away."""
        shares = torch.minimum(slack_moves / slacks, (dual_moves / duals).masked_fill_(~is_inequality, 0.0))
        return -shares.amin((1, 2), keepdim=True)

    _, _, slack_moves, dual_moves = direction(torch.zeros_like(duals))
    length = 1 / shrinkage(slack_moves, dual_moves).clamp(min=1.0)
    total = (slacks * duals).sum((1, 2), keepdim=True)
    products = slacks.addcmul(length, slack_moves) * duals.addcmul(length, dual_moves)
    predicted = products.sum((1, 2), keepdim=True)
    target = (predicted / total) ** 3 * total / is_inequality.sum((1, 2), keepdim=True)
    # After a short predictor the second-order term is a poor prediction, and can make the method cycle.
    wanted = (target - length * slack_moves * dual_moves).div_(slacks).masked_fill_(~is_inequality, 0.0)
    move, change, slack_moves, dual_moves = direction(wanted)
    length = 1 / (shrinkage(slack_moves, dual_moves) / TO_BOUNDARY).clamp(min=1.0)

    # Tapia's indicator, which needs no scale: at an active limit the slack falls faster than the dual.
    heading = is_inequality & (slack_moves * ratios < dual_moves.clamp(max=0.0))
    pressure = duals * heading
    return InteriorPoint(
        iterate.step.addcmul(length[:, 0], move),
        iterate.multipliers.addcmul(length[:, 0], change),
        slacks.addcmul(length, slack_moves),
        duals.addcmul(length, dual_moves),
        (pressure[:, 1] - pressure[:, 0]).sign(),
        change,
    )


def predict_face(iterate: InteriorPoint) -> Face:
    """Give the face that the method is converging to."""
    row_sides, bound_sides = iterate.sides.tensor_split([iterate.multipliers.shape[1]], -1)
    return Face(row_sides, bound_sides, iterate.step, iterate.multipliers)
