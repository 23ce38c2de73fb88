"""Finds negative curvature at a KKT point, which is then a saddle or a maximum."""

import torch
from torch import Tensor

from ...batch import UNDERFLOW, choose, indices, largest
from ...problem.base import Problem
from ...qp.definite import is_definite, sum_active_normals
from ..paper.model import Multipliers
from ..paper.subproblem import Subproblem

STALE_MULTIPLIERS = 0.01  # A relative change by which the model's B is no longer the Lagrangian's Hessian.
STRONGLY_ACTIVE = 1e-6  # of the gradient: only a limit with a larger multiplier is sure to stay active
# In units of B's largest entry: an augmentation that leaves only the directions along the active limits,
AUGMENTATION = 1e7
# and the negative curvature that the error in x and in the multipliers could explain.
CURVATURE_TOLERANCE = 1e-6


def find_negative_curvature(
    problem: Problem, subproblem: Subproblem, multipliers: Multipliers, loss_scale: Tensor, mask: Tensor
) -> tuple[Tensor, Tensor] | None:
    """The members in `mask` whose Lagrangian curves down along the active constraints, and which way."""
    model, box, hessian = subproblem.model, subproblem.model.box, subproblem.model.hessian
    assert isinstance(hessian, Tensor)
    change = largest(multipliers.rows - subproblem.guess.multipliers)
    stale = mask & (change > STALE_MULTIPLIERS * largest(multipliers.rows))
    members = indices(stale | (mask & ~subproblem.was_definite))
    if not len(members):
        return None
    if bool(stale.any()):
        weights = torch.nn.functional.pad(multipliers.rows, (1, 0), value=1.0)
        fresh = problem.derivatives(model.x, model.members, weights)[1].hessian
        hessian = hessian if fresh is None else choose(stale, fresh.nan_to_num(0.0, 0.0, 0.0), hessian)
    least = STRONGLY_ACTIVE * largest(model.gradient).maximum(loss_scale.clamp_max(1.0)).unsqueeze(1)
    rows = ((multipliers.rows * model.row_scale).abs() > least) | (model.low == model.high)
    bounds, shape = (multipliers.bounds.abs() > least) | (box.lower == box.upper), box.shape[members]
    jacobian = model.jacobian[members] * shape.unsqueeze(1)
    normals, _ = sum_active_normals(jacobian, rows[members], bounds[members])
    matrix = hessian[members] * shape.unsqueeze(1) * shape.unsqueeze(2)
    size = largest(matrix.flatten(1)).view(-1, 1, 1)
    matrix = matrix + AUGMENTATION * size * normals
    tolerance = CURVATURE_TOLERANCE * size[:, 0] + (least / box.extent.unsqueeze(1) ** 2)[members]
    matrix.diagonal(dim1=1, dim2=2).add_(tolerance + UNDERFLOW)
    saddles = indices(~is_definite(matrix))
    if not len(saddles):
        return None
    downhill = torch.linalg.eigh(matrix[saddles]).eigenvectors[:, :, 0]
    # An eigenvector's sign is arbitrary. Fixing it makes the answer the same on every machine.
    return members[saddles], downhill / downhill.gather(1, downhill.abs().argmax(1, keepdim=True))
