"""Step 3: the penalty function (2.1), the ratio (2.16)-(2.17) and the radius (2.20)."""

import math

import torch
from torch import Tensor

POOR_RATIO, GOOD_RATIO = 0.1, 0.9  # of (2.20)
EXPANSION, CONTRACTION = 2.0, 0.25  # of (2.20)


def compute_penalty_function(loss: Tensor, penalty: Tensor, violation: Tensor) -> Tensor:
    """Compute P = f + μ‖c₋‖ of (2.1)."""
    return torch.addcmul(loss, penalty, violation)


def measure_ratio(before: Tensor, after: Tensor, predicted: Tensor) -> tuple[Tensor, Tensor]:
    """Measure Ared of (2.16) and r of (2.17), from P at x and x + s. Both are −∞ if P is not finite."""
    actual = (before - after).nan_to_num_(-math.inf, -math.inf, -math.inf)
    return actual, actual / predicted


def update_radius(radius: Tensor, ratio: Tensor, length: Tensor) -> Tensor:
    """Choose Δₖ₊₁ by (2.20), after a step of this length."""
    kept = torch.where(ratio >= GOOD_RATIO, torch.maximum(radius, EXPANSION * length), radius)
    shrunk = torch.minimum(CONTRACTION * radius, length / 2)
    return torch.where(ratio >= POOR_RATIO, kept, shrunk)
