"""The normal subproblem (2.6)-(2.7) in the Euclidean norm, as a Levenberg-Marquardt step.

μ‖v‖ is replaced by ½μ‖v‖²/‖c₋‖, which has its slope at d = 0 and makes the rows soft ones. A damping takes
the place of B, which grows with the multipliers and would hold back the step that is to make them small.
"""

import torch
from torch import Tensor

from ...batch import TINY, dot, largest
from ...linalg import Hessian
from ...problem.values import row_violations
from ...qp import SOLVED, Effort, Guess, Quadratic
from ..notation.model import Model, norm
from ..notation.subproblem import NormalProgress, Subproblem
from ..paper.normal import CONSISTENT, NORMAL_FRACTION, NormalStep
from .quadratics import find_fixed, get_rows, prepare

# A step within this share of the radius that leaves this share of the violation is damped too much.
SHORT_STEP, POOR_STEP = 0.25, 0.5
MAX_RETRIES, MIN_FACTOR = 2, 1e-2


def compute_least_squares_step(subproblem: Subproblem) -> NormalStep:
    """Compute the normal step, again with less damping if it is both short and poor.

    The first damping keeps the step's root mean square within the radius, so that the box seldom binds. It
    vanishes with the violation, and so keeps Newton's rate (Yamashita and Fukushima, 2001).
    """
    model, half_width = subproblem.model, NORMAL_FRACTION * subproblem.radius * subproblem.model.box.shape
    damping = (
        subproblem.penalty * model.violation.clamp_min(TINY) / (half_width.square() * half_width.shape[1])
    )
    normal = _solve_damped(subproblem, damping)
    for _ in range(MAX_RETRIES):
        length = normal.progress.length
        if length > SHORT_STEP or measure_remaining(normal) <= POOR_STEP * model.violation:
            break
        damping = damping * length.clamp_min(MIN_FACTOR)
        normal = _solve_damped(subproblem, damping)
    return normal


def measure_remaining(normal: NormalStep) -> Tensor:
    return norm(normal.violations, "l2")


def _solve_damped(subproblem: Subproblem, damping: Tensor) -> NormalStep:
    model, penalty, radius = subproblem.model, subproblem.penalty, NORMAL_FRACTION * subproblem.radius
    softness, residuals = float(model.violation.clamp_min(TINY) / penalty), _measure_residuals(model)
    hessian, quadratic = _choose_curvature(subproblem, damping, softness)
    program = subproblem.build_vectors(radius)._replace(gradient=torch.zeros_like(damping))
    # Only in restoration do the last bounds' multipliers belong to a step like this.
    guess = Guess(-residuals, model.box.to_user(subproblem.guess.bound_multipliers) * model.restoring)
    for effort in (Effort.INTERIOR_POINT, Effort.PIVOTING):  # A rough answer will do if it gets far enough.
        solution = subproblem.solver.solve_sparse(quadratic, program, guess, softness, effort)
        change, curvature = model.jacobian.times(solution.step), hessian.times(solution.step)
        violations = row_violations(model.low - change, model.high - change)
        if (remaining := norm(violations, "l2")) <= POOR_STEP * model.violation or solution.outcome == SOLVED:
            break
    progress = NormalProgress(
        consistent=remaining <= CONSISTENT * model.violation + program.rounding,
        reduction=penalty * (model.violation - remaining) - 0.5 * dot(solution.step, curvature),
        length=largest(solution.step / model.box.shape) / radius,
        slope=_measure_slope(model),
    )
    return NormalStep(solution, change, violations, curvature, progress)


def _choose_curvature(subproblem: Subproblem, damping: Tensor, softness: float) -> tuple[Hessian, Quadratic]:
    """Choose the B of the normal step: the damping alone, or with the rows' curvature.

    In restoration B is the rows' own curvature. Near a least violation it is convex, and serves.
    """
    model, fixed = subproblem.model, find_fixed(subproblem.model)
    if model.restoring and not model.quasi_newton:
        hessian = model.hessian.add_diagonal(damping)
        quadratic = prepare(subproblem, hessian, softness)
        held = fixed._replace(multipliers=fixed.multipliers | (_measure_residuals(model) != 0))
        if quadratic.is_convex(held, softness):
            return hessian, quadratic
    diagonal = get_rows(model).make_diagonal(damping)
    return diagonal, prepare(subproblem, diagonal, softness)


def _measure_residuals(model: Model) -> Tensor:
    """Measure what each row lacks, with its sign."""
    return model.low.clamp_min(0.0) + model.high.clamp_max(0.0)


def _measure_slope(model: Model) -> Tensor:
    """Measure the slope of the violation, along the variables that no bound stops."""
    box = model.box
    descent = model.jacobian.transposed_times(_measure_residuals(model)) / model.violation.clamp_min(TINY)
    is_stopped = torch.where(descent > 0, box.upper, box.lower) == 0
    return largest(descent.masked_fill(is_stopped, 0.0) * box.magnitude)
