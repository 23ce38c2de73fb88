"""The positive definite stand-ins for B that the QPs need. The paper lets B be indefinite."""

from __future__ import annotations

from typing import NamedTuple

import torch
from torch import Tensor

from ..batch import combine, largest
from ..qp import Guess, Indefinite, LowRank, Solver
from ..qp.definite import unshifted
from .model import Model

# Beside the force on a step, too little curvature to change it, but enough to make an LP a QP.
FLOOR = 1e-10


class Convex(NamedTuple):
    hessian: Tensor | LowRank
    unchanged: Tensor  # whether B needed no more than the floor
    stiffness: Tensor | None  # (members, m): the ρ of each row in B + Σρ·aaᵀ, if any has one


def convex(solver: Solver, model: Model, radius: Tensor, penalty: Tensor, active: Guess) -> Convex:
    """B for a step that meets the linearised constraints.

    Curvature is first added across those that are expected to be `active`. That leaves the step
    alone as long as they stay so, and Newton's rate survives wherever B is definite along them.
    """
    if isinstance(model.hessian, LowRank):
        return Convex(model.hessian, model.finite, None)
    rows = active.multipliers.bool() | (model.low == model.high)
    made = solver.definite(
        _task(model, radius, penalty, model.jacobian, rows, active.bound_multipliers.bool())
    )
    return Convex(made.hessian, made.unchanged, None if bool(made.unchanged.all()) else made.stiffness)


def convex_for_normal_step(
    solver: Solver, model: Model, radius: Tensor, penalty: Tensor, active: Guess, l1: bool
) -> Tensor:
    """B for a step that cannot meet them.

    Curvature across the rows, or a shift, would hold that step back. But once the loss is set aside the
    run may be nearing a least violation, where the active rows stay equally violated: their differences
    can take the curvature.
    """
    near = (largest(model.gradient) == 0).unsqueeze(1)
    sides = active.multipliers.sign() * (near & (not l1))
    mean = combine(sides, model.jacobian) / sides.abs().sum(1, keepdim=True).clamp_min(1)
    differences = model.jacobian * sides.unsqueeze(2) - mean.unsqueeze(1)
    task = _task(model, radius, penalty, differences, sides.bool(), active.bound_multipliers.bool() & near)
    return unshifted(solver.definite(task), model.shape)


def _task(
    model: Model, radius: Tensor, penalty: Tensor, rows: Tensor, held_rows: Tensor, held_bounds: Tensor
) -> Indefinite:
    assert isinstance(model.hessian, Tensor)
    force = torch.addcmul(largest(model.gradient * model.shape), penalty, model.violation.clamp(1e-20, 1.0))
    floor = (force / radius).mul_(FLOOR).unsqueeze(1) / model.shape.square()
    return Indefinite(
        model.hessian, floor, model.shape, rows, held_rows, held_bounds | (model.lower == model.upper)
    )
