"""What the two subproblems of Step 1 share."""

from collections.abc import Sequence
from typing import NamedTuple, cast

import torch
from torch import Tensor

from ...fusion import fused
from ...qp import Guess, Hessian, Program, Solution, Solver
from ...qp.soft import SoftProgram
from .model import Model

# A QP may miss a row by its rounding error, which grows with x, but never by enough to count as infeasible.
ROW_ROUNDING, MAX_ROW_ROUNDING = 1e-14, 1e-9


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
    def build_program(self, radius: Tensor) -> Program:
        """The model as a QP, within the bounds and this radius."""
        model, box = self.model, self.model.box
        half_width = radius.unsqueeze(1) * box.shape
        lower, upper = torch.maximum(box.lower, -half_width), torch.minimum(box.upper, half_width)
        rows = model.jacobian, model.low, model.high
        rounding = (ROW_ROUNDING * box.extent).clamp_max_(MAX_ROW_ROUNDING)
        return Program(cast(Tensor, self.hessian), model.gradient, *rows, lower, upper, rounding)

    def fraction_inside(self, step: Tensor) -> Tensor | None:
        """The part of a QP's step that lies in the trust region, unless all of it must."""
        return None

    def bound_multipliers(self, solution: Solution) -> Tensor:
        """The QP's multipliers of the user's bounds, without those of the trust region."""
        box = self.model.box
        return solution.bound_multipliers * ((solution.step == box.upper) | (solution.step == box.lower))
