"""Finds rows that depend on the others. The paper assumes that their gradients are independent.

The QP solvers cope with dependence to float64's precision. In float32 a redundant equality contradicts the
others by its rounding, and meeting that contradiction would take a wild step with huge multipliers.
"""

from typing import NamedTuple

import torch
from torch import Tensor

from ...batch import TINY, apply, indices
from ...problem.variables import is_double
from ...qp.newton import make_identity
from ..notation.model import Model

ROW_ROUNDINGS = 30  # What a row's value or gradient may be off by, in units of the dtype's precision.


class Dependence(NamedTuple):
    """How each row depends on those before it."""

    is_dependent: Tensor  # (members, m)
    combinations: Tensor  # (members, m, m): unit weights that leave the least of each row's gradient


def find_dependence(rows: Tensor, error: float) -> Dependence:
    """Find the unit or zero `rows` that lie in the span of earlier ones, if each may be off by `error`.

    Row i of L⁻¹, where LLᵀ = AAᵀ + error²·I, holds weights w with ‖Aᵀw‖² + error²·‖w‖² = 1. The row is
    dependent if the second term is the larger.
    """
    identity = make_identity(gram := rows @ rows.mT)
    factor = torch.linalg.cholesky_ex(gram.add_(identity, alpha=error**2)).L
    weights = torch.linalg.solve_triangular(factor, identity, upper=False)
    sizes = torch.linalg.vector_norm(weights, dim=2)
    return Dependence(2 * (error * sizes).square() > 1, weights / sizes.unsqueeze(2))


def drop_redundant_rows(model: Model) -> Model:
    """Lift the limits of the equalities that the others imply, as far as float32 can tell."""
    if is_double(model.epsilon) or model.low.shape[1] < 2:
        return model
    # Redundancy comes from how the constraints are written, so one member shows whether all need the test.
    places = indices(model.low[0] == model.high[0])
    if len(places) < 2 or not bool(_find_redundant(model, slice(1), places).any()):
        return model
    redundant = torch.zeros_like(model.low, dtype=torch.bool)
    redundant[:, places] = _find_redundant(model, slice(None), places)
    return model._replace(
        low=model.low.masked_fill(redundant, -torch.inf), high=model.high.masked_fill(redundant, torch.inf)
    )


def _find_redundant(model: Model, members: slice, places: Tensor) -> Tensor:
    rows, low, high = (field[members, places] for field in (model.jacobian.to_dense(), model.low, model.high))
    error, equal = ROW_ROUNDINGS * model.epsilon, low == high
    weights = equal / torch.linalg.vector_norm(rows, dim=2).clamp_min(TINY)
    found = find_dependence(rows * weights.unsqueeze(2), error)
    contradiction = apply(found.combinations, low.where(equal, 0.0) * weights).abs()
    return found.is_dependent & equal & (contradiction <= error * model.box.extent[members].unsqueeze(1))
