"""Stored state opens whole."""

import io
from dataclasses import fields
from pathlib import Path

import numpy as np
import pytest
import torch
from torch.utils._pytree import tree_leaves

from tests.common import (
    HESSIANS,
    HS71_MULTIPLIERS,
    HS71_X,
    assert_near,
    hs71,
    hs71_constraints,
    hs71_loss,
    variable,
)
from tests.stochastic.tasks import Fit, batches
from tests.storage import runs
from torchtr import TRNLP, Result, Status, eq, le, minimize
from torchtr.storage import schema, store

FIXTURES = Path(__file__).parents[1] / "fixtures"
RELEASED = [1, 2, 3]


def through_a_file(content):
    file = io.BytesIO()
    torch.save(content, file)
    return torch.load(io.BytesIO(file.getvalue()), weights_only=True)


@pytest.mark.parametrize("hessian", ["auto", *HESSIANS])
@pytest.mark.parametrize("dtype", [torch.float64, torch.float32])
@pytest.mark.parametrize("changing", [False, True])
@pytest.mark.parametrize("pause", [0, 3])
def test_resumed_run_equals_the_unbroken_one(hessian, dtype, changing, pause):
    size = 500 if hessian == "lbfgs" else 6

    def build():
        x = torch.linspace(-1, 2, size, dtype=dtype).requires_grad_()
        return x, TRNLP([x], lambda: {"ball": le(x @ x, 2)}, lower=-0.1, hessian=hessian)

    def steps(x, optimizer, numbers):
        for number in numbers:
            optimizer.step(
                lambda number=number: (x - x.roll(1).exp() + changing * 0.1 * (-1) ** number).square().sum()
            )

    unbroken, paused, resumed = build(), build(), build()
    steps(*unbroken, range(7))
    steps(*paused, range(pause))
    x, state = through_a_file([paused[0].detach(), paused[1].state_dict()])
    resumed[0].data.copy_(x)
    resumed[1].load_state_dict(state)
    steps(*resumed, range(pause, 7))
    assert torch.equal(resumed[0], unbroken[0])
    assert resumed[1].result.evaluations == unbroken[1].result.evaluations


def test_state_that_does_not_fit_changes_nothing():
    x, optimizer, closure = hs71(hessian="bfgs")
    optimizer.step(closure)
    newer = optimizer.state_dict()
    newer["trnlp"]["format_version"] += 1
    exact = hs71(hessian="exact")
    exact[1].step(exact[2])
    for state, words in [
        (newer, "newer"),
        (TRNLP([variable([1.0])], lower=0).state_dict(), "another problem.*shapes"),
        (torch.optim.Adam([x]).state_dict(), "not the state_dict of a TRNLP"),
        (exact[1].state_dict(), "hessian='exact'"),
    ]:
        with pytest.raises(ValueError, match=words):
            optimizer.load_state_dict(state)
        assert optimizer.result.iterations == 1
        assert optimizer.param_groups[0]["lower"] == 1


def test_state_of_other_constraints_is_refused():
    _, source, closure = hs71()
    source.step(closure)
    x = variable([1.0, 2, 3, 4])
    optimizer = TRNLP([x], lambda: eq(x.sum(), 8))
    optimizer.step(lambda: x @ x)
    with pytest.raises(ValueError, match="another problem.*constraints"):
        optimizer.load_state_dict(source.state_dict())
    x = variable([-1.0, 2, 3, 4])
    optimizer = TRNLP([x])
    optimizer.load_state_dict(source.state_dict())
    with pytest.raises(ValueError, match="another problem.*constraints"):
        optimizer.step(lambda: (x @ x, eq(x.sum(), 8)))
    assert_near(x, [-1, 2, 3, 4], 0.0)
    assert (optimizer.param_groups[0]["lower"], optimizer.result.iterations) == (None, 0)


def leaves(nested, prefix=""):
    for key, value in (nested or {}).items():
        yield from leaves(value, f"{prefix}{key}.") if isinstance(value, dict) else [(prefix + key, value)]


def assert_kept(old, new):
    again = dict(leaves(new))
    for key, value in leaves(old):
        if all(isinstance(leaf, torch.Tensor) for leaf in tree_leaves(value)):
            torch.testing.assert_close(again[key], value, rtol=0, atol=0, equal_nan=True)
        else:
            assert again[key] == value


@pytest.mark.parametrize("kind", runs.KINDS)
def test_every_kind_of_state_in_the_first_format_opens_whole_and_goes_on(kind):
    stored = torch.load(FIXTURES / "runs_1.pt", weights_only=True)[kind]
    run = runs.Run(**runs.KINDS[kind])
    run.load(stored)
    old, new = stored["state"]["trnlp"], run.optimizer.state_dict()["param_groups"][0]["trnlp"][0]
    for key, value in leaves(old["state"]):
        if key == "first_slopes":  # It only shaped the trust region, as the variables' units do now.
            continue
        again = new["state"]["phase"] == 1 if key == "restoring" else new["state"][key]
        torch.testing.assert_close(again, value, rtol=0, atol=0, equal_nan=True)
    assert new["sampling"] == (old["stream"] is not None) == (kind == "minibatch")
    run.steps(range(runs.PAUSE, runs.PAUSE + 2))
    assert bool((torch.as_tensor(run.optimizer.result.iterations) > runs.PAUSE).any())
    assert torch.as_tensor(run.optimizer.solve(lambda: runs.loss(run.x)).success).all()


@pytest.mark.parametrize("kind", runs.KINDS | runs.SINCE_SECOND)
def test_every_kind_of_state_in_the_second_format_opens_whole_and_goes_on(kind):
    stored = torch.load(FIXTURES / "runs_2.pt", weights_only=True)[kind]
    run = runs.Run(**(runs.KINDS | runs.SINCE_SECOND)[kind])
    run.load(stored)
    old, new = (
        state["param_groups"][0]["trnlp"][0] for state in (stored["state"], run.optimizer.state_dict())
    )
    assert (old["training"] is not None) == (kind == "minibatch")
    assert bool(old["rounds"] and old["rounds"]["envelopes"]) == (kind == "kinks")
    assert old["stabilised"] == (kind == "stabilised")
    assert (old.pop("format_version"), new["format_version"]) == (2, 3)
    assert_kept(old, new)
    assert torch.as_tensor(run.optimizer.solve(run.loss).success).all()


@pytest.mark.parametrize(("kind", "options"), (runs.KINDS | runs.SINCE_SECOND | runs.SINCE_THIRD).items())
def test_every_kind_of_state_in_the_third_format_opens_whole_and_goes_on(kind, options):
    stored = torch.load(FIXTURES / "runs_3.pt", weights_only=True)[kind]
    run = runs.Run(**options)
    run.load(stored)
    old, new = (
        state["param_groups"][0]["trnlp"][0] for state in (stored["state"], run.optimizer.state_dict())
    )
    assert old.pop("format_version") == 3
    assert (old["training"] is not None) == ("noise" in options)
    assert bool(old["rounds"] and old["rounds"]["envelopes"]) == (kind in ("kinks", "spectra"))
    assert_kept(old, new)
    assert torch.as_tensor(run.optimizer.solve(run.loss).success).all()


def test_a_fit_in_the_third_format_has_its_errors_and_its_plan():
    stored = torch.load(FIXTURES / "runs_3.pt", weights_only=True)["fit"]
    line, covariance = np.polyfit(np.arange(6), np.arange(6) ** 0.5, 1, cov=True)
    assert stored.x.numpy() == pytest.approx(line) and stored.covariance.numpy() == pytest.approx(covariance)
    assert stored.standard_errors.numpy() == pytest.approx(covariance.diagonal() ** 0.5)
    assert stored.plan.hessian.name == "exact"


@pytest.mark.parametrize("version", RELEASED)
def test_a_released_batch_is_a_warm_start(version):
    stored = torch.load(FIXTURES / f"runs_{version}.pt", weights_only=True)["result"]
    assert "ends[0]" in str(stored)
    assert runs.solve_batch(0.0, warm_start=stored).iterations.tolist() == [0, 0, 0]


def test_every_field_has_a_key_of_its_own():
    _, optimizer, closure = hs71()
    optimizer.step(closure)
    state = optimizer._driver._method.state
    assert len(store(state, schema.STATE)) == len(tree_leaves(state))
    assert set(schema.RESULT) == {field.name for field in fields(Result)}


def test_hs71_as_the_first_release_stored_it():
    stored = torch.load(FIXTURES / "format_1.pt", weights_only=True)
    for hessian in HESSIANS:
        x, optimizer, closure = hs71(hessian=hessian)
        x.data.copy_(stored[hessian]["x"])
        optimizer.load_state_dict(stored[hessian]["state"])
        assert optimizer.result.iterations == 3
        assert optimizer.solve(closure).success
        assert_near(x, HS71_X)
    result = stored["result"]
    assert result.status is Status.OPTIMAL
    assert_near(result.multipliers["volume"], HS71_MULTIPLIERS["volume"])
    assert "sphere" in str(result)
    assert solve_hs71(warm_start=result).iterations == 0


def solve_hs71(**options):
    return minimize(hs71_loss, [1, 5, 5, 1], hs71_constraints, lower=1, upper=5, hessian="bfgs", **options)


@pytest.mark.parametrize("minibatch", [None, True])
@pytest.mark.parametrize("pause", [1, 3, 4, 5, 6, 20, 33, 37])
def test_a_run_on_minibatches_resumes_exactly(minibatch, pause):
    stream = batches(45)
    unbroken, paused, resumed = (Fit(dtype=torch.float32, minibatch=minibatch, lower=0) for _ in range(3))
    weights, state = through_a_file(
        [paused.train(stream[:pause]).weights.detach(), paused.optimizer.state_dict()]
    )
    resumed.optimizer.load_state_dict(state)
    resumed.weights.data.copy_(weights)
    assert resumed.optimizer.result.loss == through_a_file(paused.optimizer.result).loss
    assert torch.equal(resumed.train(stream[pause:]).weights, unbroken.train(stream).weights)
    assert through_a_file(resumed.optimizer.result).estimated
    assert resumed.optimizer.result.iterations == 45
