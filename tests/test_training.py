"""Models in ordinary training loops."""

import copy
import itertools

import pytest
import torch
from scipy.optimize import minimize as scipy_minimize
from sklearn.datasets import load_breast_cancer, load_digits
from torch import nn
from torch.nn.functional import softplus

from tests.common import HESSIANS, assert_near
from torchtr import TRNLP, Status, eq, le, minimize

CAP = 0.05
QUIET = {"accelerator": "cpu", "logger": False, "enable_progress_bar": False, "enable_model_summary": False}
FEATURES, BENIGN = map(torch.tensor, load_breast_cancer(return_X_y=True))
FEATURES = (FEATURES - FEATURES.mean(0)) / FEATURES.std(0)


def capped(model, cases=slice(None)):
    """A classifier's loss with weight decay, and the cap on the malignant cases' loss."""
    weights = list(model.parameters())
    logits, malignant = model(FEATURES[cases].to(weights[0]))[:, 0], BENIGN[cases] == 0
    losses = softplus(torch.where(malignant, -logits, logits))
    decay = 5e-3 * sum(part.square().sum() for part in weights)
    return losses.mean() + decay, {"cap": le(losses[malignant].mean(), CAP)}


def network(*layers):
    with torch.random.fork_rng():
        torch.manual_seed(0)
        return nn.Sequential(*(layer() for layer in layers))


def logistic(dtype=torch.float64):
    return network(lambda: nn.Linear(30, 1)).to(dtype)


def small(activation, width=16):
    return network(lambda: nn.Linear(30, width), activation, lambda: nn.Linear(width, 1))


@pytest.fixture(scope="module")
def optimum():
    """SLSQP's loss for the logistic model with weights of at least zero."""
    model = logistic()

    def value(flat, which):
        nn.utils.vector_to_parameters(torch.tensor(flat), model.parameters())
        loss, constraints = capped(model)
        return (loss, CAP - constraints["cap"].value)[which].item()

    cap, bounds = {"type": "ineq", "fun": value, "args": (1,)}, [(0, None)] * 30 + [(None, None)]
    return scipy_minimize(value, [0.0] * 31, (0,), "SLSQP", bounds=bounds, constraints=cap, tol=1e-13).fun


def signed(model, **options):
    return TRNLP([{"params": [model[0].weight], "lower": 0}, {"params": [model[0].bias]}], **options)


@pytest.mark.parametrize("hessian", HESSIANS)
@pytest.mark.parametrize(("dtype", "tolerance"), [(torch.float64, 1e-7), (torch.float32, 1e-4)])
def test_logistic_regression_matches_slsqp(hessian, dtype, tolerance, optimum):
    model = logistic(dtype)
    result = signed(model, hessian=hessian).solve(lambda: capped(model))
    assert result.success
    assert_near(result.loss, optimum, tolerance)


def test_smooth_float32_network_succeeds():
    model = small(nn.Tanh)
    assert TRNLP(model.parameters()).solve(lambda: capped(model)).success
    assert capped(model)[1]["cap"].value <= CAP + 1e-4


def test_a_float32_network_that_gains_a_few_roundings_in_each_step_has_not_stalled():
    images, labels = (torch.tensor(part[:200]) for part in load_digits(return_X_y=True))
    torch.manual_seed(8)
    model = nn.Sequential(nn.Linear(64, 16), nn.SiLU(), nn.Linear(16, 16), nn.SiLU(), nn.Linear(16, 10))

    def closure():
        losses = nn.functional.cross_entropy(model(images.float() / 16), labels, reduction="none")
        means = torch.stack([losses[labels % 3 == group].mean() for group in range(3)])
        return sum(part.square().sum() for part in model.parameters()) / 2, le(means, 0.1)

    assert TRNLP(model.parameters()).solve(closure).success


@pytest.mark.parametrize("width", [3, 16])
def test_relu_network_ends_feasible_at_a_good_loss(width, optimum):
    model = small(nn.ReLU, width).double()
    result = TRNLP(model.parameters(), max_iter=120).solve(lambda: capped(model))
    loss, constraints = capped(model)
    assert constraints["cap"].value <= CAP + 1e-6
    assert loss < optimum
    assert not result.success or result.stationarity < 1e-5


def test_buffers_and_dropout_see_one_call_for_each_step():
    model = network(lambda: nn.Linear(30, 4), lambda: nn.BatchNorm1d(4), nn.Dropout, lambda: nn.Linear(4, 1))
    masks = []
    model[2].register_forward_hook(lambda _, __, output: masks.append(output == 0))
    optimizer = TRNLP(model.parameters(), radius=100, minibatch=False)
    with torch.random.fork_rng():
        torch.manual_seed(1)
        for _ in range(4):
            twin, masks[:] = copy.deepcopy(model), []
            with torch.random.fork_rng():
                capped(twin)
                after_one_call = torch.get_rng_state()
            optimizer.step(lambda: capped(model))
            assert len(masks) > 2
            assert all(torch.equal(mask, masks[0]) for mask in masks)
            assert all(map(torch.equal, model.buffers(), twin.buffers()))
            assert torch.equal(torch.get_rng_state(), after_one_call)


@pytest.mark.filterwarnings("ignore")
@pytest.mark.parametrize("shares_the_forward_pass", [False, True])
def test_lightning(shares_the_forward_pass, optimum, tmp_path):
    import lightning

    class Classifier(lightning.LightningModule):
        def __init__(self):
            super().__init__()
            self.model = logistic()

        def training_step(self, cases):
            loss, self.constraints = capped(self.model, cases)
            return loss

        def configure_optimizers(self):
            if shares_the_forward_pass:
                return signed(self.model, constraints=lambda: self.constraints)
            return signed(self.model, constraints=lambda: capped(self.model)[1])

    module = Classifier()
    trainer = lightning.Trainer(max_steps=150, default_root_dir=tmp_path, **QUIET)
    trainer.fit(module, itertools.repeat(torch.arange(len(FEATURES))))
    assert trainer.optimizers[0].result.status == Status.OPTIMAL
    assert_near(capped(module.model)[0], optimum, 1e-7)


@pytest.mark.filterwarnings("ignore")
def test_lightning_on_minibatches(optimum, tmp_path):
    import lightning

    class Classifier(lightning.LightningModule):
        def __init__(self):
            super().__init__()
            self.model, self.calls = logistic(), 0

        def training_step(self, cases):
            loss, self.constraints = capped(self.model, cases)
            self.calls += 1
            return loss

        def configure_optimizers(self):
            return signed(self.model, constraints=lambda: self.constraints)

    random = torch.Generator().manual_seed(0)
    stream = [cases for _ in range(50) for cases in torch.randperm(len(FEATURES), generator=random).split(64)]
    module, twin = Classifier(), logistic()
    lightning.Trainer(max_steps=len(stream), default_root_dir=tmp_path, **QUIET).fit(module, iter(stream))
    optimizer = signed(twin)
    for cases in stream:
        optimizer.step(lambda cases=cases: capped(twin, cases))
    assert module.calls < 480
    assert all(map(torch.equal, module.model.parameters(), twin.parameters()))
    # The manual promises the row to one batch's noise over √(steps / 4). Slack costs loss at the rate λ.
    loss, constraints = capped(twin)
    noise = torch.stack([capped(twin, cases)[1]["cap"].value for cases in stream]).std()
    slack = CAP - constraints["cap"].value
    assert -0.003 < slack < noise / (len(stream) / 4) ** 0.5
    assert_near(loss - optimizer.result.multipliers["cap"] * slack, optimum, 0.005)


@pytest.mark.parametrize("infeasible", [False, True])
def test_limited_memory_with_many_variables(infeasible):
    """A planted optimum with two active rows and a third of the variables on their bound."""
    n = 6000
    places = torch.arange(n, dtype=torch.float64)
    answer = (places.sin() + 0.5).clamp_min(0.0)
    pull = 0.3 + 0.1 * 2 * answer - (answer == 0).double()

    def loss(x):
        return ((1 + places % 7) * (x - answer).cosh()).sum() - pull @ x

    def constraints(x):
        return [eq(x.sum(), answer.sum()), le(x @ x, 1 if infeasible else answer @ answer)]

    result = minimize(loss, torch.ones(n, dtype=torch.float64), constraints, lower=0)
    assert result.status == (Status.INFEASIBLE if infeasible else Status.OPTIMAL)
    if not infeasible:
        assert_near(result.x, answer)
        assert_near(torch.stack(result.multipliers), [0.3, 0.1])
