"""The whole iteration as a device's kernel. On the simulated device, a stand-in for the driver runs it."""

from contextlib import nullcontext

import pytest
import torch

from benchmarks.families import FAMILIES
from tests.common import assert_near
from torchtr import TRNLP, Status, le, minimize

pytestmark = pytest.mark.filterwarnings("error:device_kernel")


@pytest.fixture(autouse=True)
def driver(accelerator):
    if accelerator.type == "sim":
        from tests.devices.driver import standing_in
    with standing_in() if accelerator.type == "sim" else nullcontext():
        yield


def draw(size, device):
    generator = torch.Generator().manual_seed(size)
    return (2 * torch.randn(size, 3, dtype=torch.float64, generator=generator)).to(device)


def project(points, **options):
    return minimize(
        lambda x, point: (x - point).square().sum(),
        torch.zeros_like(points),
        lambda x, point: le(x @ x, 1),
        args=(points,),
        batched=True,
        device_kernel=True,
        **options,
    )


def by_formula(points):
    return points / points.norm(dim=1, keepdim=True).clamp_min(1)


@pytest.mark.parametrize("size", [1, 33, 300])
def test_projections_and_their_gradients(accelerator, size):
    points = draw(size, accelerator).requires_grad_()
    result = project(points, tol=1e-9)
    assert result.plan.place.name == accelerator.type and result.x.device == accelerator
    assert_near(result.x, by_formula(points).detach())
    assert_near(*(torch.autograd.grad(x[:, 0].sum(), points)[0] for x in (result.x, by_formula(points))))


def test_a_closure_with_new_data_and_a_member_that_is_not_a_number(accelerator):
    points = draw(300, accelerator)
    x = torch.zeros_like(points, requires_grad=True)
    optimizer = TRNLP([x], lambda: le(x.square().sum(1), 1), batched=True, device_kernel=True)
    optimizer.solve(lambda: (x - points).square().sum(1))
    points += 0.5
    points[7] = torch.nan
    result = optimizer.solve(lambda: (x - points).square().sum(1))
    assert result.plan.place.name == accelerator.type and (~result.success).nonzero().tolist() == [[7]]
    assert_near(x[8:], by_formula(points[8:]), 1e-5)


def test_hard_members_end_as_on_the_cpu_whatever_the_workspace_held(accelerator):
    """Some of these arms need restoration, and some have no solution."""
    expected = FAMILIES["arm"](500).solve()
    torch.use_deterministic_algorithms(True, warn_only=True)  # It fills new memory with bits that are NaN.
    try:
        found = FAMILIES["arm"](500, accelerator).solve(device_kernel=True)
    finally:
        torch.use_deterministic_algorithms(False)
    assert found.plan.place.name == accelerator.type and (expected.status == Status.INFEASIBLE).any()
    assert (found.status.cpu() == expected.status).sum() >= 498
    assert ((found.x.cpu() - expected.x).abs().amax(1) < 1e-6).sum() >= 490
    assert found.qp_solves == pytest.approx(expected.qp_solves, rel=0.05)


def test_a_callback_and_a_log_see_each_iteration(accelerator, tmp_path):
    seen = []
    result = project(draw(300, accelerator), log_dir=tmp_path, callback=lambda so_far: seen.append(so_far))
    assert [int(so_far.iterations.max()) for so_far in seen[:3]] == [1, 2, 3]
    assert result.plan.place.name == accelerator.type and result.success.all() and list(tmp_path.iterdir())


@pytest.mark.parametrize(
    "n, options, reason", [(3, {"compile": False}, "not one program"), (120, {}, "too large for one thread")]
)
def test_the_plan_says_why_there_is_no_kernel(accelerator, n, options, reason):
    points = torch.ones(2, n, dtype=torch.float64, device=accelerator)
    result = project(points, **options)
    assert result.plan.place.name == "cpu" and reason in result.plan.place.reason
    assert_near(result.x, n**-0.5)


def test_variables_on_the_cpu_stay_there():
    result = project(draw(5, "cpu"))
    assert result.success.all() and "not on an NVIDIA GPU" in result.plan.place.reason
