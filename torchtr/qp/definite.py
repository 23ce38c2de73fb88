"""Makes a symmetric matrix positive definite, changing as little as may be along given constraints.

This is the definition, for any device. The compiled kernel does the same on the CPU.
"""

import math
from typing import NamedTuple

import torch
from torch import Tensor

from ..batch import UNDERFLOW, indices, largest
from ..compiler import fused, when
from ..linalg.factorisations import decompose, find_eigenvalues

# In units of the matrix's largest entry: the curvatures to try across the active constraints,
AUGMENTATIONS = (0.3, 3.0, 1e2, 1e4)
# the one to use if none is enough (more would tie the step to a guess that is then likely wrong),
AUGMENTATION_WITH_SHIFT = 10.0
# and the shifts to try then: the powers of this number from the least exponent on.
SHIFT_RATIO, MIN_EXPONENT = 1.25, -100
SHIFT_MARGIN = 1.01  # so that the shifted matrix is definite by more than rounding
DIAGONAL_ROUNDING = 1e-12  # This share of each diagonal entry is added, so that a singular matrix factors.
REFLECTION = 0.01  # Clipping reflects this share of a negative eigenvalue.


class Indefinite(NamedTuple):
    """A B to be made definite. Sizes and angles are measured in variables divided by `shape`."""

    hessian: Tensor  # (batch, n, n)
    floor: Tensor  # (batch, n): always added to the diagonal
    shape: Tensor  # (batch, n)
    rows: Tensor  # (batch, m, n)
    active_rows: Tensor  # (batch, m), boolean
    active_bounds: Tensor  # (batch, n), boolean


class Definite(NamedTuple):
    hessian: Tensor  # B + diag(floor) + Σρ·aaᵀ over what is active + shift·I
    unchanged: Tensor  # (batch,): whether the floor was enough
    augmentation: Tensor  # (batch, m): each row's ρ
    shift: Tensor  # (batch,)


def convexify(given: Indefinite) -> Definite:
    """Make B definite: first by curvature across the active constraints, and only then by a shift."""
    hessian = given.hessian.clone(memory_format=torch.contiguous_format)
    diagonal = hessian.diagonal(dim1=1, dim2=2)
    diagonal.add_(torch.add(given.floor, diagonal.abs(), alpha=DIAGONAL_ROUNDING))
    none = torch.zeros_like(given.rows[:, :, 0])
    made = Definite(hessian, is_definite(hessian), none, hessian.new_zeros(len(hessian)))
    left = indices(~made.unchanged)
    if not len(left):
        return made
    shape = given.shape[left]
    outer = shape.unsqueeze(1) * shape.unsqueeze(2)
    matrix = hessian[left] * outer
    rows = given.rows[left] * shape.unsqueeze(1)
    normals, weights = sum_active_normals(rows, given.active_rows[left], given.active_bounds[left])
    size = largest(matrix.flatten(1))
    factors = torch.full_like(size, math.nan)
    for factor in reversed(AUGMENTATIONS):
        factors.masked_fill_(is_definite(matrix.addcmul(size.view(-1, 1, 1), normals, value=factor)), factor)
    rest, augmentation = indices(factors.isnan()), factors.nan_to_num(AUGMENTATION_WITH_SHIFT) * size
    matrix = torch.addcmul(matrix, augmentation.view(-1, 1, 1), normals)
    needed = (-find_eigenvalues(matrix[rest])[:, 0] / size[rest]).clamp_min(SHIFT_RATIO**MIN_EXPONENT)
    shift = torch.zeros_like(size)
    exponent = (needed.log() / math.log(SHIFT_RATIO) - 1e-9).ceil()  # Rounding must not add one.
    shift[rest] = SHIFT_MARGIN * size[rest] * SHIFT_RATIO**exponent
    matrix.diagonal(dim1=1, dim2=2).add_(shift.unsqueeze(1))
    hessian[left], made.shift[left] = matrix / outer, shift
    made.augmentation[left] = augmentation.unsqueeze(1) * weights
    return made


def clip_eigenvalues(made: Definite, shape: Tensor) -> Tensor:
    """Give the Hessian with its negative eigenvalues lifted to just above zero, in place of the shift.

    That costs more, but leaves the other directions as they were.
    """
    return when(made.shift != 0, _clip, (made.hessian, made.shift, shape), made.hessian, is_rare=True)


def _clip(matrices: Tensor, shift: Tensor, shape: Tensor) -> Tensor:
    return _lift_eigenvalues(*decompose(matrices * shape.unsqueeze(1) * shape.unsqueeze(2)), shift, shape)


@fused
def _lift_eigenvalues(values: Tensor, vectors: Tensor, shift: Tensor, shape: Tensor) -> Tensor:
    values, vectors = values - shift.unsqueeze(1), vectors / shape.unsqueeze(2)
    values = torch.maximum(values, -REFLECTION * values)
    return (vectors * values.unsqueeze(1)) @ vectors.mT


def is_above(matrices: Tensor, diagonals: Tensor) -> Tensor:
    """Tell whether matrices − diag(diagonals) are positive definite."""
    return is_definite(matrices - diagonals.diag_embed())


def is_definite(matrices: Tensor) -> Tensor:
    return torch.linalg.cholesky_ex(matrices).info == 0


def sum_active_normals(rows: Tensor, active_rows: Tensor, active_bounds: Tensor) -> tuple[Tensor, Tensor]:
    """Sum aaᵀ/‖a‖² over the active rows and variables, and give 1/‖a‖² for each active row."""
    squares = rows.square().sum(2)
    weights = squares.reciprocal().where(active_rows & (squares > UNDERFLOW), 0.0)
    return (rows.mT * weights.unsqueeze(1)) @ rows + active_bounds.double().diag_embed(), weights
