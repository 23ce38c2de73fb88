"""Step 1: the SQP step where the trust region holds one, and else the composite step (2.14).

The composite step's two QPs are always feasible, but its normal part is damped, and so it is the slower way.
"""

import torch
from torch import Tensor

from ...batch import choose, dot, everyone, largest
from ...compiler import when
from ...qp import FAILED, SOLVED, Guess, Quadratic, Solution, Solver, SparseTask
from ..notation.model import Model
from ..notation.subproblem import NormalProgress, Step, Subproblem, choose_least_curvature, make_step
from ..paper.normal import NormalStep
from ..paper.step import combine_steps
from .normal import POOR_STEP, compute_least_squares_step, measure_remaining
from .quadratics import find_fixed, make_no_solution, prepare

# Of the Lagrangian's slope over the radius. It keeps a step along flat directions out of the box's corners.
FLAT_DAMPING = 0.1
MIN_SLOPE_SHARE = 1e-6  # of the gradient. A damping from less would be lost in the factors' regularisation.
SOFT_RELAXATION = 1e-2  # The tangential step may give back about this share of the normal step's gain.


def build_sparse_subproblem(
    solver: Solver, model: Model, radius: Tensor, penalty: Tensor, guess: Guess
) -> Subproblem:
    """Build the subproblem with B as it is. Only the solver's own copy is made convex."""
    return Subproblem(solver, model, radius, penalty, guess, model.hessian, model.finite, None)


def compute_sparse_step(subproblem: Subproblem) -> Step:
    restoring, none = subproblem.model.restoring, _take_whole(subproblem, make_no_solution(subproblem.model))
    step = when(~restoring, _compute_step_with_loss, (subproblem,), none)
    return when(restoring, _compute_restoring_step, (subproblem,), step, is_rare=True)


def _compute_restoring_step(subproblem: Subproblem) -> Step:
    normal = compute_least_squares_step(subproblem)
    return make_step(subproblem, normal.solution, normal.progress)


def _compute_step_with_loss(subproblem: Subproblem) -> Step:
    quadratic, program = _convexify(subproblem), subproblem.build_vectors(subproblem.radius)
    zero = torch.zeros_like(subproblem.radius)
    task = SparseTask(program, _scale_guess(subproblem), zero, everyone(zero))
    solution = _solve(subproblem, quadratic, task)
    step, arguments = _take_whole(subproblem, solution), (subproblem, quadratic, task, solution)
    return _choose_multipliers(
        subproblem, when(~step.normal.consistent, _compose_step, arguments, step, is_rare=True)
    )


def _take_whole(subproblem: Subproblem, solution: Solution) -> Step:
    one, reduction = torch.ones_like(subproblem.radius), subproblem.penalty * subproblem.model.violation
    return make_step(subproblem, solution, NormalProgress(solution.outcome == SOLVED, reduction, one, one))


def _scale_guess(subproblem: Subproblem) -> Guess:
    """Give the last multipliers, for the scaled rows and variables."""
    model, (rows, bounds) = subproblem.model, subproblem.guess
    return Guess(rows * model.row_scale, model.box.to_user(bounds))


def _convexify(subproblem: Subproblem) -> Quadratic:
    """Prepare a damped, convex B. The damping falls with ∇L, and so keeps Newton's rate."""
    model, shape, (rows, bounds) = subproblem.model, subproblem.model.box.shape, subproblem.guess
    first = model.gradient * shape
    second = model.box.to_user(model.lagrangian_gradient(rows) + bounds) * shape
    whole = dot(first, first)
    slope = (dot(second, second).clamp(MIN_SLOPE_SHARE**2 * whole, whole) / shape.shape[1]).sqrt()
    damping = (FLAT_DAMPING * slope / subproblem.radius).unsqueeze(1) / shape.square()
    quadratic = prepare(subproblem, model.hessian.add_diagonal(choose_least_curvature(subproblem) + damping))
    with subproblem.solver.count_time():
        return quadratic.convexify(find_fixed(model), subproblem.guess)


def _compose_step(subproblem: Subproblem, quadratic: Quadratic, task: SparseTask, whole: Solution) -> Step:
    """Compute a normal step, and complete it by the tangential one.

    The tangential program always has a solution, so its failure shows rows that need pivots. Those may then
    give the `whole` step after all. Where the rows cannot be met, the normal step alone will do.
    """
    model, solver = subproblem.model, subproblem.solver
    normal, has_loss = compute_least_squares_step(subproblem), model.gradient.any(1)
    soft = _pose_tangential(subproblem, task, normal)
    tangential = when(has_loss, _solve, (subproblem, quadratic, soft), normal.solution)
    is_near = normal.progress.consistent | (measure_remaining(normal) <= POOR_STEP * model.violation)
    needs_pivots = is_near & has_loss & (tangential.outcome != SOLVED)
    with solver.count_time():
        whole = quadratic.rescue(task, whole, needs_pivots & (whole.outcome == FAILED))
        tangential = quadratic.rescue(soft, tangential, needs_pivots & (whole.outcome != SOLVED))
    step = combine_steps(subproblem, normal, tangential, torch.ones_like(subproblem.radius).unsqueeze(1))
    estimate = step.estimate.where(has_loss.unsqueeze(1), 0.0)
    step = step._replace(estimate=choose(tangential.outcome == SOLVED, estimate, task.guess.multipliers))
    return when(whole.outcome == SOLVED, _take_whole, (subproblem, whole), step, is_rare=True)


def _solve(subproblem: Subproblem, quadratic: Quadratic, task: SparseTask) -> Solution:
    return subproblem.solver.solve_sparse(quadratic, task)


def _pose_tangential(subproblem: Subproblem, task: SparseTask, normal: NormalStep) -> SparseTask:
    """Pose (2.9)-(2.13) with the cross term. Its rows are slightly soft, as the bounds may leave no room."""
    model, change = subproblem.model, normal.row_change
    equal, remaining = model.low == model.high, measure_remaining(normal)
    gain = (model.violation - remaining).clamp_min(0.0).minimum(remaining)
    program = task.program._replace(
        row_lower=change.where(equal, model.low.minimum(change)),
        row_upper=change.where(equal, model.high.maximum(change)),
    )
    return task._replace(program=program, softness=SOFT_RELAXATION * gain / subproblem.penalty)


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
    return step._replace(multipliers=choose((old < new) & is_alike.all(1), last, step.multipliers))
