"""Which closures count as minibatches."""

import math

import pytest
import torch

from tests.common import assert_near, tensor, variable
from tests.stochastic.tasks import CAP, FEATURES, SIZE, TARGETS, WIDTH, Fit, batches, optimum
from torchtr import TRNLP, Status, eq, le, minimize


@pytest.mark.parametrize("dtype", [torch.float32, torch.float64])
def test_sums_in_another_order_are_no_minibatch(dtype):
    fit, orders = Fit(dtype=dtype), iter(batches(500, size=SIZE))
    for _ in range(30):
        fit.optimizer.step(lambda: fit(next(orders)))
        assert not fit.optimizer.result.estimated
    assert fit.optimizer.result.success
    assert_near(fit.weights, optimum()[0], 1e-4)


@pytest.mark.parametrize("path", [lambda time: 0.1 * time, lambda time: math.sin(0.1 * time)])
def test_a_moving_target_is_followed(path):
    x = variable([0.0, 0])
    optimizer = TRNLP([x], lambda: eq(x[0], x[1]))
    for time in range(90):
        optimizer.step(lambda time=time: (x - tensor([path(time), 0])).square().sum())
        assert_near(x, path(time) / 2)


def test_the_option_turns_detection_off():
    fit = Fit(minibatch=False).train(batches(20))
    assert not fit.optimizer.result.estimated
    assert fit.calls >= 40


def test_the_steps_before_detection_leave_no_trace():
    fit = Fit()
    for cases in batches(10):
        if fit.train([cases]).optimizer.result.estimated:
            break
    assert fit.optimizer.result.iterations <= 6
    assert_near(fit.weights, 0.1, 1e-3)


def test_a_closure_that_stops_changing_is_solved():
    fit = Fit().train(batches(70)).train([slice(None)] * 45)
    assert fit.optimizer.done
    assert_near(fit.weights, optimum()[0])
    assert fit.train(batches(10)).optimizer.result.estimated


def test_all_the_data_in_another_order_is_no_minibatch():
    random = torch.Generator().manual_seed(0)
    features, targets = torch.randn(500, 4, generator=random), torch.randn(500, generator=random)
    optimizer = TRNLP([x := torch.zeros(4, requires_grad=True)])
    for step in range(72):
        cases = torch.randperm(500, generator=random)[: 50 if step < 40 else 500]
        optimizer.step(lambda at=cases: ((features[at] @ x - targets[at]).square().mean(), le(x @ x, 0.003)))
    assert not optimizer.result.estimated


def test_solve_on_a_closure_that_draws_its_own_batches():
    fit = Fit()
    with torch.random.fork_rng():
        torch.manual_seed(0)
        result = fit.optimizer.solve(lambda: fit(torch.randint(SIZE, (256,))), max_iter=400)
    assert (result.status, result.iterations, result.estimated) == (Status.MAX_ITER, 400, True)
    assert "changes from call to call" in result.message
    assert_near(fit.weights, optimum()[0], 0.05)


@pytest.mark.parametrize("changing", [False, True])
def test_a_large_model_looks_before_it_builds_a_trust_region(changing):
    x, calls = torch.zeros(200_001, requires_grad=True), []
    optimizer = TRNLP([x])
    for step in range(4):
        optimizer.step(
            lambda step=step: calls.append(step) or (x - 1 - changing * (-1) ** step / 2).square().mean()
        )
    assert optimizer.result.estimated == changing
    assert (calls == [0, 1, 2, 3]) == changing
    assert x.min() > 0


@pytest.mark.parametrize("minibatch", [None, True])
@pytest.mark.parametrize(
    "rows",
    [
        lambda errors: errors,
        lambda errors: errors.square(),
        lambda errors: torch.cat([errors, -errors]),
        lambda errors: torch.stack([errors, 9 - errors], 1),
        lambda errors: errors[errors > 0],
    ],
)
def test_a_row_for_each_sample_is_refused_with_the_mend(minibatch, rows):
    model = torch.nn.Linear(WIDTH, 1).double()
    torch.nn.init.constant_(model.weight, 0.1), torch.nn.init.zeros_(model.bias)
    optimizer = TRNLP(model.parameters(), minibatch=minibatch)

    def closure(cases):
        errors = model(FEATURES[cases])[:, 0] - TARGETS[cases]
        return errors.square().mean(), {"errors": le(rows(errors), 20)}

    with pytest.raises(ValueError, match=r'"errors".*relu\(t - limit\).mean\(\)'):
        for cases in batches(12, size=32):
            optimizer.step(lambda cases=cases: closure(cases))


def test_the_mend_keeps_the_samples_within_their_limit():
    weights = variable([0.1] * WIDTH)
    optimizer = TRNLP([weights])

    def closure(cases):
        predictions = FEATURES[cases] @ weights
        return (predictions - TARGETS[cases]).square().mean(), le(torch.relu(predictions - 2).mean(), 1e-3)

    for cases in batches(600):
        optimizer.step(lambda cases=cases: closure(cases))
    trained = closure(slice(None))
    assert trained[1].value < 2e-3
    assert trained[0] < 1.15 * optimizer.solve(lambda: closure(slice(None))).loss


def test_as_many_means_or_fixed_rows_as_samples_are_not_refused():
    layer = torch.nn.Linear(WIDTH, 32, bias=False).double()
    layer.weight.data.copy_(FEATURES[:32])
    optimizer = TRNLP(layer.parameters(), minibatch=True)

    def closure(cases):
        units = layer(FEATURES[cases])
        return (units.mean(1) - TARGETS[cases]).square().mean(), [
            le(units.square().mean(0), 20),
            le(layer(FEATURES[:32]).sum(1), 100),
        ]

    for cases in batches(40, size=32):
        optimizer.step(lambda cases=cases: closure(cases))
    assert optimizer.result.iterations == 40


def test_the_option_is_checked():
    with pytest.raises(TypeError, match="`minibatch` must be True, False or None, but got 64"):
        Fit(minibatch=64)
    with pytest.raises(ValueError, match="minibatch=True; use TRNLP"):
        minimize(lambda x: x @ x, [CAP], minibatch=True)
