"""What must hold on any accelerator, simulated or real. Run these with `--device`."""

import io

import pytest
import torch
from torch import nn

from benchmarks.families import FAMILIES
from tests.common import HS71_X, assert_near, hs71_constraints, hs71_loss
from torchtr import TRNLP, Status, between, eq, le, minimize

MEMBERS = 2100  # Fewer would go to the host at once.


def project(point, radius, x0, **options):
    """The nearest point in a ball."""
    return minimize(
        lambda x, point, _: (x - point).square().sum(),
        x0,
        lambda x, _, radius: le(x.square().sum(), radius**2),
        args=(point, radius),
        **options,
    )


def draw_points(size):
    return torch.randn(size, 3, dtype=torch.float64, generator=torch.Generator().manual_seed(0))


def nearest_in_unit_ball(points):
    return points / points.norm(dim=-1, keepdim=True).clamp_min(1)


@pytest.mark.parametrize(
    ("name", "door", "dtype"),
    [
        ("arm", "solve", torch.float64),
        ("curve", "optimize", torch.float64),
        ("arm", "optimize", torch.float32),
    ],
)
def test_a_batch_ends_as_on_the_cpu(accelerator, name, door, dtype):
    expected, result = (
        getattr(FAMILIES[name](MEMBERS, where, dtype), door)() for where in ("cpu", accelerator)
    )
    assert {result.status.device, result.loss.device, result.iterations.device} == {accelerator}
    # Rounding may send a hard member to another local solution.
    assert (result.status.cpu() == expected.status).double().mean() > 0.998
    assert torch.isclose(result.loss.cpu(), expected.loss, rtol=1e-3).double().mean() > 0.98
    assert result.qp_rescues < 0.03 * result.qp_solves


def test_functions_with_no_trace_finish_on_the_host_too(accelerator):
    family = FAMILIES["curve"](MEMBERS, accelerator)
    assert_near(family.solve(compile=False).x.cpu(), FAMILIES["curve"](MEMBERS).solve().x, 1e-5)


@pytest.mark.parametrize("errors", ["least_squares", "likelihood"])
def test_standard_errors_are_those_of_the_cpu(accelerator, errors):
    expected, result = (FAMILIES["curve"](20, where).solve(errors=errors) for where in ("cpu", accelerator))
    assert result.covariance.device == accelerator
    assert_near(result.standard_errors.cpu(), expected.standard_errors, 1e-5)


def test_a_log_and_a_callback_see_the_members_of_both_places(accelerator):
    class Writer(dict):
        def add_scalar(self, tag, value, *_):
            self[tag] = value

    seen, writer = [], Writer()
    FAMILIES["curve"](MEMBERS, accelerator).solve(writer=writer, callback=lambda now: seen.append(now.status))
    assert all(status.device == accelerator and len(status) == MEMBERS for status in seen)
    assert writer["trnlp_status/optimal"] == 1


def test_a_run_goes_on_from_its_state_dict(accelerator):
    def build():
        x = torch.tensor([1.0, 5, 5, 1], dtype=torch.float64, device=accelerator, requires_grad=True)
        return x, TRNLP([x], lambda: hs71_constraints(x), lower=1, upper=5)

    (x, first), (y, second), file = build(), build(), io.BytesIO()
    for _ in range(3):
        first.step(lambda: hs71_loss(x))
    torch.save(first.state_dict(), file)
    second.load_state_dict(torch.load(io.BytesIO(file.getvalue()), map_location="cpu"))
    y.data.copy_(x)
    assert second.solve(lambda: hs71_loss(y)).success
    assert_near(y, HS71_X)


@pytest.mark.parametrize("batched", [False, True])
def test_args_from_another_device_are_moved_with_their_gradients(accelerator, batched):
    points = 3 * draw_points(5)[slice(None) if batched else 0]
    given, expected = points.clone().requires_grad_(), points.clone().requires_grad_()
    radii, x0 = (
        torch.ones(points.shape[:-1], dtype=torch.float64),
        torch.zeros_like(points, device=accelerator),
    )
    result = project(given, radii, x0=x0, batched=batched)
    assert result.x.device == accelerator
    assert_near(result.x.cpu(), nearest_in_unit_ball(points))
    result.x[..., 0].sum().backward()
    nearest_in_unit_ball(expected)[..., 0].sum().backward()
    assert_near(given.grad, expected.grad)


@pytest.mark.parametrize("differentiate", [torch.func.jacrev, torch.func.jacfwd])
def test_jacobians_of_solutions_under_vmap(accelerator, differentiate):
    points, x0 = 3 * draw_points(5), torch.zeros_like(draw_points(1)[0], device=accelerator)
    layer = differentiate(lambda point: project(point, 1.0, x0, tol=1e-9).x)
    found = torch.func.vmap(layer)(points.to(accelerator))
    assert found.device == accelerator
    assert_near(found.cpu(), torch.func.vmap(differentiate(nearest_in_unit_ball))(points))


def test_multipliers_have_their_gradients(accelerator):
    point = torch.tensor([3.0, 4.0], dtype=torch.float64, device=accelerator, requires_grad=True)
    project(point, 1.0, torch.zeros_like(point), multiplier_grad=True).multipliers.backward()
    assert_near(point.grad.cpu(), [0.6, 0.8])  # The multiplier is |point| - 1.


def test_args_that_belong_on_the_host_stay_there(accelerator):
    x0 = torch.zeros(2, dtype=torch.float64, device=accelerator)
    result = minimize(lambda x, shift: (x - shift.numpy().sum()).square().sum(), x0, args=(torch.ones(3),))
    assert_near(result.x, 3.0)


def test_bounds_and_limits_from_another_device_are_refused_by_name(accelerator):
    x0, ones = torch.zeros(2, device=accelerator), torch.ones(2)
    with pytest.raises(ValueError, match=f"`upper` is on cpu but x0 is on {accelerator}"):
        minimize(lambda x: x.sum(), x0, upper=ones)
    with pytest.raises(ValueError, match=r"between\(\) got a value on .* and a limit on cpu"):
        minimize(lambda x: x.sum(), x0, lambda x: between(x, -ones, ones))


def test_dropout_draws_the_same_in_each_call_of_a_step(accelerator):
    x = torch.ones(40, dtype=torch.float64, device=accelerator, requires_grad=True)
    masks, optimizer = [], TRNLP([x], lambda: eq(x.sum(), 30), minibatch=False)

    def closure():
        masks.append(nn.functional.dropout(torch.ones_like(x)))
        return (masks[-1] * x).cosh().sum()

    torch.manual_seed(0)
    expected = [nn.functional.dropout(torch.ones_like(x)) for _ in range(2)]
    torch.manual_seed(0)
    for mask in expected:
        masks.clear()
        optimizer.step(closure)
        assert len(masks) > 1 and all(torch.equal(mask, drawn) for drawn in masks)


def test_a_model_trains_on_minibatches(accelerator):
    samples = (draw_points(256).float() + torch.tensor([2.0, 0, 0])).to(accelerator)
    x = torch.zeros(3, device=accelerator, requires_grad=True)
    optimizer = TRNLP([x], lambda: le(x.square().sum(), 1), minibatch=True)
    for batch in samples.split(32) * 15:
        optimizer.step(lambda batch=batch: (x - batch).square().sum(1).mean())
    assert_near(x, nearest_in_unit_ball(samples.mean(0)), 0.1)


def test_more_eigenproblems_than_one_call_takes(accelerator):
    """Each member starts at a saddle, whose curvature takes an eigenvalue to mend."""
    x0 = torch.zeros(33_000, 2, dtype=torch.float64, device=accelerator)
    depths = torch.ones_like(x0[:, 0]).requires_grad_()
    result = minimize(lambda x, a: x[0] ** 2 + (x[1] ** 2 - a) ** 2, x0, args=(depths,), batched=True)
    assert (result.status == Status.OPTIMAL).all()
    assert_near(result.x.abs(), [0, 1])
    result.x[:, 1].abs().sum().backward()
    assert_near(depths.grad, 0.5)


@pytest.mark.parametrize("options", [{}, {"qp": "qpth"}], ids=["algebra on the host", "on the device"])
def test_a_network_under_many_rows_steps_as_on_the_cpu(accelerator, options):
    def fit(where):
        with torch.random.fork_rng(devices=[]):
            torch.manual_seed(0)
            model = nn.Sequential(nn.Linear(3, 20), nn.Tanh(), nn.Linear(20, 20), nn.Tanh(), nn.Linear(20, 1))
        model, points = model.double().to(where), draw_points(80).to(where)

        def closure():
            values = model(points)[:, 0]
            return (values - 1).square().mean(), [eq(values[:40], points[:40, 0]), le(values[40:], 0.2)]

        return TRNLP(model.parameters(), lower=-0.5, **options).solve(closure, max_iter=6)

    expected, result = fit("cpu"), fit(accelerator)
    assert result.plan.rules.name == "stabilised"
    for found, wanted in zip(result.x, expected.x, strict=True):
        assert_near(found.cpu(), wanted, 1e-6)


@pytest.mark.parametrize("door", ["minimize", "TRNLP"])
def test_a_sparse_problem_keeps_its_functions_on_the_device(accelerator, door):
    target = torch.linspace(-2, 3, 600, dtype=torch.float64).view(2, -1).to(accelerator).requires_grad_()
    wanted, seen = target / target.norm(dim=0), set()

    def loss(x):
        seen.add(x.device)
        return (x - target).square().sum(), eq(x.square().sum(0), 1)

    if door == "minimize":
        assert not minimize(loss, torch.ones_like(target), max_time=1e-9).success
        x = minimize(loss, torch.ones_like(target)).x
        torch.testing.assert_close(*(torch.autograd.grad(y[0].sum(), target)[0] for y in (x, wanted)))
    else:
        optimizer = TRNLP([x := torch.ones_like(target, requires_grad=True)])
        for step in range(20):
            optimizer.step(lambda step=step: (loss(x)[0] + min(step, 3), loss(x)[1]))
        assert optimizer.result.success
    assert seen == {x.device} == {accelerator}
    torch.testing.assert_close(x, wanted)
