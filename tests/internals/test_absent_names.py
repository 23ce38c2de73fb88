"""Without one of torch's private names, a solve takes a slower way that is right, and its plan says so."""

import pytest
import torch
from torch.utils.checkpoint import checkpoint

from tests.common import assert_near
from torchtr import TRNLP, le, minimize
from torchtr.internals.torch_names import identify_checkpoint


@pytest.mark.parametrize(
    ("name", "evaluator"),
    [("_storage_address", "autograd"), ("_has_storage", "autograd"), ("_DisableAutocast", "trace")],
)
def test_a_smooth_problem_is_still_solved(name, evaluator, monkeypatch):
    monkeypatch.delattr(torch._C, name)
    x = torch.zeros(2, dtype=torch.float64, requires_grad=True)
    with torch.autocast("cpu"):
        result = TRNLP([x]).solve(lambda: ((x - 2).square().sum(), le(x @ x, 2)))
    assert result.success and result.plan.evaluator.name == evaluator and name in result.plan.evaluator.reason
    assert_near(x.detach(), [1, 1], 1e-7)


@pytest.mark.parametrize("name", ["_unwrap_batched", "_add_batch_dim", "maybe_current_level"])
def test_kinks_are_left_sharp(name, monkeypatch):
    monkeypatch.delattr(torch._C._functorch, name)
    result = minimize(lambda x: (x - 2).square().sum() + x.abs().sum(), [1.0, 3.0])
    assert result.success and result.plan.kinks.name == "ignored" and name in result.plan.kinks.reason
    assert_near(result.x, [1.5, 1.5], 1e-7)


def test_a_checkpoint_is_found_by_its_frames(monkeypatch):
    def identify():
        with monkeypatch.context() as patch:  # Where torch has the name, its checkpoint needs it.
            patch.delattr(torch._C._autograd, "_top_saved_tensors_default_hooks", raising=False)
            return identify_checkpoint()

    inside = []
    checkpoint(lambda x: (inside.append(identify()), x)[1], torch.ones(1), use_reentrant=False)
    assert inside[0] != identify() == identify()
