"""The directions that the active rows and bounds leave free, in variables of equal effect."""

from typing import NamedTuple

import torch
from torch import Tensor

from ..batch import largest
from .dense import MAX_MATRICES

DEPENDENT_ROWS = 1e-10  # the singular value below which rows of unit length count as one


class Subspace(NamedTuple):
    scales: Tensor  # (members, n): a step d is d·scales in these variables
    projector: Tensor  # (members, n, n): orthogonal in them


def find_subspace(effects: Tensor, rows: Tensor, is_held: Tensor) -> Subspace:
    """Find where the variables can go that are not held, while the `rows`, (members, m, n), stay as they are.

    A variable with no effect of its own, such as a slack, is scaled by its part in the rows.
    """
    has_effect, projector = effects > 0, (~is_held).double().diag_embed()
    rows = rows * ~is_held.unsqueeze(1)
    if not bool(rows.any()):
        return Subspace(effects.where(has_effect, 1.0), projector)
    sizes = largest((rows / effects.unsqueeze(1)).where(has_effect.unsqueeze(1), 0.0)).unsqueeze(2)
    parts = largest((rows / sizes).nan_to_num(0.0, 0.0, 0.0).mT)
    scales = effects.where(has_effect, parts.where(parts > 0, 1.0))
    rows = rows / scales.unsqueeze(1)
    _, values, directions = decompose_singular((rows / largest(rows).unsqueeze(2)).nan_to_num(0.0))
    normals = directions * (values > DEPENDENT_ROWS).unsqueeze(2)
    return Subspace(scales, projector - normals.mT @ normals)


def decompose_singular(matrices: Tensor) -> tuple[Tensor, ...]:
    """Give U, the singular values and Vᵀ, in their thin form."""
    parts = (torch.linalg.svd(part, full_matrices=False) for part in matrices.split(MAX_MATRICES))
    return tuple(map(torch.cat, zip(*parts, strict=True)))
