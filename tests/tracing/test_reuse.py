"""Traces that outlive a call, through both doors, and never with stale data."""

import warnings

import pytest
import torch

from tests.common import assert_near, tensor
from torchtr import TRNLP, eq, le, minimize
from torchtr.planning.evaluator import MIN_TRUSTED_MEMBERS
from torchtr.tracing.trace import find_trace


def normal(*shape, seed=0, dtype=torch.float64):
    return torch.randn(*shape, generator=torch.Generator().manual_seed(seed), dtype=dtype)


def centred(target):
    return target - target.mean(-1, keepdim=True)


@pytest.fixture(autouse=True)
def everything_is_traced():
    with warnings.catch_warnings(action="error"):
        yield


@pytest.mark.parametrize("compile", [None, True])
def test_new_args_captured_tensors_and_numbers_share_one_trace(compile):
    captured = torch.ones(3, dtype=torch.float64)

    def solve(target, factor, total):
        def loss(x, target):
            return (x * factor - captured * target).square().sum()

        return minimize(loss, 0 * target, lambda x, _: eq(x.sum(), total), args=target, compile=compile).x

    solve(normal(3), 1.5, 0.5)
    misses, target = find_trace.cache_info().misses, normal(3, seed=1)
    assert_near(solve(target, 2.0, 3.0), centred(target) / 2 + 1)
    captured *= 3
    assert_near(solve(target, 2.0, 0.0), 1.5 * centred(target))
    captured.numpy()[:] = -1  # which no version counter sees
    assert_near(solve(target, 0.5, 0.0), -2 * centred(target))
    assert find_trace.cache_info().misses == misses


def test_a_change_of_structure_is_another_trace():
    def solve(power, places):
        return minimize(lambda x: ((x[places] - tensor([1, 2])) ** power).sum(), tensor([3, 3]), compile=True)

    assert_near(solve(2, torch.tensor([0, 1])).x, [1, 2])
    assert_near(solve(2, torch.tensor([1, 0])).x, [2, 1])
    assert_near(solve(4, torch.tensor([1, 0])).loss, 0)


def test_a_tensor_that_changes_within_the_call_is_read_each_time():
    def loss(x):
        weights = torch.ones(2, dtype=torch.float64)
        first = x + weights
        weights += 2
        return first.square().sum() + (x - weights).square().sum()

    assert_near(minimize(loss, tensor([0, 5]), compile=True).x, [1, 1])


@pytest.mark.parametrize("compile", [None, True])
def test_a_callback_may_change_what_is_captured(compile):
    target = tensor([1.0, 2])

    def callback(result):
        target.fill_(0.5)

    assert_near(
        minimize(lambda x: (x - target).cosh().sum(), tensor([5, 5]), callback=callback, compile=compile).x,
        0.5,
    )


def test_a_small_problem_that_changes_in_mid_solve_goes_back_to_autograd():
    calls = []

    def loss(x):
        calls.append(None)
        return (x - (1.0 if len(calls) < 4 else 2.0)).cosh().sum()

    result = minimize(loss, tensor([6.0]))
    assert result.success
    assert_near(result.x, 2)


LOSSES = {
    "rows": lambda x, data: (x - data).square().sum(1),
    "mapped": lambda x, data: torch.vmap(lambda a, b: (a - b) @ (a - b))(x, data),
    "transposed": lambda x, data: (x.T - data.T).square().sum(0),
    "flattened": lambda x, data: (x.flatten() - data.flatten()).square().view(len(x), -1).sum(1),
    "columns": lambda x, data: sum((a - b) ** 2 for a, b in zip(x.unbind(1), data.unbind(1), strict=True)),
    "matrices": lambda x, data: (
        (torch.eye(3).to(x).expand(len(x), 3, 3) @ (x - data)[..., None]).square().sum((1, 2))
    ),
    "inverse of the data": lambda x, data: (x - data.diag_embed().inverse().sum(2) ** -1).square().sum(1),
}


def filled(x, data):
    residuals = torch.zeros(3, len(x), dtype=x.dtype)
    last = residuals[2]
    for column in range(3):
        residuals[column] = x[:, column] - data[:, column]
    return residuals[:2].square().sum(0) + last**2


@pytest.mark.parametrize("loss", [*LOSSES.values(), filled], ids=[*LOSSES, "filled"])
@pytest.mark.parametrize("dtype", [torch.float64, torch.float32])
def test_a_closure_on_the_whole_batch_is_traced(loss, dtype):
    data, calls = normal(MIN_TRUSTED_MEMBERS + 1, 3, dtype=dtype), []
    x = torch.ones_like(data, requires_grad=True)

    def closure():
        calls.append(None)
        return loss(x, data)

    optimizer = TRNLP([x], lambda: eq(x.sum(1)), batched=True, compile=True)
    for _ in range(2):
        calls.clear()
        assert optimizer.solve(closure).success.all()
        assert len(calls) <= 4
        assert_near(x, centred(data).double(), 1e-5)
        data[::2] *= -2


def test_data_that_changes_the_gradient_alone_is_noticed_between_steps():
    slopes = torch.zeros(MIN_TRUSTED_MEMBERS, dtype=torch.float64)
    x = torch.zeros_like(slopes, requires_grad=True)
    optimizer = TRNLP([x], batched=True, minibatch=False)
    for _ in range(2):
        for _ in range(6):
            optimizer.step(lambda: x * x - slopes * x)
        assert optimizer.done
        assert_near(x, slopes / 2)
        slopes[3] = 1


def test_members_that_depend_on_each_other_are_not_traced():
    x = normal(MIN_TRUSTED_MEMBERS, 2).requires_grad_()
    with pytest.warns(UserWarning, match="another's"):
        TRNLP([x], batched=True, compile=True).step(lambda: (x - 0 * x.mean(0)).square().sum(1))


def test_a_closure_that_calls_backward_is_traced():
    x = torch.zeros(3, dtype=torch.float64, requires_grad=True)

    def closure():
        loss = (x - 2).square().sum()
        loss.backward()
        return loss

    assert TRNLP([x], lambda: le(x @ x, 3), compile=True).solve(closure).success
    assert_near(x, 1)


def test_float32_is_traced_and_holds_in_float32():
    points = 3 * normal(MIN_TRUSTED_MEMBERS, 3, dtype=torch.float32)
    result = minimize(
        lambda x, point: (x - point).square().sum(),
        0 * points,
        lambda x, _: le(x @ x, 1),
        args=points,
        batched=True,
        compile=True,
    )
    assert result.success.all() and result.x.dtype == torch.float32
    assert_near(result.x, (points / points.norm(dim=1, keepdim=True).clamp_min(1)).double(), 1e-4)


@pytest.mark.parametrize("lasts", [True, False])
def test_an_error_beside_the_start_ends_the_tracing_unless_it_is_a_passing_one(lasts):
    x, faults = torch.zeros(MIN_TRUSTED_MEMBERS, 2, dtype=torch.float64, requires_grad=True), []

    unseen = x.detach().numpy()  # A branch on a tensor would end the tracing before that.

    def closure():
        if abs(unseen[:, 1]).max() > 1e-3 and (lasts or not faults):
            faults.append(KeyError("the second variable has moved"))
            raise faults[0]
        return (x[:, 0] - 1).square() + x[:, 1].square()

    optimizer = TRNLP([x], batched=True)
    if lasts:
        assert optimizer.solve(closure).success.all()
        assert_near(x[:, 0], 1.0)
    else:
        with pytest.raises(KeyError, match="has moved"):
            optimizer.solve(closure)
