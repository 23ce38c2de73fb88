"""Stored state opens whole. Run this file as a script to write the fixtures of a new format."""

import io
from pathlib import Path

import pytest
import torch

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
from torchtr import TRNLP, Status, eq, le, minimize
from torchtr.storage import FORMAT_VERSION

FIXTURES = Path(__file__).parents[1] / "fixtures"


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


@pytest.mark.parametrize("version", range(1, FORMAT_VERSION + 1))
def test_every_released_format_opens(version):
    stored = torch.load(FIXTURES / f"format_{version}.pt", weights_only=True)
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


if __name__ == "__main__":
    fixture = {"result": solve_hs71()}
    for name in HESSIANS:
        parameter, stepper, loss = hs71(hessian=name)
        for offset in (0.0, 0.1, -0.1):  # Changing closures, so that their average is stored too.
            stepper.step(lambda offset=offset, loss=loss: loss() + offset)
        fixture[name] = {"x": parameter.detach(), "state": stepper.state_dict()}
    with open(FIXTURES / f"format_{FORMAT_VERSION}.pt", "xb") as new_file:
        torch.save(fixture, new_file)
