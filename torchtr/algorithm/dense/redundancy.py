"""Finds rows that depend on the others. The paper assumes that their gradients are independent.

The QP solvers cope with dependence to float64's precision. In float32 a redundant equality contradicts the
others by its rounding, and meeting that contradiction would take a wild step with huge multipliers.
"""

import torch
from torch import Tensor

from ...batch import TINY
from ...compiler import fused, if_any
from ...linalg.factorisations import find_dependence
from ...problem.variables import is_double
from ..notation.model import Model

ROW_ROUNDINGS = 30  # What a row's value or gradient may be off by, in units of the dtype's precision.


def drop_redundant_rows(model: Model) -> Model:
    """Lift the limits of the equalities that the others imply, as far as float32 can tell."""
    if is_double(model.epsilon) or model.low.shape[1] < 2:
        return model
    equal = model.low == model.high
    low, high = if_any(equal.sum(1) > 1, _lift_limits, (model, equal), (model.low, model.high))
    return model._replace(low=low, high=high)


@fused
def _lift_limits(model: Model, equal: Tensor) -> tuple[Tensor, Tensor]:
    rows, error = model.jacobian.to_dense(), ROW_ROUNDINGS * model.epsilon
    weights = equal / torch.linalg.vector_norm(rows, dim=2).clamp_min(TINY)
    found = find_dependence(rows * weights.unsqueeze(2), model.low.where(equal, 0.0) * weights, equal, error)
    redundant = found.is_dependent & (found.contradiction <= error * model.box.extent.unsqueeze(1))
    return model.low.masked_fill(redundant, -torch.inf), model.high.masked_fill(redundant, torch.inf)
