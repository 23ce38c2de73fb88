"""Loops of warm starts through `minimize`, which prepare themselves and must never give a stale answer."""

import pickle

import pytest
import torch

import torchtr.chains
from tests.common import assert_near, tensor
from torchtr import Status, eq, minimize


@pytest.fixture
def detours(monkeypatch):
    """The calls that have taken the usual way, and not one launch."""
    calls, solve = [], torchtr.chains.solve_functions
    monkeypatch.setattr(torchtr.chains, "solve_functions", lambda *given: calls.append(None) or solve(*given))
    return calls


def project(point, earlier, total=0.0, **options):
    """With new functions each time."""
    return minimize(
        lambda x, point: (x - point).cosh().sum(),
        [0.0] * len(point),
        lambda x, point: eq(x.sum(), total),
        args=(point,),
        warm_start=earlier,
        **options,
    )


def run_loop(count=20):
    result = None
    for turn in range(count):
        result = project(point := tensor([turn / 10, 1, -2]), result and result.shift(0))
        assert_near(result.x, point - point.mean())
    return result


def test_a_long_loop_takes_one_launch(detours):
    result = run_loop()
    assert len(detours) == 16
    assert_near(pickle.loads(pickle.dumps(result)).x, result.x)


def test_other_functions_bounds_and_options_are_heeded(detours):
    earlier, point = run_loop(), tensor([1.0, 0, -1])
    assert_near(project(point, earlier, total=3.0).x, [2, 1, 0])
    assert project(5 * point, earlier, max_iter=1).status == Status.MAX_ITER
    assert len(detours) == 18
    assert_near(project(point, earlier, upper=tensor([0.5, 9, 9])).x, [0.5, 0.25, -0.75])
    assert len(detours) == 18
    (gradient,) = torch.autograd.grad(project(point.requires_grad_(), earlier).x[0], point)
    assert_near(gradient, [2 / 3, -1 / 3, -1 / 3])
    with pytest.raises(ValueError, match="warm_start"):
        project(tensor([1.0, 2]), earlier)


def test_functions_with_side_effects_are_never_prepared(detours):
    calls, result = [], None
    for _ in range(20):
        result = minimize(lambda x: calls.append(None) or (x - 1).cosh().sum(), [0.0], warm_start=result)
    assert len(detours) == 20


def test_a_captured_number_that_keeps_changing_is_tried_ever_more_seldom(monkeypatch):
    made, make, result = [], torchtr.chains.Preparation, None
    monkeypatch.setattr(torchtr.chains, "Preparation", lambda *given: made.append(None) or make(*given))
    for turn in range(40):
        result = project(tensor([1.0, -1]), result, total=2.0 * turn)
        assert_near(result.x, [turn + 1, turn - 1])
    assert len(made) == 2
