"""The positive definite stand-in for B that the QPs need. The paper lets B be indefinite."""

from __future__ import annotations

from typing import NamedTuple

import torch
from torch import Tensor

from ..batch import indices, largest
from ..qp import Guess, LowRank
from .knobs import K
from .model import Model

STIFFNESS = eval(K("STIFF", "(1.0, 100.0)"))
FLOOR = K("FLOOR", 1e-10)
FLIP = K("FLIP", 0.01)


class Convex(NamedTuple):
    hessian: Tensor | LowRank
    definite: Tensor  # whether B needed no more than the floor
    stiffness: Tensor | None  # (members, m): the ρ of each row in B + Σρ·aaᵀ, if any has one


def convex(model: Model, radius: Tensor, penalty: Tensor, active: Guess | None) -> Convex:
    """B, changed as little as may be.

    Given the `active` constraints, it first adds curvature across them. That leaves the step alone
    as long as they stay active, so Newton's rate survives wherever B is definite along them.
    """
    if isinstance(model.hessian, LowRank):
        return Convex(model.hessian, model.finite, None)
    # Too little curvature to change a step, but enough to make a linear program a quadratic one.
    force = largest(model.gradient * model.shape) + penalty * model.violation.clamp(1e-20, 1.0)
    floor = (FLOOR * force / radius).unsqueeze(1) / model.shape.square()
    hessian = model.hessian.clone(memory_format=torch.contiguous_format)
    diagonal = hessian.diagonal(dim1=1, dim2=2)
    diagonal.add_(floor.add_(diagonal.abs(), alpha=1e-12))
    definite = is_definite(hessian)
    left = indices(~definite)
    if not len(left):
        return Convex(hessian, definite, None)

    shape = model.shape[left]
    outer = shape.unsqueeze(1) * shape.unsqueeze(2)
    matrix, stiffness = hessian[left] * outer, None
    if active is not None:
        stiffness = torch.zeros_like(model.low)
        held = (active.multipliers != 0) | (model.low == model.high)
        across, weights = across_active(model, left, held, active.bound_multipliers != 0)
        size = largest(matrix.flatten(1)).view(-1, 1, 1)
        for factor in STIFFNESS:
            stiff = torch.addcmul(matrix, size, across, value=factor)
            hessian[left], stiffness[left] = stiff / outer, factor * size[:, 0] * weights
            rest = indices(~is_definite(stiff))
            if not len(rest):
                return Convex(hessian, definite, stiffness)
            left, matrix, across, weights, size, outer, stiff = (
                part[rest] for part in (left, matrix, across, weights, size, outer, stiff)
            )
        matrix = stiff
    values, vectors = torch.linalg.eigh(matrix)
    lift = (-(1 + FLIP) * values).clamp_min(0.0) + 1e-13 * largest(values).unsqueeze(1)
    hessian[left] = torch.baddbmm(0.5 * (matrix + matrix.mT), vectors * lift.unsqueeze(1), vectors.mT) / outer
    return Convex(hessian, definite, stiffness)


def is_definite(matrices: Tensor) -> Tensor:
    return torch.linalg.cholesky_ex(matrices).info == 0


def across_active(model: Model, members: Tensor, rows: Tensor, bounds: Tensor) -> tuple[Tensor, Tensor]:
    """Σ aaᵀ/‖a‖² over these rows and bounds, in the trust region's units; and each row's 1/‖a‖²."""
    normals = model.jacobian[members] * model.shape[members].unsqueeze(1)
    squares = normals.square().sum(2)
    weights = squares.reciprocal().where(rows[members] & (squares > 1e-200), 0.0)
    across = (normals.mT * weights.unsqueeze(1)) @ normals
    across.diagonal(dim1=1, dim2=2).add_((bounds | (model.lower == model.upper))[members])
    return across, weights
