"""Limited memory for networks, whose curvatures differ too widely for ten pairs and one γ."""

from collections.abc import Sequence
from functools import partial

import torch
from torch import Tensor

from ...batch import TINY
from ..hessian.limited_memory import Memory

FORGETTING = 0.8  # Each pair counts this much less for γ than the next.
SCALE_FACTOR = 4.5  # With less, many steps are cut. With twice as much, the loss falls half as fast.
MAX_SPREAD = 30.0  # No tensor's γ is further from the common one than this factor.


def make_long_memory(pairs: int, widths: Sequence[int]) -> Memory:
    """Make the limited memory for variables that lie in tensors of these sizes."""
    return Memory(pairs, partial(_choose_diagonal, list(widths)), is_written_out=False, damps_by_slope=True)


def _choose_diagonal(widths: list[int], pairs: Tensor, curvatures: Tensor) -> Tensor:
    """Choose B₀: a common γ, times the root of each tensor's own ‖y‖/‖s‖ beside that of all.

    The pairs hold the large curvatures, and γ is for the rest. So it is a multiple of the geometric mean of
    ‖y‖/‖s‖ and sᵀy/‖s‖², which falls the further below Nocedal and Wright's (7.20) the more y and s differ.
    """
    norms = torch.stack([torch.linalg.vector_norm(part, dim=2) for part in pairs.split(widths, 2)], 2)
    steps, changes = norms.square_().chunk(2, 1)
    squares = changes.sum(2)
    weights = (curvatures > 0) * FORGETTING ** torch.arange(squares.shape[1]).to(squares).flip(0)
    change, curvature = (
        (torch.xlogy(weights, sizes).sum(1) / weights.sum(1)).exp() for sizes in (squares.sqrt(), curvatures)
    )
    gamma = torch.minimum(SCALE_FACTOR * (change * curvature).sqrt(), change.square() / curvature)
    shares = (changes / squares.clamp_min(TINY).unsqueeze(2)).sum(1)
    spread = ((shares + TINY) / (steps.sum(1) + TINY)).pow(0.25).clamp(1 / MAX_SPREAD, MAX_SPREAD)
    parts = (gamma.unsqueeze(1) * spread).split(1, 1)
    return torch.cat([part.expand(-1, width) for part, width in zip(parts, widths, strict=True)], 1)
