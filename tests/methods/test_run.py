"""The order in which a run takes its members, which no result may depend on."""

import pytest
import torch

from torchtr import TRNLP, Status, eq, minimize

# The hand of two unit links reaches the targets within a distance of 2.
DISTANCES = torch.linspace(0.3, 2.6, 47, dtype=torch.float64)
ANGLES = torch.linspace(-2, 2, 47, dtype=torch.float64).roll(20)
TARGETS = DISTANCES[:, None] * torch.stack([ANGLES.cos(), ANGLES.sin()], 1)
IN_REACH, OUT_OF_REACH = DISTANCES < 1.99, DISTANCES > 2.01


def miss(joints, target):
    angles = joints.cumsum(-1)
    return eq(torch.stack([angles.cos().sum(-1), angles.sin().sum(-1)], -1), target)


def solve(**options):
    start = torch.full_like(TARGETS, 0.4)
    return minimize(lambda x, _: x.square().sum(), start, miss, args=(TARGETS,), batched=True, **options)


def test_members_that_run_freely_end_as_those_that_keep_pace():
    free, paced = solve(), solve(callback=lambda result: False)
    assert (free.status[IN_REACH] == Status.OPTIMAL).all()
    assert (free.status[OUT_OF_REACH] == Status.INFEASIBLE).all()
    assert free.iterations.tolist() == paced.iterations.tolist()
    torch.testing.assert_close(free.x, paced.x, atol=1e-9, rtol=0)


@pytest.mark.parametrize("last_call", [9, 12, 15, 20, 30])
def test_an_exception_loses_no_member_and_confirms_none(last_call):
    x, calls = torch.full_like(TARGETS, 0.4).requires_grad_(), []
    optimizer = TRNLP([x], lambda: miss(x, TARGETS), batched=True, compile=False)

    def closure():
        calls.append(None)
        if len(calls) == last_call:
            raise KeyboardInterrupt
        return x.square().sum(1)

    with pytest.raises(KeyboardInterrupt):
        optimizer.solve(closure)
    assert len(optimizer.result.status) == len(TARGETS)
    assert not (optimizer.result.status[OUT_OF_REACH] == Status.OPTIMAL).any()
    result = optimizer.solve(closure)
    assert (result.status[IN_REACH] == Status.OPTIMAL).all()
    # The law of cosines gives the elbow's angle.
    torch.testing.assert_close(x[IN_REACH, 1].cos(), DISTANCES[IN_REACH] ** 2 / 2 - 1, atol=1e-6, rtol=0)


@pytest.mark.parametrize("options", [{}, {"callback": lambda result: False}], ids=["free", "in pace"])
def test_a_batch_that_comes_together_again_is_in_order(options):
    """All members change the norm, each in its own iteration, before any has finished."""
    x, targets = torch.full_like(TARGETS[:8], 0.4).requires_grad_(), 9 * TARGETS[::6]
    optimizer = TRNLP([x], lambda: miss(x, targets), batched=True, compile=False, **options)
    result = optimizer.solve(lambda: x.square().sum(1))
    assert (result.status == Status.INFEASIBLE).all()
    torch.testing.assert_close(result.violation, miss(x, targets).value.detach().sub(targets).abs().amax(1))
    assert x[:, 1].abs().max() < 1e-4  # Each arm is stretched out.
