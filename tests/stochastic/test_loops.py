"""The loops without a closure, and AdamW's settings."""

import copy
import io
import warnings

import pytest
import torch
from torch import nn
from torch.testing import assert_close
from torch.utils.checkpoint import checkpoint

from tests.common import assert_near
from tests.stochastic.tasks import CAP, DIFFERENCE, FEATURES, TARGETS, WIDTH, Fit, batches, optimum
from torchtr import TRNLP, le

WEIGHTS, MULTIPLIER = optimum()
STEPS = 480


def hand_in(fit, stream, parts=1):
    for cases in stream:
        fit.optimizer.zero_grad()
        for part in cases.chunk(parts):
            loss, constraints = fit(part)
            fit.optimizer.backward(loss / parts, constraints)
        assert fit.optimizer.step() is None
    return fit


def make_network(dtype=torch.float64):
    with torch.random.fork_rng(devices=[]):
        torch.manual_seed(0)
        return nn.Sequential(nn.Linear(WIDTH, 8), nn.Tanh(), nn.Linear(8, 1), nn.Flatten(0)).to(dtype)


def measure(model, cases):
    predictions = model(FEATURES[cases].to(model[0].weight)).double()
    return (predictions - TARGETS[cases].to(predictions)).square().mean(), predictions.square().mean()


def test_backward_and_step_take_the_constraints_of_the_constructor():
    weights = torch.full((WIDTH,), 0.1, dtype=torch.float64, requires_grad=True)
    optimizer = TRNLP([weights], lambda: {"gap": le(DIFFERENCE @ weights, CAP)}, minibatch=True)
    for cases in batches(STEPS):
        optimizer.zero_grad()
        (FEATURES[cases] @ weights - TARGETS[cases]).square().mean().backward()
        optimizer.step()
    iterate = weights.detach().clone()
    optimizer.eval()
    assert_near(weights, WEIGHTS, 0.03)
    assert_near(optimizer.result.multipliers["gap"], MULTIPLIER[0], 0.15 * float(MULTIPLIER))
    assert not torch.equal(weights, iterate)
    optimizer.train()
    assert torch.equal(weights, iterate)


@pytest.mark.parametrize("rows", [1, 2, 6])
def test_handing_in_gives_the_steps_of_a_closure(rows):
    def constrain(gap, weights):
        return [le(gap, CAP), *(le(weights[place], 0.3) for place in range(rows - 1))]

    closed = Fit(constrain, minibatch=True).train(batches(80))
    handed = hand_in(Fit(constrain, minibatch=True), batches(80))
    handed.optimizer.eval()
    assert_close(handed.weights, closed.weights, atol=1e-6, rtol=0)


@pytest.mark.parametrize("rows", [1, 4])
def test_accumulation_adds_the_losses_and_averages_the_rows(rows):
    found = []
    for parts in (1, 4):
        weights = torch.zeros(WIDTH, dtype=torch.float64, requires_grad=True)
        optimizer = TRNLP([weights], minibatch=True, lr=0.02)
        for cases in batches(100):
            optimizer.zero_grad()
            for part in cases.chunk(parts):
                errors, shares = FEATURES[part] @ weights - TARGETS[part], FEATURES[part] * weights
                optimizer.backward(errors.square().sum(), le(shares.square().mean(0)[:rows], 0.1))
            optimizer.step()
        found.append((weights, optimizer.result.loss, optimizer.result.multipliers))
    assert_close(*found, atol=1e-6, rtol=1e-6)
    assert found[0][2][0] > 1


def test_zero_grad_forgets_the_rows_too():
    fits = [hand_in(Fit(minibatch=True), batches(20)) for _ in range(2)]
    loss, _ = fits[0]()
    fits[0].optimizer.backward(loss, {"gap": le(fits[0].weights.sum(), -99)})
    assert torch.equal(*(hand_in(fit, batches(5)).weights for fit in fits))


@pytest.mark.parametrize("has_row", [False, True])
@pytest.mark.parametrize("schedule", ["LinearLR", "OneCycleLR"])
def test_with_an_lr_and_no_active_row_the_steps_are_those_of_adamw(device, has_row, schedule):
    """With two groups, clipping, and a parameter that has a gradient only now and then."""
    found = []
    for kind in (torch.optim.AdamW, TRNLP):
        model, rare = make_network(), torch.ones(2, dtype=torch.float64, requires_grad=True)
        groups = [
            {"params": [*model[0].parameters(), rare], "weight_decay": 0.1},
            {"params": model[2].parameters(), "lr": 0.003, "betas": (0.8, 0.99)},
        ]
        rows = (lambda model=model: le(model[0].weight.square().sum(), 1e4)) if has_row else None
        own = {"constraints": rows, "minibatch": True} if kind is TRNLP else {}
        optimizer = kind(groups, lr=0.01, weight_decay=0.01, **own)
        arguments = (1, 0.1, 40) if schedule == "LinearLR" else ([0.02, 0.01], 41)
        scheduler = getattr(torch.optim.lr_scheduler, schedule)(optimizer, *arguments)
        for step in range(40):
            optimizer.zero_grad()
            loss = measure(model, slice(30 * step, 30 * step + 30))[0]
            (loss if step % 3 else loss + rare.square().sum()).backward()
            nn.utils.clip_grad_norm_(model.parameters(), 0.5)
            optimizer.step()
            scheduler.step()
        found.append([*model.parameters(), rare])
    assert_close(*found, atol=1e-9, rtol=0)


@pytest.mark.parametrize("rows", [1, 3])
def test_an_lr_under_a_cap_reaches_the_optimum(rows):
    fit = Fit(lambda gap, _: [le(gap, CAP + place) for place in range(rows)], minibatch=True, lr=0.05)
    scheduler = torch.optim.lr_scheduler.LinearLR(fit.optimizer, 1, 0, STEPS)
    for cases in batches(STEPS):
        hand_in(fit, [cases])
        scheduler.step()
    assert_near(fit.weights, WEIGHTS, 0.03)


def test_weight_decay_without_an_lr():
    """Adam's step has a length of at most 1, so a steady slope is balanced at 1 over the decay."""
    weights = torch.ones(2, dtype=torch.float64, requires_grad=True)
    optimizer = TRNLP([weights], minibatch=True, weight_decay=0.25)
    for _ in range(300):
        optimizer.step(lambda: -weights[0] + 100 * weights[1])
    assert_near(weights, [4.0, -4.0], 0.25)


def test_a_group_without_an_lr_finds_its_own():
    model = make_network()
    before = copy.deepcopy(model)
    groups = [{"params": model[0].parameters()}, {"params": model[2].parameters(), "lr": 1e-6}]
    optimizer = TRNLP(groups, minibatch=True)
    for cases in batches(200):
        optimizer.step(lambda cases=cases: measure(model, cases)[0])
    assert (model[2].weight - before[2].weight).abs().max() < 1e-3
    assert measure(model, slice(None))[0] < 0.3 * measure(before, slice(None))[0]


@pytest.mark.parametrize("options", [{}, {"lr": 0.01}])
def test_bfloat16_parameters_train_as_float32_ones_do(options):
    found = []
    for dtype in (torch.bfloat16, torch.float32):
        model = make_network(dtype)
        optimizer = TRNLP(model.parameters(), minibatch=True, **options)
        for cases in batches(300):
            loss, size = measure(model, cases)
            optimizer.zero_grad()
            optimizer.backward(loss, le(size, 1.0))
            optimizer.step()
        optimizer.eval()
        found.append(torch.stack(measure(model, slice(None))))
    assert_close(*found, atol=0.06, rtol=0)
    assert_near(found[0][1], 1.0, 0.1)


def test_steps_below_the_rounding_of_bfloat16_add_up():
    weights = torch.ones(3, dtype=torch.bfloat16, requires_grad=True)
    optimizer = TRNLP([weights], minibatch=True, lr=5e-4)
    for _ in range(200):
        optimizer.zero_grad()
        weights.sum().backward()
        optimizer.step()
    assert_near(weights.double(), [0.9] * 3, 0.005)


@pytest.mark.parametrize("options", [{}, {"lr": 0.02, "weight_decay": 0.1}])
@pytest.mark.parametrize("rows", [1, 4])
@pytest.mark.parametrize("dtype", [torch.float32, torch.bfloat16])
def test_a_run_resumes_exactly(options, rows, dtype):
    def train(model, optimizer, stream):
        for cases in stream:
            optimizer.zero_grad()
            for part in cases.chunk(2):
                loss, size = measure(model, part)
                constraints = {
                    f"row {k}": le(size / (k + loss), 0.5) for k in range(rows) if k < 1 or part[k] % 3
                }
                optimizer.backward(loss, constraints)
            optimizer.step()

    models, stream, file = [make_network(dtype), make_network(dtype)], batches(70), io.BytesIO()
    optimizers = [TRNLP(model.parameters(), minibatch=True, **options) for model in models]
    train(models[0], optimizers[0], stream[:37])
    torch.save([models[0].state_dict(), optimizers[0].state_dict()], file)
    file.seek(0)
    for owner, state in zip((models[1], optimizers[1]), torch.load(file), strict=True):
        owner.load_state_dict(state)
    for model, optimizer in zip(models, optimizers, strict=True):
        train(model, optimizer, stream[37:])
    assert_close(*(model.state_dict() for model in models), atol=0, rtol=0)


@pytest.mark.parametrize("has_closure", [False, True])
def test_checkpointed_layers_train_or_are_refused(has_closure):
    def train(run):
        model = make_network()
        optimizer = TRNLP(model.parameters(), minibatch=True)

        def closure():
            predictions = model[2:](run(model[:2], FEATURES[:64].clone().requires_grad_()))
            return (predictions - TARGETS[:64]).square().mean(), le(predictions.square().mean(), 0.1)

        for _ in range(20):
            optimizer.zero_grad()
            optimizer.step(closure) if has_closure else (optimizer.backward(*closure()), optimizer.step())
        return model.state_dict()

    assert_close(train(lambda *parts: checkpoint(*parts, use_reentrant=False)), train(lambda f, x: f(x)))
    with pytest.raises(ValueError, match="use_reentrant=False"):
        train(lambda *parts: checkpoint(*parts, use_reentrant=True))


def test_a_compiled_model_gives_the_steps_of_the_plain_one():
    found = []
    for wrap in (lambda model: torch.compile(model, backend="aot_eager"), lambda model: model):
        model = make_network()
        run, optimizer = wrap(model), TRNLP(model.parameters(), minibatch=True, lr=0.01)
        for cases in batches(20):
            predictions = run(FEATURES[cases])
            optimizer.zero_grad()
            optimizer.backward((predictions - TARGETS[cases]).square().mean(), le(predictions.mean(), -1))
            optimizer.step()
        found.append(model.state_dict())
    assert_close(*found)


@pytest.mark.parametrize(
    ("slip", "kind", "words"),
    [
        (lambda fit: fit.optimizer.step(), RuntimeError, "loss.backward"),
        (lambda fit: fit.optimizer.backward(fit()[0].detach()), TypeError, "no graph"),
        (lambda fit: Fit().optimizer.backward(fit()[0]), TypeError, "minibatch=True"),
        (lambda fit: Fit().optimizer.step(), TypeError, "minibatch=True"),
        (lambda fit: Fit(lr=0.1), (TypeError, ValueError), "minibatch=True"),
        (lambda fit: Fit(minibatch=True, lr=-1), ValueError, "`lr`"),
        (lambda fit: Fit(minibatch=True, lr=1, betas=(0.9, 1)), ValueError, "`betas`"),
        (lambda fit: Fit(minibatch=True, betas=(0.9, 0.9)), TypeError, "no `lr`"),
        (lambda fit: Fit(dtype=torch.bfloat16, minibatch=True).optimizer.solve(fit), TypeError, "precision"),
    ],
)
def test_slips(slip, kind, words):
    with pytest.raises(kind, match=words):
        slip(Fit(minibatch=True))


def test_rows_from_a_graph_that_backward_has_freed():
    model, kept = make_network(), {}
    optimizer = TRNLP(model.parameters(), lambda: le(kept["size"], 0.1), minibatch=True)
    loss, kept["size"] = measure(model, slice(64))
    loss.backward()
    with pytest.raises(RuntimeError, match=r"opt\.backward"):
        optimizer.step()


def test_a_scheduler_with_no_lr_gets_one_warning():
    fit = Fit(minibatch=True)
    scheduler = torch.optim.lr_scheduler.StepLR(fit.optimizer, 1)
    with warnings.catch_warnings(record=True) as said:
        warnings.simplefilter("always")
        for cases in batches(5):
            hand_in(fit, [cases])
            scheduler.step()
    assert ["no learning rate" in str(warning.message) for warning in said] == [True]
