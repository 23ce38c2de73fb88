"""On a limit, a trace has the slopes of this release of torch, whichever those are."""

import itertools

import pytest
import torch
from torch.nn import functional

from torchtr import minimize

CLAMPS = {
    "numbers": lambda a, least, most: (
        a.clamp(0, 1) + a.clamp(min=1) * 3 + a.clamp(max=0) * 5 + a.clamp(1, 1) * 7
    ),
    "one side": lambda a, least, most: (
        a.clamp_min(0) + a.clamp_max(1) * 3 + a.clamp_min(least) * 5 + a.clamp_max(most) * 7
    ),
    "tensors": lambda a, least, most: a.clamp(least, most) + a.clamp(min=least) * 3 + a.clamp(max=most) * 5,
    "activations": lambda a, least, most: (
        functional.hardtanh(a, 0, 1) + a.relu() * 3 + functional.leaky_relu(a) * 5
    ),
    "ties": lambda a, least, most: a.maximum(least) + a.minimum(most) * 3,
}


@pytest.mark.parametrize("name", CLAMPS)
@pytest.mark.filterwarnings("error")
def test_a_start_on_a_limit_keeps_its_trace(name):
    start = torch.tensor(list(itertools.product([0.0, 1.0, 2.0], repeat=3)), dtype=torch.float64).T
    result = minimize(lambda x: CLAMPS[name](*x).sum() + x.square().sum(), start, compile=True, max_iter=0)
    assert result.plan.evaluator.name == "trace", result.plan
