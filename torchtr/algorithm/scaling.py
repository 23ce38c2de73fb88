"""Δ₀, μ₀ and the scales, taken from the derivatives so that the user's units do not matter.

The paper fixes the first two and scales nothing.
"""

from __future__ import annotations

import math

import torch
from torch import Tensor

from ..batch import largest
from .settings import DENSE_VARIABLES, Settings
from .state import State

# A row's scale follows its gradient once the two differ by this factor.
DRIFT = 10.0
TINY = 1e-4


def rescaled(state: State, gradient: Tensor, lengths: Tensor, extent: Tensor, settings: Settings) -> State:
    """`lengths` are those of the rows' gradients, and `extent` is max(1, ‖x‖∞)."""
    values = state.values
    gap = torch.minimum(values.low.abs(), values.high.abs()).nan_to_num_(0.0, 0.0) / extent.unsqueeze(1)
    loss = values.loss.abs().nan_to_num_(0.0, 0.0)
    if math.isnan((state.radius + state.penalty + state.loss_scale).sum()):
        state = _filled_in(state, gradient, lengths.where(lengths > 0, gap), loss, extent, settings)
    state, scale = state._replace(loss_scale=torch.maximum(state.loss_scale, loss)), state.row_scale
    # A gradient that vanishes must not magnify its row, whose curvature would then outweigh all else.
    size = torch.maximum(lengths, gap).clamp_min_(1.0)
    drifted = (lengths > DRIFT * scale) | (DRIFT * size < scale)
    if settings.paper or not bool(drifted.any()):
        return state
    return state._replace(
        row_scale=torch.where(drifted, torch.where(lengths > scale, lengths, size), scale),
        # The penalty function has changed, so its earlier values no longer compare.
        recent=state.recent.masked_fill(drifted.any(1).view(-1, 1, 1), math.nan),
    )


def region_shape(state: State, magnitude: Tensor, extent: Tensor, settings: Settings) -> Tensor:
    """The trust region's sides, as shares of Δ: in proportion to max(1, |x|).

    A variable that began tiny, and whose whole effect on the loss lies within a tiny range, gets that range.
    """
    if settings.paper:
        return torch.ones_like(magnitude)
    if settings.hessian != "lbfgs":
        reach = torch.fmax(state.loss_scale.unsqueeze(1) / state.first_slopes, state.x.abs())
        magnitude = reach.where((reach < TINY) & (state.first_slopes > 0), magnitude)
    return magnitude / extent.unsqueeze(1)


def _filled_in(
    state: State, gradient: Tensor, rows: Tensor, loss: Tensor, extent: Tensor, settings: Settings
) -> State:
    """Give a first value to whatever is NaN."""
    # The corners of a box lie √n further out than its sides, far beyond a large model's weights.
    n = gradient.shape[1]
    share = math.sqrt(20 / n) if n > DENSE_VARIABLES else 0.7
    steepest = torch.linalg.vector_norm(gradient, dim=1)
    first: dict[str, Tensor | float] = {
        "radius": settings.radius or share * extent,
        "penalty": settings.penalty or steepest.where(steepest > 0, loss.where(loss > 0, 1.0)),
        "row_scale": 1.0 if settings.paper else rows.where(rows > 0, 1.0),
        "loss_scale": largest(gradient * state.x.abs().clamp_max(1.0).masked_fill_(state.x == 0, 1.0)),
        "slope_scale": loss / extent,
        "first_slopes": gradient.abs() * (state.x != 0),
    }
    return state._replace(
        **{
            name: getattr(state, name).where(~getattr(state, name).isnan(), value)
            for name, value in first.items()
        }
    )
