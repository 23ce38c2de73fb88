"""Directions that serve as random ones, without drawing a random number."""

import torch
from torch import Tensor

# Phases far from any simple fraction of π, so that neither the entries nor the attempts repeat.
ENTRY_PHASE, ATTEMPT_PHASE = 1.7, 2.4
MIN_ENTRY = 0.25  # Every variable must move.


def perturbation_direction(x: Tensor, attempt: Tensor | int = 0) -> Tensor:
    """A direction with no symmetry, and no entry above 1."""
    places = torch.arange(1, x.shape[1] + 1, dtype=x.dtype, device=x.device)
    attempt = attempt.unsqueeze(1) if isinstance(attempt, Tensor) else attempt
    wave = torch.sin(places * places * ENTRY_PHASE + attempt * ATTEMPT_PHASE)
    return ((1 - MIN_ENTRY) * wave + MIN_ENTRY * wave.sign()).expand_as(x)
