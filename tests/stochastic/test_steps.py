"""Where steps on minibatches end."""

import pytest
import torch
from torch import nn

from tests.common import assert_near, variable
from tests.stochastic.tasks import CAP, DIFFERENCE, FEATURES, GROUP, TARGETS, WIDTH, Fit, batches, optimum
from torchtr import TRNLP, Status, between, eq, ge, le

WEIGHTS, MULTIPLIER = optimum()
STEPS = 480


@pytest.mark.parametrize("minibatch", [None, True])
@pytest.mark.parametrize("dtype", [torch.float32, torch.float64])
def test_training_ends_at_the_optimum_and_estimates_it(minibatch, dtype):
    fit = Fit(dtype=dtype, minibatch=minibatch).train(batches(STEPS))
    assert fit.calls <= STEPS + (0 if minibatch else 25)
    assert_near(fit.weights, WEIGHTS, 0.03)
    result = fit.optimizer.result
    assert (result.status, result.estimated, result.iterations) == (Status.RUNNING, True, STEPS)
    assert "estimates" in result.message
    assert "estimated" in str(result).splitlines()[0]
    assert_near(result.x[0], fit.weights.detach(), 0.0)
    assert_near(result.loss, fit()[0].detach(), 0.03)
    assert_near(result.multipliers["gap"], MULTIPLIER[0], 0.15 * float(MULTIPLIER))
    assert_near(result.violation, 0.0, 0.02)


def test_a_last_solve_starts_from_what_was_learned():
    fit = Fit().train(batches(STEPS))
    learned = fit.weights.detach().clone()
    assert_near(fit.optimizer.solve(fit, max_iter=0).x[0], learned, 0.0)
    result = fit.optimizer.solve(fit)
    assert (result.success, result.estimated) == (True, False)
    assert STEPS < result.iterations <= STEPS + 3
    assert_near(fit.weights, WEIGHTS)


@pytest.mark.parametrize(
    "constrain",
    [
        lambda gap: le(abs(gap), 0.02),
        lambda gap: le(-torch.abs(-gap) * -2 - 0.04),
        lambda gap: ge(0.02, gap.abs()),
        lambda gap: between(gap.abs(), 0, 0.02),
        lambda gap: le(torch.stack([gap.abs(), 0 * gap]), 0.02),
    ],
)
def test_a_cap_on_an_absolute_value_below_the_noise(constrain):
    fit = Fit(lambda gap, _: constrain(gap), minibatch=True).train(batches(STEPS))
    weights, multiplier = optimum(limits=(0.02,))
    assert_near(fit.weights, weights, 0.04)
    reported = fit.optimizer.result.multipliers.flatten()[0]
    exact = fit.optimizer.solve(fit).multipliers.flatten()[0]
    assert_near(reported / exact, 1.0, 0.2)


def test_a_floor_under_an_absolute_value_and_a_mean_of_them_are_left_alone():
    def constrain(_, weights):
        sizes = weights.abs()
        return [ge(sizes[4], 0.5), le(sizes.mean(), 0.5), le(sizes[0], 9)]

    fit = Fit(constrain, minibatch=True).train(batches(STEPS))
    assert_near(fit.weights[4].abs(), 0.5, 0.01)
    assert_near(fit.weights.abs().mean(), 0.5, 0.01)


def test_a_curved_equality_holds_at_the_average():
    fit = Fit(lambda _, weights: eq(weights @ weights, 1), minibatch=True).train(batches(STEPS, size=16))
    assert_near(fit.weights @ fit.weights, 1.0, 2e-3)


def test_many_rows():
    """Forty rows, of which two are active."""
    rows = torch.stack([DIFFERENCE, torch.eye(WIDTH).double()[1]])
    fit = Fit(
        lambda gap, weights: [le(weights[1], 0.3), *(le(gap, CAP + place) for place in range(39))],
        minibatch=True,
    )
    assert_near(fit.train(batches(STEPS)).weights, optimum(rows, (CAP, 0.3))[0], 0.04)


def test_a_row_that_cannot_be_met_stays_finite_and_shows():
    with pytest.warns(UserWarning, match="stays unmet"):
        fit = Fit(lambda gap, _: [le(gap, -1), ge(gap, 1)], minibatch=True).train(batches(200))
    assert fit.weights.abs().max() < 5
    assert fit.optimizer.result.violation > 0.9


@pytest.mark.parametrize("minibatch", [None, True])
@pytest.mark.parametrize("share", [5, 2])
def test_batches_that_lack_a_group(minibatch, share):
    """The row is 0/0 in those, the first included. The loss must go on learning from them."""
    stream = [cases if place % share else cases[~GROUP[cases]] for place, cases in enumerate(batches(STEPS))]
    fit = Fit(minibatch=minibatch).train(stream)
    assert fit.optimizer.result.iterations > STEPS - 10
    assert_near(fit.gap, CAP, 0.04)


def test_a_row_that_no_batch_shows_is_unknown():
    fit = Fit().train([cases[~GROUP[cases]] for cases in batches(100)])
    assert fit()[0] < 0.2
    assert fit.optimizer.result.violation.isnan()


def test_batches_with_no_finite_loss_are_passed_over_until_they_are_all_there_is():
    fit = Fit(minibatch=True).train(batches(50))
    before = fit.weights.detach().clone()
    with pytest.warns(UserWarning, match="NaN or infinite"):
        for done in [False] * 5 + [True]:
            fit.train([slice(0)])
            assert fit.optimizer.done == done
    assert fit.optimizer.result.status == Status.NON_FINITE
    assert torch.equal(fit.weights, before)
    assert fit.train(batches(1)).optimizer.result.status == Status.RUNNING


def test_bounds_hold_at_every_call_and_may_change():
    seen = []
    fit = Fit(lambda gap, weights: seen.append(weights.min().item()) or le(gap, CAP), lower=-0.1, upper=2)
    weights, multipliers = optimum(
        torch.stack([DIFFERENCE, torch.eye(WIDTH)[2], torch.eye(WIDTH)[4]]), (CAP, -0.1, -0.1)
    )
    assert_near(fit.train(batches(STEPS, size=100)).weights, weights, 0.03)
    assert min(seen) == -0.1
    assert_near(fit.optimizer.result.bound_multipliers[0][2] / multipliers[1], 1.0, 0.3)
    fit.optimizer.param_groups[0]["lower"], seen[:] = 0.0, []
    assert fit.train(batches(3)).weights.min() >= 0
    assert min(seen) == 0


def test_parameters_that_are_clamped_after_each_step():
    fit = Fit()
    for cases in batches(STEPS):
        fit.train([cases]).weights.data[2].clamp_(min=0.0)
    assert fit.optimizer.result.estimated
    assert_near(fit.weights, optimum(torch.stack([DIFFERENCE, torch.eye(WIDTH)[2]]), (CAP, 0))[0], 0.1)


def test_a_step_begins_at_edited_parameters():
    seen = []
    fit = Fit(lambda gap, weights: seen.append(weights.tolist()) or le(gap, CAP)).train(batches(60))
    fit.weights.data.fill_(2.0)
    assert fit.train(batches(STEPS)) and seen[-STEPS] == [2.0] * WIDTH
    assert_near(fit.weights, WEIGHTS, 0.04)


def test_after_an_error_the_parameters_are_as_before_and_the_run_goes_on():
    broken, whole = (Fit(minibatch=True).train(batches(40)) for _ in range(2))
    with pytest.raises(ZeroDivisionError):
        broken.optimizer.step(lambda: 1 / 0)
    assert torch.equal(broken.weights, whole.weights)
    assert torch.equal(broken.train(batches(5)).weights, whole.train(batches(5)).weights)


@pytest.mark.parametrize("scale", [1e-4, 1e4])
def test_targets_of_any_size(scale):
    weights = variable([0.0] * WIDTH, torch.float32)
    optimizer = TRNLP([weights], lambda: le(DIFFERENCE.float() @ weights, scale * CAP), minibatch=True)
    for cases in batches(STEPS):
        optimizer.step(lambda c=cases: (FEATURES[c].float() @ weights - scale * TARGETS[c]).square().mean())
    assert_near(weights / scale, WEIGHTS, 0.03)


def test_a_batch_of_problems():
    weights, caps = (
        torch.zeros(3, WIDTH, dtype=torch.float64, requires_grad=True),
        torch.tensor([0.0, CAP, 0.4]),
    )
    optimizer = TRNLP([weights], lambda: le(weights @ DIFFERENCE, caps), batched=True)
    for cases in batches(STEPS):
        optimizer.step(lambda c=cases: (weights @ FEATURES[c].T - TARGETS[c]).square().mean(1))
    assert_near(weights, torch.stack([optimum(limits=(cap,))[0] for cap in caps.tolist()]), 0.03)
    assert optimizer.result.estimated


def test_groups_of_mixed_types_with_sparse_unused_and_complex_parameters():
    table, wave = nn.Embedding(4, 1, sparse=True, _weight=torch.zeros(4, 1)), variable([0j], torch.complex128)
    unused = variable([3.0])
    optimizer = TRNLP(
        [{"params": table.parameters(), "upper": 2.5}, {"params": [wave, unused]}], minibatch=True
    )
    for cases in batches(STEPS, size=8):
        noise = TARGETS[cases].mean() / 10
        optimizer.step(
            lambda kinds=cases % 4, noise=noise: (
                (table(kinds)[:, 0] - kinds).square().mean() + (wave - 1j - noise).abs().square().sum()
            )
        )
    assert_near(table.weight[:, 0], [0, 1, 2, 2.5], 0.02)
    assert_near(torch.view_as_real(wave)[0], [float(TARGETS.mean()) / 10, 1], 0.02)
    assert unused.item() == 3


@pytest.mark.parametrize("minibatch", [None, True])
def test_dropout_batch_norm_and_evaluation_between_steps(minibatch):
    with torch.random.fork_rng():
        torch.manual_seed(0)
        layers = nn.Linear(WIDTH, 16), nn.BatchNorm1d(16), nn.ReLU(), nn.Dropout(0.1), nn.Linear(16, 1)
        model = nn.Sequential(*layers).double()
        optimizer = TRNLP(model.parameters(), minibatch=minibatch)

        def measure(cases):
            predictions, group = model(FEATURES[cases])[:, 0], GROUP[cases]
            return (predictions - TARGETS[cases]).square().mean(), predictions[group].mean() - predictions[
                ~group
            ].mean()

        def closure(cases):
            optimizer.zero_grad()
            loss, gap = measure(cases)
            loss.backward()
            return loss.detach(), le(gap, CAP)

        for cases in batches(STEPS):
            model.train()
            optimizer.step(lambda cases=cases: closure(cases))
            model.eval()
            loss, gap = measure(slice(None))
    assert model[1].num_batches_tracked == STEPS
    assert loss < 1.1 * (FEATURES @ WEIGHTS - TARGETS).square().mean()
    assert_near(gap, CAP, 0.04)


def test_a_loss_with_no_gradient_is_refused():
    fit = Fit(minibatch=True)
    with pytest.raises(ValueError, match="has no gradient"):
        for cases in batches(2):
            fit.optimizer.step(lambda cases=cases: fit(cases)[0].detach())
