"""Problems with kinks, against closed forms and linear programs."""

import io
import math

import numpy as np
import pytest
import torch
from scipy.optimize import linprog
from torch import nn
from torch.nn.functional import l1_loss, mse_loss, softshrink
from torch.utils.checkpoint import checkpoint

from tests.common import HESSIANS, assert_near, rosenbrock, tensor, variable
from torchtr import TRNLP, Status, eq, le, minimize
from torchtr.algorithm.kinks import Rounds
from torchtr.sensitivity import tape

RANDOM = np.random.default_rng(0)
FEATURES, TARGETS = RANDOM.normal(size=(40, 4)), RANDOM.standard_t(3, 40)
POINTS = RANDOM.normal(size=(12, 6))


def shrinkage(x, point):
    """Its minimum is softshrink(point, 0.5)."""
    return (x - point).square().sum() + x.abs().sum()


def deviations(x):
    return (x.new_tensor(FEATURES) @ x - x.new_tensor(TARGETS)).abs()


def least_worst(count):
    """The least sum of the `count` largest deviations, by the dual linear program."""
    rows, costs = np.r_[FEATURES, -FEATURES].T, np.r_[TARGETS, -TARGETS]
    both = np.c_[np.eye(40), np.eye(40)]
    return -linprog(costs, both, np.ones(40), np.r_[rows, np.ones((1, 80))], [0, 0, 0, 0, count]).fun


def reflection(x):
    """Its eigenvalues are ±‖x‖."""
    return x[0] * tensor([[1, 0], [0, -1]]) + x[1] * tensor([[0, 1], [1, 0]])


def project_onto_diamond(points):
    ordered = points.abs().sort(descending=True).values
    threshold = (
        ((ordered.cumsum(-1) - 1) / torch.arange(1, 7, device=points.device))
        .amax(-1, keepdim=True)
        .clamp_min(0)
    )
    return points.sign() * (points.abs() - threshold).relu()


@pytest.mark.parametrize(
    ("count", "combine"),
    [
        (1, torch.max),
        (5, lambda sizes: sizes.topk(5).values.sum()),
        (8, lambda sizes: (sizes.sort().values[-8:] * 8).mean()),
        (40, torch.sum),
    ],
)
def test_the_worst_deviations(count, combine):
    result = minimize(lambda x: combine(deviations(x)), torch.zeros(4).double())
    assert result.status == Status.OPTIMAL
    assert_near(result.loss, least_worst(count), 1e-7)
    assert result.loss == combine(deviations(result.x))
    assert result.evaluations < 250


@pytest.mark.parametrize("hessian", HESSIANS)
def test_a_lasso_has_its_zeros(hessian):
    point = tensor(POINTS[0])
    result = minimize(shrinkage, torch.ones(6).double(), args=(point,), hessian=hessian)
    assert result.status == Status.OPTIMAL
    assert_near(result.x[point.abs() < 0.5], 0, 1e-8)
    assert_near(result.x, softshrink(point))


def test_single_precision():
    result = minimize(lambda x: deviations(x).sum(), torch.zeros(4))
    assert result.status == Status.OPTIMAL
    assert_near(result.loss / least_worst(40), 1, 1e-5)


def test_many_variables_turn_to_exact_hessians():
    point = torch.arange(500).double().sin()
    result = minimize(shrinkage, torch.ones(500).double(), args=(point,))
    assert result.status == Status.OPTIMAL
    assert_near(result.x, softshrink(point))


def test_a_group_of_a_norm_goes_to_zero():
    points = tensor([[3, 4], [0.3, -0.2]])
    result = minimize(lambda x: (x - points).square().sum() / 2 + (x * x).sum(1).sqrt().sum(), 0 * points)
    assert result.status == Status.OPTIMAL
    assert_near(result.x, [[2.4, 3.2], [0, 0]], 1e-7)


def test_a_kinked_row_has_its_multiplier():
    result = minimize(
        lambda x: (x - tensor([3, 0.5, -2.5])).square().sum(), [0.0] * 3, lambda x: le(x.norm(1), 1)
    )
    assert result.status == Status.OPTIMAL
    assert_near(result.x, [0.75, 0, -0.25])
    assert_near(result.multipliers, 4.5)
    assert result.violation == (result.x.norm(1) - 1).relu() <= 1e-7


def test_kinked_rows_that_contradict_each_other():
    result = minimize(
        lambda x: x.sum(), [3.0, -1], lambda x: [le(x.abs().sum(), 1), le((x - 2).abs().max(), 1)]
    )
    assert result.status == Status.INFEASIBLE
    assert result.violation == max(result.x.abs().sum() - 1, (result.x - 2).abs().max() - 1)


@pytest.mark.parametrize("ridge", [torch.abs, torch.relu, lambda x: -x.clamp(max=0), lambda x: x.max()])
def test_a_ridge_among_valleys_is_no_minimum(ridge):
    """The valleys rise so steeply that a probe in all the variables finds no descent."""
    result = minimize(lambda x: 10 * x[:5].abs().sum() + x[5:] @ x[5:] - ridge(x[5:]).flatten()[0], [0.0] * 7)
    assert result.status == Status.OPTIMAL
    assert_near(result.loss, -0.25)


def test_a_ridge_with_no_iteration_left_is_no_success():
    result = minimize(lambda x: 10 * x[:5].abs().sum() + x[5] ** 2 - x[5].abs(), [0.0] * 6, max_iter=0)
    assert result.status == Status.MAX_ITER


def test_a_valley_outweighs_a_ridge():
    result = minimize(lambda x: ((x - 0.2) ** 2 + 2 * x.abs() - x.abs()).sum(), [1.0, -1])
    assert result.status == Status.OPTIMAL
    assert_near(result.x, 0, 1e-7)


@pytest.mark.parametrize("branches", [False, True])
@pytest.mark.filterwarnings("ignore:torch.func.vmap cannot")
def test_a_batch_of_projections(branches):
    points = tensor(POINTS) * torch.linspace(0.1, 1, 12).double().unsqueeze(1)  # The first lie inside.

    def constraints(x, point):
        return le(x.norm(1) if branches and point[0] > 0 else x.abs().sum(), 1)

    result = minimize(
        lambda x, point: (x - point).square().sum(), 0 * points, constraints, args=points, batched=True
    )
    assert result.success.all()
    assert_near(result.x, project_onto_diamond(points))


def test_a_batch_with_all_three_sets(qp):
    """At zero the subgradients of the maximum and the 1-norm can balance either pull."""

    def loss(x, pull):
        return (x @ x - pull * x.sum()) / 2 + x.max() + x.norm() / 10 + x.abs().sum()

    result = minimize(loss, tensor([[1, -2], [3, 1]]), args=tensor([1, 2]), batched=True, qp=qp)
    assert result.success.all()
    assert_near(result.x, 0, 1e-7)


@pytest.mark.parametrize("size", [6, 12])
@pytest.mark.parametrize(
    "layout", [lambda x: x.abs(), lambda x: x.T.abs().T, lambda x: x.flatten().abs().view_as(x)]
)
def test_a_closure_may_hold_its_members_along_any_dimension(size, layout):
    points = tensor(POINTS[:size])
    x = torch.ones_like(points).requires_grad_()
    result = TRNLP([x], batched=True).solve(lambda: ((x - points).square() + layout(x)).sum(1))
    assert result.success.all()
    assert_near(x, softshrink(points))


@pytest.mark.parametrize("returns", [lambda loss: loss, lambda loss: loss.detach(), lambda loss: loss.item()])
def test_a_loop_over_step_sees_only_true_losses(returns):
    x = variable([0.0] * 4)
    optimizer = TRNLP([x])

    def closure():
        optimizer.zero_grad()
        (loss := deviations(x).sum()).backward()
        return returns(loss)

    for _ in range(400):
        before = deviations(x.detach()).sum()
        assert optimizer.step(closure) == before
        assert optimizer.result.loss == deviations(x.detach()).sum()
        if optimizer.done:
            break
    assert optimizer.result.status == Status.OPTIMAL
    assert_near(optimizer.result.loss / least_worst(40), 1, 1e-7)


@pytest.mark.parametrize("max_iter", range(14, 38, 5))
def test_an_early_end_and_a_callback_see_true_values(max_iter):
    seen = []

    def callback(result):
        seen.append(float(result.loss - deviations(result.x).max()))

    result = minimize(lambda x: deviations(x).max(), [0.0] * 4, max_iter=max_iter, callback=callback)
    assert result.status == Status.MAX_ITER
    assert result.iterations == max_iter
    assert result.loss == deviations(result.x).max()
    assert set(seen) == {0}


def test_weights_of_l1_loss_count_under_every_mode():
    weights, targets = tensor([1, 1, 5]), tensor([0, 1, 2])

    def loss(x):
        return l1_loss(x.expand(3), targets, weight=weights)

    x = variable([0.5])
    TRNLP([x]).solve(lambda: loss(x))
    assert_near(x, 2)
    assert_near(minimize(loss, torch.zeros(3, 1).double(), batched=True).x, 2)


@pytest.mark.parametrize("steps", [5, 25, 32])
def test_a_checkpoint_goes_on_exactly(steps):
    x, buffer = variable([0.0] * 4), io.BytesIO()
    first = TRNLP([x])
    for _ in range(steps):
        first.step(lambda: deviations(x).max())
    torch.save(first.state_dict(), buffer)
    y = x.detach().clone().requires_grad_()
    second = TRNLP([y])
    second.load_state_dict(torch.load(io.BytesIO(buffer.getvalue())))
    assert second.result.loss == deviations(y).max()
    results = first.solve(lambda: deviations(x).max()), second.solve(lambda: deviations(y).max())
    assert x.equal(y)
    assert results[0].iterations == results[1].iterations
    assert results[1].status == Status.OPTIMAL


def test_a_warm_start_keeps_the_subgradients():
    def loss(x, shift):
        return deviations(x + shift).sum() + x @ x

    cold = minimize(loss, [0.0] * 4, args=(0.0,))
    torch.save(cold, buffer := io.BytesIO())
    stored = torch.load(io.BytesIO(buffer.getvalue()))
    same, near = (minimize(loss, [0.0] * 4, args=(shift,), warm_start=stored) for shift in (0.0, 0.01))
    assert same.success and near.success
    assert same.iterations <= 1
    assert near.evaluations < cold.evaluations / 2
    assert_near(near.x, minimize(loss, [0.0] * 4, args=(0.01,)).x)


def test_an_optimizer_follows_its_data():
    x, point = variable([1.0] * 6), tensor(POINTS[0])
    optimizer = TRNLP([x])
    assert optimizer.solve(lambda: (x - 2).square().sum()).success  # It first meets a closure with no kink.
    for row in POINTS[:4]:
        point.copy_(tensor(row))
        assert optimizer.solve(lambda: shrinkage(x, point)).success
        assert_near(x, softshrink(point))


@pytest.mark.parametrize("call", range(18, 58, 5))
def test_a_run_goes_on_after_an_error(call):
    x, calls = variable([0.0] * 4), iter(range(10**6))
    optimizer = TRNLP([x], compile=False)

    def closure():
        if next(calls) == call:
            raise KeyboardInterrupt
        return deviations(x).max()

    with pytest.raises(KeyboardInterrupt):
        optimizer.solve(closure)
    assert optimizer.result.loss.isnan() or optimizer.result.loss == deviations(x).max()
    assert_near(optimizer.solve(closure).loss, least_worst(1), 1e-7)
    assert optimizer.result.success


@pytest.mark.parametrize(("dtype", "tolerance"), [(torch.float64, 1e-5), (torch.float32, 1e-3)])
def test_the_gradient_of_a_solution_on_a_kink(dtype, tolerance):
    points, seed = variable(POINTS, dtype), torch.arange(72).to(dtype).cos().view(12, 6)
    result = minimize(
        lambda x, point: (x - point).square().sum(),
        torch.zeros_like(points),
        lambda x, point: le(x.abs().sum(), 1),
        args=points,
        batched=True,
    )
    exact = project_onto_diamond(points)
    for found, right in ((result.x * seed, exact * seed), (result.loss, (exact - points).square())):
        gradients = (torch.autograd.grad(part.sum(), points, retain_graph=True)[0] for part in (found, right))
        assert_near(*gradients, tolerance)


def test_the_gradient_of_a_start_that_is_on_its_kink():
    point = variable([0.0, 0.0])
    minimize(shrinkage, [0.0, 0.0], args=(point,)).x.sum().backward()
    assert_near(point.grad, 0, 1e-5)


@pytest.mark.parametrize(("dtype", "weight"), [(torch.float64, 1e4), (torch.float32, 100)])
@pytest.mark.parametrize(
    "kink", [lambda x: (x[0] - x[1]).abs(), lambda x: x.max() - x.mean(), lambda x: x.diff().norm()]
)
def test_a_heavy_kink_leaves_the_gradient_along_it(dtype, weight, kink):
    point = variable([1, 2], dtype)
    result = minimize(lambda x: (x - point).square().sum() + weight * kink(x), torch.zeros(2, dtype=dtype))
    assert_near(torch.autograd.grad(result.x[0], point)[0], 0.5, 1e-4)


@pytest.mark.parametrize("start", [[1.0] * 6, [2, -0.3, 0.1, -1.5, 0.4, 0.9]])
def test_the_gradient_where_kinks_of_kinks_are_active(start):
    point, seed = variable([2, -0.3, 0.1, -1.5, 0.4, 0.9]), torch.arange(6).double().cos()
    result = minimize(lambda x: (x - point).abs().max(), start)
    assert_near(torch.autograd.grad(result.x @ seed, point)[0], seed)


def test_limited_memory_has_the_gradient_on_kinks_unless_they_are_too_many(monkeypatch):
    point = torch.arange(500).double().sin().requires_grad_()
    result = minimize(shrinkage, torch.ones(500).double(), args=(point,), hessian="lbfgs")
    assert_near(torch.autograd.grad(result.x.sum(), point, retain_graph=True)[0], point.abs() > 0.5)
    monkeypatch.setattr(tape, "MAX_KINKS", 100)
    with pytest.raises(RuntimeError, match="lies on 1.. kinks"):
        result.x.sum().backward(retain_graph=True)
    assert_near(torch.autograd.grad(result.loss, point)[0], 2 * (point - softshrink(point)).detach(), 1e-5)


@pytest.mark.parametrize("start", [0.0, 1.0])
def test_two_ridges_inside_a_valley(start):
    result = minimize(lambda x: x @ x + 1.5 * x.sum().abs() - x.abs().sum(), [start] * 2)
    assert result.success
    assert_near(result.loss, -0.5)


def test_a_guarded_ridge_is_no_minimum():
    result = minimize(lambda x: x @ x - (x.abs() + 1e-6).log().sum(), [0.0])
    assert_near(result.x.abs(), 0.5**0.5, 1e-5)


@pytest.mark.parametrize(
    "penalty",
    [
        lambda size: size.clamp(min=1e-8),
        lambda size: 0.3 * (size + 1e-3).log(),
        lambda size: (size + 1e-3).sqrt(),
    ],
)
def test_a_guard_leaves_the_kink_to_be_smoothed(penalty):
    result = minimize(
        lambda x: (x - tensor([3, 0.1, -0.2])).square().sum() + penalty(x.abs()).sum(), [1.0] * 3
    )
    assert result.success
    assert_near(result.x[1:], 0, 2e-8)


@pytest.mark.parametrize(("factor", "shift"), [(1e-6, 0), (1, 1e6)])
def test_kinks_far_smaller_than_the_variables(factor, shift):
    result = minimize(lambda x: factor * deviations((x - shift) / factor).sum(), [0.0] * 4)
    assert result.success
    assert_near(result.loss / factor / least_worst(40), 1)


def test_a_checkpointed_kink_is_left_sharp():
    result = minimize(
        lambda x: (x - 5) @ (x - 5) + checkpoint(torch.abs, x, use_reentrant=False).sum(), [1.0]
    )
    assert result.success
    assert_near(result.x, 4.5)


def test_weights_that_are_not_optimised_make_no_network():
    x, weights = variable([0.0] * 4), variable([[1.0] * 40])
    assert_near(
        TRNLP([x]).solve(lambda: (weights @ (tensor(FEATURES) @ x - tensor(TARGETS)).abs()).sum()).loss,
        least_worst(40),
    )


def test_a_solve_inside_a_kinked_loss_is_left_alone():
    def loss(x):
        inner = minimize(lambda y: (y - x).square().sum() + y.norm() ** 2, [1.0, 1.0]).x  # x / 2
        return (inner - tensor([2, 0.1])).square().sum() + 0.5 * x.abs().sum()

    result = minimize(loss, [1.0, 1.0])
    assert result.success
    assert_near(result.x, [3, 0], 1e-5)


@pytest.mark.parametrize(("traces", "calls"), [(False, 1), (None, 0)])
def test_harmless_kinks_cost_one_call_or_none_with_a_trace(monkeypatch, traces, calls):
    def solve():
        return minimize(
            lambda x: rosenbrock(x) + (x - 3).relu().sum(),
            [-1.2, 4],
            lambda x: le(x.norm(1), 9),
            compile=traces,
        )

    result = solve()
    monkeypatch.setattr(Rounds, "_applies", lambda *_: False)
    plain = solve()
    assert result.success and result.x.equal(plain.x)
    assert result.evaluations == plain.evaluations + calls


def test_a_relu_network_is_left_sharp(monkeypatch):
    def fit():
        with torch.random.fork_rng():
            torch.manual_seed(0)
            model = nn.Sequential(nn.Linear(4, 4), nn.ReLU(), nn.Linear(4, 1)).double()
        return TRNLP(model.parameters()).solve(
            lambda: mse_loss(model(tensor(FEATURES))[:, 0], tensor(TARGETS))
        )

    result = fit()
    monkeypatch.setattr(Rounds, "_applies", lambda *_: False)
    plain = fit()
    assert (result.loss, result.evaluations) == (plain.loss, plain.evaluations)
    assert result.status == Status.STALLED
    assert "activations" in result.message


def test_a_frozen_relu_network_is_smoothed():
    """Its one hidden layer computes |x₀ − 1| + |x₁ + 2|."""
    first, last = tensor([[1, 0], [-1, 0], [0, 1], [0, -1]]), tensor([[1, 1, 1, 1]])
    result = minimize(lambda x: last @ (first @ x + tensor([-1, 1, 2, -2])).relu() + 0.1 * x @ x, [5.0, 5])
    assert result.success
    assert_near(result.x, [1, -2])


def test_an_unseen_kink_is_named():
    result = minimize(lambda x: torch.where(x > 0.3, x - 0.3, 0.6 - 2 * x).sum(), [1.0, math.e])
    assert result.status == Status.STALLED
    assert "`where`" in result.message


def test_a_tie_of_eigenvalues_is_a_kink():
    result = minimize(
        lambda x: torch.linalg.eigvalsh(reflection(x))[1] + 0.1 * (x - 1).square().sum(), [1.0, math.e]
    )
    assert result.success
    assert_near(result.loss, 0.2)


def test_a_factor_can_stand_for_eigenvalues():
    def constraints(x):
        return eq(x["t"] * torch.eye(2) - reflection(x["a"]), x["L"] @ x["L"].T)

    start = {"a": [1.0, 2.0], "t": 3.0, "L": np.eye(2)}
    result = minimize(lambda x: x["t"] + 0.1 * (x["a"] - 1).square().sum(), start, constraints)
    assert result.success
    assert_near(result.loss, 0.2)
