"""Kinks in a trace: envelopes as its data, and solutions that are clear of them."""

import pytest
import torch
from torch.nn.functional import softshrink

import torchtr.prepared
from tests.common import assert_near, tensor
from torchtr import TRNLP, eq, minimize, prepare
from torchtr.problem.derivatives import Differentiator

POINTS = torch.randn(5, 6, dtype=torch.float64, generator=torch.Generator().manual_seed(0))


def lasso(x, point):
    return (x - point).square().sum() / 2 + 0.7 * x.abs().sum()


def groups(x, point):
    return (x - point).square().sum() / 2 + 1.2 * x.view(3, 2).norm(dim=1).sum()


def shrink_groups(point):
    pairs = point.unflatten(-1, (3, 2))
    return (pairs * (1 - 1.2 / pairs.norm(dim=-1, keepdim=True)).relu()).flatten(-2)


@pytest.mark.parametrize(
    ("loss", "exact"), [(lasso, lambda point: softshrink(point, 0.7)), (groups, shrink_groups)]
)
@pytest.mark.parametrize("point", [POINTS[0] * torch.arange(6) / 3, POINTS], ids=["one", "batch"])
def test_envelopes_are_traced(loss, exact, point):
    result = minimize(loss, 1 + 0 * point, args=(point,), batched=point.dim() == 2)
    assert (result.plan.kinks.name, result.plan.evaluator.name) == ("smoothed", "trace")
    assert_near(result.x, exact(point), 1e-6)


def test_a_closure_of_a_batch_takes_no_hessian_from_autograd(monkeypatch):
    monkeypatch.setattr(Differentiator, "__call__", lambda *_: pytest.fail("autograd was asked"))
    x = torch.ones_like(POINTS, requires_grad=True)
    result = TRNLP([x], batched=True).solve(lambda: ((x - POINTS).square() / 2 + 0.7 * x.abs()).sum(1))
    assert result.success.all() and result.plan.kinks.name == "smoothed"
    assert_near(x.detach(), softshrink(POINTS, 0.7), 1e-6)


def test_the_envelope_of_a_largest_entry_is_left_to_autograd():
    result = minimize(lambda x: x.max() + x @ x, POINTS[0], lambda x: eq(x.sum(), 3))
    assert result.success and "largest entry" in result.plan.evaluator.reason
    assert_near(result.x, [0.5] * 6, 1e-6)


def test_a_prepared_solver_leaves_its_program_only_on_a_kink(monkeypatch):
    detours, usual = [], torchtr.prepared.solve_functions
    monkeypatch.setattr(
        torchtr.prepared, "solve_functions", lambda *given: detours.append(1) or usual(*given)
    )
    near, far = tensor([0.1, 2.0]), tensor([3.0, 2.0])
    solve = prepare(lasso, far, args=(far,))
    assert_near(solve(far).x, [2.3, 1.3])
    assert not detours
    held = solve(far, args=(near,))
    assert_near(held.x, [0, 1.3], 1e-6)
    clear = solve(far, warm_start=held)
    assert len(detours) == 2
    assert_near(solve(far, args=(2 * far,), warm_start=clear).x, [5.3, 3.3])
    assert len(detours) == 2


def test_a_limit_that_is_zero_is_no_kink(monkeypatch):
    solve = prepare(lambda x: (x[2] + 3).abs() + x @ x, [1.0] * 3, lambda x: eq(x[1], x[0].sin()))
    monkeypatch.setattr(
        torchtr.prepared, "solve_functions", lambda *_: pytest.fail("it has left the program")
    )
    assert_near(solve([1.0] * 3).x, [0, 0, -0.5])


def test_a_ridge_is_still_crossed_in_one_launch():
    assert_near(prepare(lambda x: x @ x - x.abs().sum(), [0.0])([0.0]).x.abs(), [0.5], 1e-6)


def test_least_fuel_in_a_flat_valley():
    """The arcs of full torque must move a long way, at hardly any gain for each step."""

    def problem(x):
        angle, speed, step = x["angle"], x["speed"], 0.1
        ends = torch.stack([angle[0], speed[0], angle[-1] - torch.pi, speed[-1]])
        push = step * (x["u"] - angle[:-1].sin())
        return x["u"].abs().mean(), [eq(angle.diff(), step * speed[:-1]), eq(speed.diff(), push), eq(ends, 0)]

    start = {"angle": [0.0] * 101, "speed": [0.0] * 101, "u": [0.0] * 100}
    assert minimize(problem, start, lower={"u": -1}, upper={"u": 1}, max_iter=400).success
