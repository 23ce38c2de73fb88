"""The normal subproblem (2.6)-(2.7) in the Euclidean norm, as a Levenberg-Marquardt step.

μ‖v‖ is replaced by ½μ‖v‖²/‖c₋‖, which has its slope at d = 0 and makes the rows soft ones. A damping takes
the place of B, which grows with the multipliers and would hold back the step that is to make them small.
"""

from typing import NamedTuple

import torch
from torch import Tensor

from ...batch import TINY, dot, everyone, largest
from ...compiler import repeat, when
from ...linalg import Hessian
from ...problem.values import row_violations
from ...qp import Guess, Quadratic, Solution, SparseTask
from ..notation.model import Model, norm
from ..notation.subproblem import NormalProgress, Subproblem
from ..paper.normal import CONSISTENT, NORMAL_FRACTION, NormalStep
from .quadratics import find_fixed, get_rows, make_no_solution, prepare

# A step within this share of the radius that leaves this share of the violation is damped too much.
SHORT_STEP, POOR_STEP = 0.25, 0.5
MAX_RETRIES = 2
# A retry keeps this share of the damping or more. With less, an infeasible grid takes a third longer.
MIN_FACTOR = 1e-2
MIN_RETRY_GAIN = 1.5  # A retry that reduces the violation by no more times as much shows that it was not.


class _Attempt(NamedTuple):
    goes_on: Tensor
    damping: Tensor  # for the next
    normal: NormalStep


def compute_least_squares_step(subproblem: Subproblem) -> NormalStep:
    """Compute the normal step, again with less damping if it is both short and poor.

    The first damping keeps the step's root mean square within the radius, so that the box seldom binds. It
    vanishes with the violation, and so keeps Newton's rate (Yamashita and Fukushima, 2001).
    """
    model = subproblem.model
    half_width = NORMAL_FRACTION * subproblem.radius.unsqueeze(1) * subproblem.model.box.shape
    pull = subproblem.penalty * model.violation.clamp_min(TINY)
    damping, zero = pull.unsqueeze(1) / (half_width.square() * half_width.shape[1]), torch.zeros_like(pull)
    none = make_no_solution(model)
    normal = NormalStep(
        none,
        none.multipliers,
        none.multipliers,
        none.step,
        NormalProgress(zero > 0, zero - torch.inf, zero, zero),
    )
    return repeat(
        1 + MAX_RETRIES, _try_damping, _Attempt(everyone(zero), damping, normal), (subproblem,)
    ).normal


def measure_remaining(normal: NormalStep) -> Tensor:
    return norm(normal.violations, "l2")


def _try_damping(attempt: _Attempt, subproblem: Subproblem) -> _Attempt:
    """Solve with the damping alone for B, or with the rows' curvature too.

    In restoration B is the rows' own curvature, without which a least violation is approached only slowly.
    """
    (_, damping, normal), model = attempt, subproblem.model
    is_curved = model.restoring & ~model.quasi_newton
    arguments = subproblem, damping, model.violation.clamp_min(TINY) / subproblem.penalty
    normal = when(~is_curved, _solve_with_damping, arguments, normal)
    normal = when(is_curved, _solve_with_curvature, arguments, normal, is_rare=True)
    length = normal.progress.length
    goes_on = (length <= SHORT_STEP) & (measure_remaining(normal) > POOR_STEP * model.violation)
    goes_on &= normal.progress.reduction > MIN_RETRY_GAIN * attempt.normal.progress.reduction
    return _Attempt(goes_on, damping * length.clamp_min(MIN_FACTOR).unsqueeze(1), normal)


def _solve_with_damping(subproblem: Subproblem, damping: Tensor, softness: Tensor) -> NormalStep:
    hessian = get_rows(subproblem.model).make_diagonal(damping)
    return _solve(subproblem, hessian, prepare(subproblem, hessian, softness), softness)


def _solve_with_curvature(subproblem: Subproblem, damping: Tensor, softness: Tensor) -> NormalStep:
    model, fixed = subproblem.model, find_fixed(subproblem.model)
    hessian, (rows, bounds) = model.hessian.add_diagonal(damping), subproblem.guess
    held = fixed._replace(multipliers=fixed.multipliers | (_measure_residuals(model) != 0))
    with subproblem.solver.count_time():
        quadratic = prepare(subproblem, hessian, softness).convexify(
            held, Guess(torch.zeros_like(rows), bounds), softness
        )
    return _solve(subproblem, hessian, quadratic, softness)


def _solve(subproblem: Subproblem, hessian: Hessian, quadratic: Quadratic, softness: Tensor) -> NormalStep:
    model, penalty, radius = subproblem.model, subproblem.penalty, NORMAL_FRACTION * subproblem.radius
    program = subproblem.build_vectors(radius)._replace(gradient=torch.zeros_like(model.x))
    # Only in restoration do the last bounds' multipliers belong to a step like this.
    bounds = model.box.to_user(subproblem.guess.bound_multipliers) * model.restoring.unsqueeze(1)
    rows = -_measure_residuals(model) / softness.unsqueeze(1)  # their multipliers at d = 0
    task = SparseTask(program, Guess(rows, bounds), softness, everyone(radius))
    solution = subproblem.solver.solve_sparse(quadratic, task)
    with subproblem.solver.count_time():  # A rough answer will do if it gets far enough.
        solution = quadratic.rescue(
            task, solution, _follow_rows(model, solution)[2] > POOR_STEP * model.violation
        )
    (change, violations, remaining), curvature = _follow_rows(model, solution), hessian.times(solution.step)
    progress = NormalProgress(
        consistent=remaining <= CONSISTENT * model.violation + program.rounding,
        reduction=penalty * (model.violation - remaining) - 0.5 * dot(solution.step, curvature),
        length=largest(solution.step / model.box.shape) / radius,
        slope=_measure_slope(model, program.rounding),
    )
    return NormalStep(solution, change, violations, curvature, progress)


def _follow_rows(model: Model, solution: Solution) -> tuple[Tensor, Tensor, Tensor]:
    """Give the linearised rows' change along a step, their violations there, and the norm of those."""
    change = model.jacobian.times(solution.step)
    violations = row_violations(model.low - change, model.high - change)
    return change, violations, norm(violations, "l2")


def _measure_residuals(model: Model) -> Tensor:
    """Measure what each row lacks, with its sign."""
    return model.low.clamp_min(0.0) + model.high.clamp_max(0.0)


def _measure_slope(model: Model, rounding: Tensor) -> Tensor:
    """Measure the slope of the violation beyond its rounding, along the variables that no bound stops."""
    box, residuals = model.box, _measure_residuals(model)
    descent = model.jacobian.transposed_times(residuals)
    errors = rounding.unsqueeze(1) * (residuals != 0)
    slopes = (descent.abs() - model.jacobian.abs().transposed_times(errors)).clamp_min(0.0)
    is_stopped = torch.where(descent > 0, box.upper, box.lower) == 0
    return largest(slopes.masked_fill(is_stopped, 0.0) * box.magnitude) / model.violation.clamp_min(TINY)
