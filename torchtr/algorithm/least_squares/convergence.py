"""When a fit has converged. In a long valley the gradient is small far from the solution."""

import torch
from torch import Tensor

from ...batch import dot, pick
from ...fusion import fused
from ..notation.model import Model
from ..safeguards.scaling import Scaling
from ..termination.optimality import X_ROUNDINGS, Tolerances
from ..termination.outcome import Residuals

SMALL_VARIABLE = 1e-2  # of its unit. A smaller one is resolved only as finely as one of this size.
SETTLED_GAIN = 100.0  # times the squared tolerance: about the gain below which a step counts as no progress


def is_step_negligible(
    residuals: Residuals,
    model: Model,
    step: Tensor,
    scaling: Scaling,
    tolerances: Tolerances,
    settled: Tensor,
) -> Tensor:
    """Tell whether the `step` is within the tolerance of x, or of its uncertainty (Bates and Watts, 1981)."""
    if (misfit := model.misfit) is None:
        return torch.ones_like(settled)
    terms = misfit.measure_terms(model.box.to_model(model.x))
    return _compare_step(
        model, step, (dot(misfit.residuals, misfit.residuals), dot(terms, terms)), tolerances, settled
    )


@fused
def _compare_step(
    model: Model, step: Tensor, sums: tuple[Tensor, Tensor], tolerances: Tolerances, settled: Tensor
) -> Tensor:
    (squares, terms), box = sums, model.box
    tolerance = pick(settled, tolerances.acceptable, tolerances.target)
    sizes = box.to_model(model.x).abs().maximum(SMALL_VARIABLE * box.magnitude)
    is_short = (step.abs() <= tolerance.unsqueeze(1) * sizes).all(1)
    share = pick(settled, SETTLED_GAIN * tolerances.acceptable**2, tolerances.target**2)
    gain = dot(step, model.hessian.times(step)).abs() / 2
    return is_short | (gain <= share * squares + (X_ROUNDINGS * tolerances.epsilon) ** 2 * terms)
