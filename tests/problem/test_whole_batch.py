"""`minimize` and `prepare` on functions that are written for a whole batch."""

import pytest
import torch

from torchtr import eq, le, minimize, prepare

TARGETS = torch.tensor([[3.0, 4.0], [0.0, -2.0], [-1.0, 1.0]], dtype=torch.float64)
START = torch.ones_like(TARGETS)


def distance(x, target):
    return (x - target).square().sum(1)


def circle(x, target):
    return eq(x[:, 0] ** 2 + x[:, 1] ** 2, 1)


@pytest.mark.filterwarnings("error")
@pytest.mark.parametrize("compile", [None, False, True])
def test_points_are_projected_onto_a_circle(compile):
    targets = TARGETS.clone().requires_grad_()
    result = minimize(distance, START, circle, args=(targets,), batched=True, compile=compile)
    torch.testing.assert_close(result.x, TARGETS / TARGETS.norm(dim=1, keepdim=True))
    torch.testing.assert_close(result.multipliers, TARGETS.norm(dim=1) - 1)
    result.loss.sum().backward()
    torch.testing.assert_close(targets.grad, 2 * (TARGETS - result.x.detach()))


def test_a_prepared_solver_takes_them_too():
    solve = prepare(distance, START, circle, args=(TARGETS,), batched=True)
    torch.testing.assert_close(
        solve(START, args=(TARGETS.flip(1),)).x, (TARGETS / TARGETS.norm(dim=1, keepdim=True)).flip(1)
    )


def test_their_kinks_are_smoothed():
    result = minimize(distance, START, lambda x, _: le(x.abs().sum(1), 1), args=(TARGETS,), batched=True)
    torch.testing.assert_close(
        result.x, TARGETS.new_tensor([[0, 1], [0, -1], [-0.5, 0.5]]), atol=1e-6, rtol=0
    )


def test_functions_that_mix_the_members_are_not_taken_for_them():
    with pytest.raises(IndexError):
        minimize(
            lambda x, target: (x - x.mean(0) - target).square().sum(1), TARGETS, args=(TARGETS,), batched=True
        )
