"""What every rule for Step 1 starts from, and the step that it gives."""

from collections.abc import Sequence
from typing import NamedTuple, cast

import torch
from torch import Tensor

from ...compiler import fused
from ...linalg import Dense, Hessian, LowRank
from ...qp import Guess, Program, ProgramVectors, Solution, Solver
from ...qp.soft import SoftProgram
from .model import Model

ROW_ROUNDING = 1e-14  # of the largest variable: the rounding error by which a QP may miss a row
# Beside the model's slope over the radius, too little curvature to change a step, but it makes an LP a QP.
CURVATURE_FLOOR = 1e-10
LIGHT_SHARE = 1e-4  # It is at most this share of a variable's own curvature.
VIOLATION_FLOOR = 1e-20  # keeps that slope positive at a feasible point with no gradient


class NormalProgress(NamedTuple):
    """What the normal step d₁ achieves."""

    consistent: Tensor  # whether it meets the linearised constraints
    reduction: Tensor  # ψ(0) − ψ(d₁) of (2.18)
    length: Tensor  # ‖d₁‖ as a share of δΔ
    slope: Tensor  # how steeply the violation can fall, by the subproblem's multipliers


class Step(NamedTuple):
    vector: Tensor  # s
    multipliers: Tensor  # of the tangential QP's rows, for the KKT conditions
    bound_multipliers: Tensor
    active: Guess  # the active set of that QP, with the sides of the trust region
    estimate: Tensor  # the multipliers for the next B
    tau: Tensor  # τ of (2.8)
    fraction: Tensor  # the part of the subproblems' step that `vector` is
    normal: NormalProgress


class Subproblem(NamedTuple):
    """The model with Δ and μ. A kind of Hessian that needs another region overrides the methods."""

    solver: Solver
    model: Model
    radius: Tensor  # Δ
    penalty: Tensor  # μ
    guess: Guess  # of the active set
    hessian: Hessian  # B, made positive definite for the QP solvers
    is_unshifted: Tensor  # whether that left it as it was along the active constraints
    augmentation: Tensor | None  # (members, m): each row's ρ, if that took B + Σρ·aaᵀ
    programs: Sequence[SoftProgram] = ()  # by member, if the rows are soft

    @fused
    def build_vectors(self, radius: Tensor) -> ProgramVectors:
        """Pose the model within the bounds and this radius, for a back end that has its matrices already."""
        model, box = self.model, self.model.box
        half_width = radius.unsqueeze(1) * box.shape
        lower, upper = torch.maximum(box.lower, -half_width), torch.minimum(box.upper, half_width)
        rounding = ROW_ROUNDING * box.extent
        return ProgramVectors(model.gradient, model.low, model.high, lower, upper, rounding)

    def build_program(self, radius: Tensor) -> Program:
        """Pose the model as a QP with dense rows, within the bounds and this radius."""
        gradient, *limits = self.build_vectors(radius)
        return Program(
            cast("Dense | LowRank", self.hessian), gradient, self.model.jacobian.to_dense(), *limits
        )

    def solve(self, program: Program, guess: Guess, *, feasible: bool) -> Solution:
        """Solve a QP that has this B. With `feasible`, it is known to have a solution."""
        return self.solver.solve(program, guess, feasible=feasible)

    def fraction_inside(self, step: Tensor) -> Tensor | None:
        """Give the part of a QP's step that lies in the trust region, unless all of it must."""
        return None

    def bound_multipliers(self, solution: Solution) -> Tensor:
        """Give the QP's multipliers of the user's bounds, without those of the trust region."""
        box = self.model.box
        return solution.bound_multipliers * ((solution.step == box.upper) | (solution.step == box.lower))


def make_step(subproblem: Subproblem, solution: Solution, normal: NormalProgress) -> Step:
    """Make the whole of a QP's solution as a step."""
    (vector, multipliers, box_multipliers, _), one = solution, torch.ones_like(subproblem.radius)
    bounds, active = subproblem.bound_multipliers(solution), Guess(multipliers, box_multipliers)
    return Step(vector, multipliers, bounds, active, multipliers, one, one, normal)


def choose_least_curvature(subproblem: Subproblem) -> Tensor:
    """Choose the diagonal that is always added to B.

    A lightly weighted variable gets less, which would otherwise outweigh its own curvature.
    """
    model, shape = subproblem.model, subproblem.model.box.shape
    pull = (subproblem.penalty * model.violation.clamp(VIOLATION_FLOOR, 1.0)).unsqueeze(1)
    slopes, factor = (model.gradient * shape).abs() + pull, CURVATURE_FLOOR / subproblem.radius.unsqueeze(1)
    steepest, weights, bend = slopes.amax(1, True), factor / shape.square(), model.hessian.get_diagonal()
    common, least = steepest * weights, slopes * weights
    return (LIGHT_SHARE * bend).clamp(least, common).where(bend > 0, common)


def shorten_step(subproblem: Subproblem, step: Step) -> Step:
    """Cut the step to the trust region."""
    fraction = subproblem.fraction_inside(step.vector)
    if fraction is None:
        return step
    return step._replace(vector=step.vector * fraction.unsqueeze(1), fraction=fraction)
