"""The default's Step 1: the SQP step where the trust region holds one, and else a composite step."""

from functools import partial

import torch
from torch import Tensor

from ...batch import largest
from ...compiler import fused, if_any, may_hold, when
from ...qp import SOLVED, Guess, Program, Solution
from ...qp.check import proves_infeasible
from ...qp.program import leave_unsolved
from ..notation.subproblem import NormalProgress, Step, Subproblem, make_step
from ..paper.normal import NormalStep, compute_normal_step
from ..paper.step import combine_steps
from .convex import convexify_for_normal_step

# The tangential step may give back this share of the normal step's gain, so that its QP has an interior.
RELAXATION = 1e-9


def compute_sqp_step(subproblem: Subproblem) -> Step:
    """Compute the SQP step, or the composite step for the members that have none.

    Where the linearised constraints can be met inside the region, d₁ + d₂ is the solution of one QP.
    """
    restoring = subproblem.model.restoring
    known = if_any(restoring, _is_inconsistent, (subproblem,), restoring)
    if not may_hold(known):
        return complete_step(subproblem, try_whole_step(subproblem), None)
    program = subproblem.build_program(subproblem.radius)
    solution = _solve_some(subproblem, program, subproblem.guess, ~known, leave_unsolved(program))
    return complete_step(subproblem, _take_whole(subproblem, solution), None)


def _solve_some(
    subproblem: Subproblem, program: Program, guess: Guess, mask: Tensor, others: Solution
) -> Solution:
    """Give the solutions of the members in `mask`, among those of the `others`."""
    return when(mask, partial(subproblem.solve, feasible=False), (program, guess), others)


@fused
def _is_inconsistent(subproblem: Subproblem) -> Tensor:
    """Mark the members whose linearised rows are known not to be met within the region.

    Near a least violation the last normal step's multipliers still prove that the rows cannot be met.
    """
    multipliers = subproblem.guess.multipliers * subproblem.model.row_scale
    return subproblem.model.restoring & proves_infeasible(
        subproblem.build_program(subproblem.radius), multipliers
    )


def try_whole_step(subproblem: Subproblem) -> Step:
    """Solve for the SQP step. It is zero, and not `consistent`, where the rows cannot be met."""
    program = subproblem.build_program(subproblem.radius)
    return _take_whole(subproblem, subproblem.solve(program, subproblem.guess, feasible=False))


def complete_step(subproblem: Subproblem, step: Step, spared: Tensor | None) -> Step:
    """Give a composite step to the members that lack a step, but for those that are `spared`."""
    done = step.normal.consistent if spared is None else step.normal.consistent | spared
    return when(~done, _compute_composite_step, (subproblem,), step, is_rare=True)


@fused
def _take_whole(subproblem: Subproblem, solution: Solution) -> Step:
    model, one = subproblem.model, torch.ones_like(subproblem.radius)
    progress = NormalProgress(solution.outcome == SOLVED, subproblem.penalty * model.violation, one, one)
    step = make_step(subproblem, solution, progress)
    if subproblem.augmentation is None:
        return step
    # The added curvature has carried ρ·aᵀs of each multiplier.
    whole = step.multipliers + subproblem.augmentation * model.jacobian.times(step.vector)
    whole = whole.where((whole * step.multipliers > 0) | (model.low == model.high), 0.0)
    return step._replace(multipliers=whole, estimate=whole)


def _compute_composite_step(subproblem: Subproblem) -> Step:
    """Compute a normal step, and a tangential step that keeps its gain.

    All rows enter the normal step, since a nearly active one would jam it. So τ = 1. Unlike (2.9)-(2.12), the
    tangential QP keeps the cross term d₁ᵀBd, and may leave any violation that is no larger than the normal
    step's. Without these two, the step would not be Newton's.
    """
    subproblem, model = convexify_for_normal_step(subproblem), subproblem.model
    normal = compute_normal_step(subproblem, model.low, model.high)
    # With no loss to lower, d₁ is the whole step, and its rows would only make a degenerate QP.
    program, has_loss = _build_tangential(subproblem, normal.violations)
    guess = Guess(normal.solution.multipliers, normal.solution.bound_multipliers)
    tangential = _solve_some(subproblem, program, guess, has_loss, normal.solution)
    return _join_steps(subproblem, normal, tangential)


@fused
def _build_tangential(subproblem: Subproblem, violations: Tensor) -> tuple[Program, Tensor]:
    """Build the QP that may leave the normal step's `violations`, and the members that need it."""
    model, program = subproblem.model, subproblem.build_program(subproblem.radius)
    slack = violations if model.l1 else violations.amax(1, keepdim=True)
    slack = slack + RELAXATION * (model.violation.unsqueeze(1) - slack).clamp_min(0.0) * (slack > 0)
    program = program._replace(row_lower=model.low - slack, row_upper=model.high + slack)
    return program, largest(model.gradient) != 0


@fused
def _join_steps(subproblem: Subproblem, normal: NormalStep, tangential: Solution) -> Step:
    step = combine_steps(subproblem, normal, tangential, torch.ones_like(subproblem.radius).unsqueeze(1))
    estimate = step.multipliers.where(step.normal.consistent.unsqueeze(1), normal.solution.multipliers)
    return step._replace(estimate=estimate)
