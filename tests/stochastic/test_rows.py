"""Rows as people write them, and runs that could go astray."""

import copy
import warnings

import pytest
import torch
from scipy.optimize import minimize as scipy_minimize
from sklearn.datasets import load_digits
from torch import nn
from torch.nn.functional import cross_entropy, logsigmoid, one_hot

from tests.common import assert_near, variable
from tests.stochastic.tasks import CAP, FEATURES, GROUP, SIZE, TARGETS, WIDTH, Fit, batches, optimum
from torchtr import TRNLP, between, eq, ge, le

pytestmark = pytest.mark.filterwarnings("error:TRNLP")
KINDS = (torch.arange(SIZE) % 50 + 1).double().log2().floor().long().clamp_max(5)  # from 2% to 38%


def solve_with_slsqp(rows):
    """The least squares under rows(weights) ≤ 0 on all the data."""
    found = scipy_minimize(
        lambda x: float((FEATURES @ torch.tensor(x) - TARGETS).square().mean()),
        [0.1] * WIDTH,
        constraints={"type": "ineq", "fun": lambda x: -rows(torch.tensor(x)).numpy()},
        tol=1e-12,
    )
    assert found.success
    return torch.tensor(found.x)


def train(constrain, size=64, steps=600):
    weights = variable([0.1] * WIDTH)
    optimizer = TRNLP([weights], minibatch=True)
    for cases in batches(steps, size):
        optimizer.step(
            lambda c=cases: ((FEATURES[c] @ weights - TARGETS[c]).square().mean(), constrain(weights, c))
        )
    return weights.detach(), optimizer.result


@pytest.mark.parametrize("copies", [1, 3])
def test_mirrored_rows_work_like_between(copies):
    fit = Fit(lambda gap, _: le(torch.stack([gap, -gap] * copies), 0.05), minibatch=True).train(batches(480))
    assert_near(fit.weights, optimum(limits=(0.05,))[0], 0.04)


def test_a_ratio_of_means_on_batches_of_four():
    """The mean of the batches' own ratios is about twice that."""

    def ratio(weights, cases=slice(None)):
        return FEATURES[cases, 4].abs().mean() / (FEATURES[cases] @ weights).square().mean()

    weights, _ = train(lambda weights, cases: le(ratio(weights, cases), 0.25), size=4, steps=1500)
    assert_near(ratio(weights), 0.25, 0.025)
    assert torch.stack([ratio(weights, cases) for cases in batches(384, 4)]).mean() > 0.4


def test_the_worst_group_through_an_epigraph():
    """The loss does not reach the weights, and every row has the bound, whose gradient has no noise."""
    kinds = torch.arange(SIZE) % 4
    targets = TARGETS + FEATURES[:, 0] * kinds.square() / 3

    def losses(weights, cases=slice(None)):
        errors, marks = (FEATURES[cases] @ weights - targets[cases]).square(), one_hot(kinds[cases], 4)
        return errors @ marks.double() / marks.sum(0)

    found = scipy_minimize(
        lambda x: x[0],
        [20.0] + [0.1] * WIDTH,
        constraints={"type": "ineq", "fun": lambda x: x[0] - losses(torch.tensor(x[1:])).numpy()},
    )
    assert found.success
    weights, bound = variable([0.1] * WIDTH), variable([0.0])
    optimizer = TRNLP([weights, bound], minibatch=True)
    for cases in batches(600, 128):
        optimizer.step(lambda c=cases: (bound.sum(), le(losses(weights, c) - bound, 0.0)))
    assert_near(losses(weights).max() / found.fun, 1.0, 0.03)
    assert_near(bound.sum() / found.fun, 1.0, 0.03)


def test_a_hard_count_with_a_soft_proxy():
    def rate(weights, cases=slice(None)):
        margins = FEATURES[cases] @ weights - 1
        soft = margins.sigmoid().mean()
        return soft + ((margins > 0).double().mean() - soft).detach()

    weights, _ = train(lambda weights, cases: le(rate(weights, cases), 0.1))
    assert rate(optimum(limits=(0.9,))[0]) > 0.2
    assert_near(rate(weights), 0.1, 0.015)


def test_keys_that_come_and_go_with_the_groups():
    def sizes(weights, cases=slice(None)):
        kinds, squares = KINDS[cases], (FEATURES[cases] * weights).square()
        return {kind: squares[kinds == kind, kind % WIDTH].mean() for kind in kinds.unique().tolist()}

    weights, result = train(
        lambda weights, cases: {
            f"group {kind}": le(size, 0.2) for kind, size in sizes(weights, cases).items()
        },
        16,
    )
    assert_near(weights, solve_with_slsqp(lambda x: torch.stack(list(sizes(x).values())) - 0.2), 0.06)
    assert sorted(result.multipliers) == [f"group {kind}" for kind in range(6)]


def test_a_constraint_that_the_user_has_dropped_is_forgotten():
    fit = Fit(lambda gap, weights: {"gap": le(gap, CAP), "first": le(weights[0], 0)}, minibatch=True)
    fit.train(batches(100)).constrain = lambda gap, _: {"gap": le(gap, CAP)}
    assert list(fit.train(batches(500)).optimizer.result.multipliers) == ["gap"]
    assert_near(fit.weights, optimum()[0], 0.04)


@pytest.mark.parametrize("slack", [0, 0.02])
def test_the_outputs_of_a_network_stay_white(slack):
    with torch.random.fork_rng(devices=[]):
        torch.manual_seed(0)
        inputs, noise = torch.randn(400, 3) @ torch.randn(3, 10), 0.3 * torch.randn(400, 10)
        model = nn.Sequential(nn.Linear(10, 20), nn.Tanh(), nn.Linear(20, 3))
    optimizer = TRNLP(model.parameters(), minibatch=True)

    def measure(cases):
        codes = model(inputs[cases])
        loss = (codes - model(inputs[cases] + noise[cases])).square().mean()
        moments = torch.cat([codes.mean(0, True), codes.T @ codes / len(codes) - torch.eye(3)])
        return loss, between(moments, -slack, slack)

    for cases in torch.randint(400, (600, 64), generator=torch.Generator().manual_seed(0)):
        optimizer.step(lambda cases=cases: measure(cases))
    torch.testing.assert_close(model(inputs).T.cov(), torch.eye(3), rtol=0, atol=0.1)
    assert "a backward pass for each row" in optimizer.result.plan.evaluator.reason


@pytest.mark.parametrize("most", [0, 32], ids=["products", "jacobian"])
def test_many_equalities_of_which_a_few_begin_near_their_limits(most, monkeypatch):
    """Those few are soon off again, which must not hold the step size down for the rest."""
    monkeypatch.setattr("torchtr.planning.method.MAX_TWO_SIDED_ROWS", most)
    with torch.random.fork_rng(devices=[]):
        torch.manual_seed(0)
        model = nn.Sequential(nn.Linear(64, 12), nn.Tanh(), nn.Linear(12, 64))
    images, optimizer = (
        torch.tensor(load_digits().data / 16).float(),
        TRNLP(model.parameters(), minibatch=True),
    )

    def measure(images):
        codes = model[:2](images)
        moments = torch.cat([codes.mean(0), codes.square().mean(0) - 0.25])
        return (model[2](codes) - images).square().sum(1).mean(), eq(moments, 0)

    with warnings.catch_warnings():
        warnings.simplefilter("ignore")  # One row or another may take long to arrive.
        for cases in torch.randint(len(images), (1200, 64), generator=torch.Generator().manual_seed(0)):
            optimizer.step(lambda cases=cases: measure(images[cases]))
    loss, moments = measure(images)
    assert loss < 1.5 * torch.linalg.eigvalsh(images.T.cov())[:-12].sum()  # what PCA leaves
    assert moments.value.abs().max() < 0.03


@pytest.fixture(scope="module")
def pretrained():
    images, labels = load_digits(return_X_y=True)
    images, labels = torch.tensor(images / 16).float(), torch.tensor(labels)
    with torch.random.fork_rng(devices=[]):
        torch.manual_seed(7)
        model = nn.Sequential(nn.Linear(64, 24), nn.ReLU(), nn.Linear(24, 10))
    adam = torch.optim.Adam(model.parameters(), 0.01)
    for _ in range(80):
        adam.zero_grad()
        cross_entropy(model(images), labels).backward()
        adam.step()
    return model, images, labels


@pytest.mark.parametrize("rows", [1, 9])
@pytest.mark.parametrize(
    ("is_bounded", "seed"), [(True, 0), *((False, seed) for seed in (0, 12, 13, 14, 15))]
)
def test_unlearning_does_not_run_away(pretrained, rows, is_bounded, seed):
    """Neither loss has a minimiser. With no check of the rows, the weights grow beyond 100."""
    base, images, labels = pretrained
    model, random = copy.deepcopy(base), torch.Generator().manual_seed(seed)
    before = cross_entropy(base(images), labels, reduction="none").detach()

    def measure(cases):
        rises = cross_entropy(model(images[cases]), labels[cases], reduction="none") - before[cases]
        members = one_hot(labels[cases], 10).float()
        kept, gone = members[:, :9] if rows == 9 else 1 - members[:, 9:], rises[labels[cases] == 9]
        return -(20 * logsigmoid(0.1 * gone) if is_bounded else gone).mean(), rises @ kept / kept.sum(0), gone

    optimizer = TRNLP(model.parameters(), minibatch=True)
    for cases in torch.randint(len(labels), (300, 128), generator=random):
        optimizer.step(lambda cases=cases: ((found := measure(cases))[0], le(found[1], 0.1)))
    _, rises, gone = measure(slice(None))
    assert gone.mean() > 20
    assert rises.mean() < 0.15
    assert model[0].weight.abs().max() < 50


@pytest.mark.parametrize("options", [{}, {"lr": 0.02}])
def test_the_fewest_pixels_that_keep_the_loss_under_a_cap(pretrained, options):
    """The loss falls freely until the row is met, and a gate that has closed too far never opens again."""
    _, images, labels = pretrained
    with torch.random.fork_rng(devices=[]):
        torch.manual_seed(0)
        model = nn.Sequential(nn.Linear(64, 32), nn.ReLU(), nn.Linear(32, 10))
    gates, random = torch.ones(64, requires_grad=True), torch.Generator().manual_seed(0)

    def measure(cases):
        noise = torch.rand(images[cases].shape, generator=random).logit(1e-4)
        return cross_entropy(model(images[cases] * (2 * (gates + noise)).sigmoid()), labels[cases])

    optimizer = TRNLP([gates, *model.parameters()], minibatch=True, **options)
    for cases in torch.randint(len(labels), (800, 64), generator=random):
        optimizer.step(lambda cases=cases: (gates.sigmoid().mean(), le(measure(cases), 0.3)))
    assert measure(slice(None)) < 0.36
    assert gates.sigmoid().mean() < 0.23  # Cooper ends there, under Adam with a rate of 0.02.


@pytest.mark.parametrize("others", [0, 3])
def test_a_row_that_stays_unmet_is_named_once(others):
    def constrain(gap, weights):
        easy = {f"easy {place}": between(weights[place], -9, 9) for place in range(others)}
        return easy | {"impossible": le(weights.square().sum(), -1), "gap": le(gap, 9)}

    with pytest.warns(UserWarning, match='"impossible" stays unmet') as said:
        fit = Fit(constrain, minibatch=True).train(batches(400))
    assert len(said) == 1
    assert "impossible" in fit.optimizer.result.message


def test_a_row_that_is_far_from_its_limit_at_first_gets_no_warning():
    with warnings.catch_warnings():
        warnings.simplefilter("error")
        fit = Fit(lambda gap, _: ge(gap, 30), minibatch=True).train(batches(400))
    assert_near(fit.gap, 30.0, 1.0)


def test_a_run_that_diverges_says_so_once():
    weights = variable([0.1] * WIDTH)
    optimizer = TRNLP([weights], minibatch=True)
    with pytest.warns(UserWarning, match="diverg") as said:
        for cases in batches(300):
            optimizer.step(lambda cases=cases: -(FEATURES[cases][GROUP[cases]] @ weights).square().mean())
    assert len(said) == 1
    assert "diverg" in optimizer.result.message
