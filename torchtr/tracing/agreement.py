"""Whether a trace gives what autograd gives, for each member. The two routes round differently."""

from typing import NamedTuple

import torch
from torch import Tensor

from ..batch import largest
from ..compiler import fused
from ..linalg import times
from ..problem.derivatives import Derivatives, WeightedDerivatives
from ..problem.values import Values


class Tolerance(NamedTuple):
    share: float  # of a member's largest entry,
    least: float  # or of this one


DOUBLE_AGREEMENT, SINGLE_AGREEMENT = Tolerance(1e-9, 1e-3), Tolerance(1e-3, 0.1)


@fused
def agree_in_values(
    wanted: Values, found: Values, x: Tensor, derivatives: Derivatives | None, tolerance: Tolerance
) -> Tensor:
    """Mark the members whose values are what autograd's call gave.

    A value near zero is a difference of terms as large as its gradient times the variables.
    """
    left, right = (torch.cat([loss.unsqueeze(1), low, high], 1) for loss, low, high, _ in (wanted, found))
    scale = largest(left.nan_to_num(0, 0, 0))
    if derivatives is not None:
        slope = largest(derivatives.gradient).maximum(
            largest(derivatives.jacobian.find_row_maxima(torch.ones_like(x)))
        )
        scale = scale.fmax(slope * largest(x))
    return (_is_close(left, right, scale, tolerance) | ~(left.isfinite() | right.isfinite())).all(1)


def agree_in_derivatives(
    sample: WeightedDerivatives, found: Derivatives, weights: Tensor, direction: Tensor, tolerance: Tolerance
) -> Tensor:
    """Mark the members whose derivatives are autograd's.

    `sample` is what `Differentiator.sample` gave for these `weights` and this `direction`.
    """
    left = sample.gradient
    right = weights[:, :1] * found.gradient + found.jacobian.transposed_times(weights[:, 1:])
    if sample.curvature is not None and found.hessian is not None:
        left = torch.cat([left, sample.curvature], 1)
        right = torch.cat([right, times(found.hessian, direction)], 1)
    # Autograd also gives NaN where it multiplies infinity by a zero that the graph lacks.
    return (_is_close(left, right, largest(right), tolerance) | ~left.isfinite()).all(1)


def _is_close(left: Tensor, right: Tensor, scale: Tensor, tolerance: Tolerance) -> Tensor:
    return (left - right).abs() <= tolerance.share * scale.clamp_min(tolerance.least).unsqueeze(1)
