"""Step 1: the SQP step where the trust region holds one, and else the composite step (2.14).

An interior-point method takes long to prove that a QP is infeasible. So unless the last active set leads
straight to the SQP step, the composite step is taken, whose two QPs are always feasible.
"""

import torch
from torch import Tensor

from ...batch import largest
from ...qp import SOLVED, Effort, Guess, ProgramVectors, Quadratic, Solver
from ..notation.model import Model
from ..notation.subproblem import NormalProgress, Step, Subproblem, choose_least_curvature, make_step
from ..paper.normal import NormalStep
from ..paper.step import combine_steps
from .normal import compute_least_squares_step, measure_remaining
from .quadratics import by_member, find_fixed, prepare

NEGLIGIBLE_VIOLATION = 1e-9  # of the radius
# Of the Lagrangian's slope over the radius. It keeps a step along flat directions out of the box's corners.
FLAT_DAMPING = 0.1
SOFT_RELAXATION = 1e-2  # The tangential step may give back about this share of the normal step's gain.


def build_sparse_subproblem(
    solver: Solver, model: Model, radius: Tensor, penalty: Tensor, guess: Guess
) -> Subproblem:
    """Build the subproblem with B as it is. Only the solver's own copy is made convex."""
    return Subproblem(solver, model, radius, penalty, guess, model.hessian, model.finite, None)


@by_member
def compute_sparse_step(subproblem: Subproblem) -> Step:
    model, solver, guess = subproblem.model, subproblem.solver, _scale_guess(subproblem)
    if model.restoring:
        normal = compute_least_squares_step(subproblem)
        return make_step(subproblem, normal.solution, normal.progress)
    quadratic, program = _convexify(subproblem), subproblem.build_vectors(subproblem.radius)
    is_feasible = bool(model.violation <= NEGLIGIBLE_VIOLATION * subproblem.radius)
    whole = solver.solve_sparse(
        quadratic, program, guess, 0.0, Effort.PIVOTING if is_feasible else Effort.ACTIVE_SET
    )
    if whole.outcome != SOLVED:
        normal = compute_least_squares_step(subproblem)
        return _choose_multipliers(subproblem, _add_tangential_step(subproblem, quadratic, program, normal))
    one = torch.ones_like(subproblem.radius)
    progress = NormalProgress(one > 0, subproblem.penalty * model.violation, one, one)
    return _choose_multipliers(subproblem, make_step(subproblem, whole, progress))


def _scale_guess(subproblem: Subproblem) -> Guess:
    """Give the last multipliers, for the scaled rows and variables."""
    model, (rows, bounds) = subproblem.model, subproblem.guess
    return Guess(rows * model.row_scale, model.box.to_user(bounds))


def _convexify(subproblem: Subproblem) -> Quadratic:
    """Prepare a damped, convex B. The damping vanishes with ∇L, and so keeps Newton's rate."""
    model, shape, (rows, bounds) = subproblem.model, subproblem.model.box.shape, subproblem.guess
    slopes = torch.cat([model.gradient, model.box.to_user(model.lagrangian_gradient(rows) + bounds)]) * shape
    damping = FLAT_DAMPING * slopes.square().mean(1).min().sqrt() / (subproblem.radius * shape.square())
    quadratic = prepare(subproblem, model.hessian.add_diagonal(choose_least_curvature(subproblem) + damping))
    with subproblem.solver.count_time():
        quadratic.convexify(find_fixed(model), subproblem.guess)
    return quadratic


def _add_tangential_step(
    subproblem: Subproblem, quadratic: Quadratic, program: ProgramVectors, normal: NormalStep
) -> Step:
    """Complete a normal step by the tangential one.

    (2.9)-(2.13) with the cross term. Its rows are slightly soft, as the bounds may leave no room.
    """
    model, change, tangential = subproblem.model, normal.row_change, normal.solution
    if model.gradient.any():
        equal, remaining = model.low == model.high, measure_remaining(normal)
        gain = (model.violation - remaining).clamp_min(0.0).minimum(remaining)
        program = program._replace(
            row_lower=change.where(equal, model.low.minimum(change)),
            row_upper=change.where(equal, model.high.maximum(change)),
        )
        softness = float(SOFT_RELAXATION * gain / subproblem.penalty)
        tangential = subproblem.solver.solve_sparse(
            quadratic, program, _scale_guess(subproblem), softness, Effort.PIVOTING
        )
    step = combine_steps(subproblem, normal, tangential, torch.ones_like(subproblem.radius).unsqueeze(1))
    if tangential.outcome != SOLVED:
        return step._replace(estimate=_scale_guess(subproblem).multipliers)
    return step if model.gradient.any() else step._replace(estimate=torch.zeros_like(step.estimate))


def _choose_multipliers(subproblem: Subproblem, step: Step) -> Step:
    """Choose between the last multipliers and the step's, whichever leave the smaller ∇L.

    For the KKT test. Along a flat direction the step stays long, and its multipliers belong to its end.
    """
    model, fixed = subproblem.model, find_fixed(subproblem.model)
    last, is_free = _scale_guess(subproblem).multipliers, step.bound_multipliers == 0
    old, new = (
        largest(
            (model.gradient + model.jacobian.transposed_times(multipliers))
            * (is_free & ~fixed.bound_multipliers)
        )
        for multipliers in (last, step.multipliers)
    )
    is_alike = (last.sign() == step.multipliers.sign()) | fixed.multipliers
    return step._replace(multipliers=last) if old < new and is_alike.all() else step
