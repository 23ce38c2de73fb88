"""The directions that the active rows and bounds leave free, in variables of equal effect."""

from typing import NamedTuple

from torch import Tensor

from ..batch import largest
from ..compiler import if_any
from .factorisations import decompose_singular

DEPENDENT_ROWS = 1e-10  # the singular value below which rows of unit length count as one


class Subspace(NamedTuple):
    scales: Tensor  # (members, n): a step d is d·scales in these variables
    projector: Tensor  # (members, n, n): orthogonal in them


def find_subspace(effects: Tensor, rows: Tensor, is_held: Tensor) -> Subspace:
    """Find where the variables can go that are not held, while the `rows`, (members, m, n), stay as they are.

    A variable with no effect of its own, such as a slack, is scaled by its part in the rows.
    """
    rows = rows * ~is_held.unsqueeze(1)
    free = Subspace(effects.where(effects > 0, 1.0), (~is_held).double().diag_embed())
    return if_any(rows.flatten(1).any(1), _remove_normals, (free, effects, rows), free)


def _remove_normals(free: Subspace, effects: Tensor, rows: Tensor) -> Subspace:
    has_effect = effects > 0
    sizes = largest((rows / effects.unsqueeze(1)).where(has_effect.unsqueeze(1), 0.0)).unsqueeze(2)
    parts = largest((rows / sizes).nan_to_num(0.0, 0.0, 0.0).mT)
    scales = effects.where(has_effect, parts.where(parts > 0, 1.0))
    rows = rows / scales.unsqueeze(1)
    _, values, directions = decompose_singular((rows / largest(rows).unsqueeze(2)).nan_to_num(0.0))
    normals = directions * (values > DEPENDENT_ROWS).unsqueeze(2)
    return Subspace(scales, free.projector - normals.mT @ normals)
