"""TRNLP as a torch.optim optimizer: closures, parameters, statuses and bad input."""

import copy
import math
import subprocess
import sys
import warnings

import numpy as np
import pytest
import torch
from torch import nn

from tests.common import (
    HESSIANS,
    HS71_LOSS,
    HS71_MULTIPLIERS,
    HS71_X,
    assert_near,
    hs71,
    hs71_constraints,
    hs71_loss,
    rosenbrock,
    tensor,
    variable,
)
from torchtr import TRNLP, Status, between, eq, ge, le, minimize


@pytest.mark.parametrize("hessian", HESSIANS)
@pytest.mark.parametrize("norm", ["inf", "l1"])
@pytest.mark.parametrize("variant", ["robust", "paper"])
def test_solves_hs71(hessian, norm, variant, qp):
    x, optimizer, closure = hs71(hessian=hessian, norm=norm, variant=variant, qp=qp)
    result = optimizer.solve(closure)
    assert result.status is Status.OPTIMAL
    assert optimizer.done
    assert_near(x, HS71_X, 1e-5)
    assert_near(result.loss, HS71_LOSS, 1e-5)
    assert torch.equal(result.x[0], x)
    for name, multiplier in HS71_MULTIPLIERS.items():
        assert_near(result.multipliers[name], multiplier, 1e-5)


@pytest.mark.parametrize("max_iter", [0, 2, 100])
def test_reported_residuals_hold_at_the_reported_point(max_iter, qp):
    x, optimizer, closure = hs71(qp=qp)
    result = optimizer.solve(closure, max_iter)
    multipliers = result.multipliers
    lagrangian = closure() + multipliers["volume"] * x.prod() + multipliers["sphere"] * (x @ x)
    gradient = torch.autograd.grad(lagrangian, x)[0] + result.bound_multipliers[0]
    assert_near(result.stationarity, gradient.abs().max(), 1e-12)
    assert_near(result.violation, max(25 - x.prod(), (x @ x - 40).abs()).detach(), 1e-12)
    assert result.iterations <= max_iter
    assert result.status == (Status.OPTIMAL if max_iter == 100 else Status.MAX_ITER)


@pytest.mark.parametrize("hessian", HESSIANS)
def test_solve_makes_the_iterates_of_repeated_steps(hessian, qp):
    x, optimizer, closure = hs71(hessian=hessian, qp=qp)
    stepped = []
    while not optimizer.done:
        before = closure().item()
        assert optimizer.step(closure).item() == before
        stepped.append(x.detach().clone())
    solved = []
    watched = hs71(hessian=hessian, qp=qp, callback=lambda result: solved.append(result.x[0]))
    watched[1].solve(watched[2])
    plain = hs71(hessian=hessian, qp=qp)
    assert plain[1].solve(plain[2]).iterations == len(solved) == optimizer.result.iterations
    assert torch.equal(torch.stack(solved), torch.stack(stepped[: len(solved)]))
    assert torch.equal(plain[0], x)


@pytest.mark.parametrize("clears", [False, True])
@pytest.mark.parametrize("returns", ["graph", "detached", "number", "constraints"])
def test_closure_may_call_backward_over_stale_gradients(clears, returns, qp):
    x = variable([1.0, 5, 5, 1])
    x.grad = torch.full_like(x, 1e3)
    shared = returns == "constraints"
    optimizer = TRNLP([x], None if shared else lambda: hs71_constraints(x), lower=1, upper=5, qp=qp)

    def closure():
        if clears:
            optimizer.zero_grad()
        y = x.exp().log()
        loss = hs71_loss(y)
        loss.backward()
        if shared:
            return loss, hs71_constraints(y)
        return {"graph": loss, "detached": loss.detach(), "number": loss.item()}[returns]

    assert optimizer.solve(closure).success
    assert_near(x, HS71_X)


def test_multipliers_have_the_structure_of_the_constraints(qp):
    x = variable([[0.0, 0], [0, 0]])
    constraints = {
        "low": lambda: (ge(x[0], tensor([1, -math.inf])), [eq(x[1, 0], 3)]),
        "high": lambda: le(x, 4),
    }
    target = tensor([[0, 0], [0, 6]])
    result = TRNLP([x], constraints, qp=qp).solve(lambda: (x - target).square().sum() / 2)
    floors, (equality,) = result.multipliers["low"]
    assert_near(floors, [-1, 0])
    assert_near(equality, -3)
    assert_near(result.multipliers["high"], [[0, 0], [0, 2]])


def test_limits_may_depend_on_the_parameters(qp):
    x = variable([0.0, 1, 2, 0])

    def constraints():
        return [between(x[1], x[0], x[2]), le(1, x[3]), between(x[3], 1, 1)]

    result = TRNLP([x], constraints, qp=qp).solve(lambda: (x - tensor([3, 1, 5, 0])).square().sum() / 2)
    assert_near(x, [2, 2, 5, 1])
    assert_near(result.multipliers[0], -1)


def test_awkward_parameters(qp):
    scalar, single = variable(3.0), variable([1.0, 1], torch.float32)
    transposed = torch.zeros(3, 2, dtype=torch.float64).T.requires_grad_()
    wave, frozen, unused = variable([1 + 0j], torch.complex128), tensor([7.0]), variable([0.0, 9])
    groups = [
        {"params": [scalar], "lower": 2},
        {"params": [transposed, frozen, unused], "upper": np.array(10.0)},
        {"params": [single, wave]},
    ]
    target = torch.arange(6.0).reshape(2, 3)

    def closure():
        loss = scalar**2 + (transposed - target).square().sum() + (single - frozen).square().sum()
        return loss + (wave - 2j).abs().square().sum(), [eq(wave.abs().square(), 1), le(single[0], 5)]

    assert TRNLP(groups, qp=qp).solve(closure).success
    assert_near(scalar, 2, 0.0)
    assert_near(transposed, target, 1e-4)
    assert_near(single, [5, 7], 1e-4)
    assert_near(torch.view_as_real(wave), [[0, 1]], 1e-4)
    assert_near(frozen, 7, 0.0)
    assert_near(unused, [0, 9], 0.0)


def test_named_shared_and_added_parameters(qp):
    first, second, extra = nn.Linear(1, 1, bias=False), nn.Linear(1, 1, bias=False), variable([5.0])
    second.weight = first.weight
    model = nn.Sequential(first, second).double()
    optimizer = TRNLP(model.named_parameters(), lambda: ge(first.weight, 1), qp=qp)

    def closure():
        return (model(tensor([1.0])) - 4).square().sum() + (extra - first.weight).square().sum()

    assert list(optimizer.solve(closure).x) == ["0.weight"]
    assert_near(extra, 5, 0.0)
    optimizer.add_param_group({"params": [("extra", extra)]})
    result = optimizer.solve(closure)
    assert_near(result.x["extra"], 2)
    assert_near(result.x["0.weight"], 2)


@pytest.mark.parametrize("noise", [0.0, 1e-6])
def test_stepping_past_the_end(noise, device):
    x, optimizer, closure = hs71(torch.float32)
    assert optimizer.solve(closure).success
    generator = np.random.default_rng(0)
    for _ in range(200):
        optimizer.step(lambda: closure() + noise * generator.normal())
        assert_near(x, HS71_X, 2e-3)


@pytest.mark.parametrize("hessian", HESSIANS)
def test_finished_optimizer_follows_every_change(hessian, qp):
    x, slope = variable([0.0, 0]), tensor([0.0, 0])
    optimizer = TRNLP([x], lambda: le(x @ x, 1), hessian=hessian, qp=qp)

    def closure():
        return x @ x / 2 + slope @ x

    assert optimizer.solve(closure).iterations == 0
    slope[0] = 3  # The values at x are the same as before; only the gradient differs.
    optimizer.step(closure)
    assert not optimizer.done
    assert optimizer.solve(closure).success
    assert_near(x, [-1, 0])
    optimizer.param_groups[0]["lower"] = -0.5
    assert optimizer.solve(closure).success
    assert_near(x, [-0.5, 0])
    x.data.fill_(9)
    assert optimizer.solve(closure).success
    assert_near(x, [-0.5, 0])
    assert optimizer.solve(lambda: (closure(), {"new": ge(x[1], 0.25)})).success
    assert_near(x, [-0.5, 0.25])


def test_small_change_takes_two_iterations(qp):
    x, volume = variable([1.0, 5, 5, 1]), tensor(25.0)
    optimizer = TRNLP([x], lambda: [ge(x.prod(), volume), eq(x @ x, 40)], lower=1, upper=5, qp=qp)
    cold = optimizer.solve(lambda: hs71_loss(x)).iterations
    volume *= 1.001
    result = optimizer.solve(lambda: hs71_loss(x))
    assert result.success
    assert 1 <= result.iterations - cold <= 2


def test_run_without_success_leaves_its_best_point_and_can_go_on(qp):
    x, seen = variable([0.0, 1]), []
    optimizer = TRNLP([x], lambda: eq(x @ x, 1), qp=qp, callback=seen.append)

    def closure():
        return 2 * (x @ x - 1) - x[0]

    for _ in range(30):
        result = optimizer.solve(closure, max_iter=1)
        if result.success:
            break
        assert result.status == Status.MAX_ITER
        assert_near(x @ x, 1.0)
        assert_near(result.loss, closure().detach(), 1e-15)
    assert result.iterations > 1
    assert_near(x, [1, 0])


def test_callback_stops_the_run(qp):
    _, optimizer, closure = hs71(qp=qp, callback=lambda result: result.iterations == 2)
    result = optimizer.solve(closure)
    assert (result.status, result.iterations) == (Status.STOPPED, 2)
    assert "sphere" in result.message
    assert optimizer.solve(closure).success


def test_steps_respect_max_iter():
    _, optimizer, closure = hs71(max_iter=2)
    for _ in range(4):
        optimizer.step(closure)
    assert (optimizer.result.status, optimizer.result.iterations) == (Status.MAX_ITER, 2)


def test_hooks_no_grad_and_copies():
    x, optimizer, closure = hs71()
    calls = []
    optimizer.register_step_pre_hook(lambda *_: calls.append("pre"))
    optimizer.register_step_post_hook(lambda *_: calls.append("post"))
    with torch.no_grad():
        result = optimizer.solve(closure)
    assert_near(x, HS71_X)
    assert calls == ["pre", "post"] * (result.iterations + 1)
    assert copy.deepcopy(optimizer).result.iterations == result.iterations


def test_batched_members_are_independent(qp):
    x, radius = variable([[0.0, 0]] * 4), tensor([1, 4, -1, math.nan])
    upper = tensor([[9, 9], [1, 9], [9, 9], [9, 9]])
    optimizer = TRNLP([x], lambda: {"ball": le(x.square().sum(1), radius)}, upper=upper, batched=True, qp=qp)
    result = optimizer.solve(lambda: -x.sum(1))
    assert result.status.tolist() == [Status.OPTIMAL, Status.OPTIMAL, Status.INFEASIBLE, Status.NON_FINITE]
    assert_near(x, [[0.5**0.5] * 2, [1, 3**0.5], [0, 0], [0, 0]], 1e-5)
    assert ["ball" in message for message in result.message] == [False, False, True, True]
    alone = minimize(lambda x: -x.sum(), tensor([0, 0]), lambda x: le(x @ x, 1), upper=9, qp=qp)
    assert (result.iterations[0], result.evaluations[0]) == (alone.iterations, alone.evaluations)


@pytest.mark.parametrize("size", [0, 1])
def test_batches_of_none_and_of_one(size):
    x = torch.ones(size, 2, dtype=torch.float64, requires_grad=True)
    optimizer = TRNLP([x], lambda: ge(x.sum(1), 4), batched=True)
    assert optimizer.step(lambda: x.square().sum(1)).shape == (size,)
    result = optimizer.solve(lambda: x.square().sum(1))
    assert result.success.tolist() == [True] * size
    assert_near(x, 2.0)


def test_cut_graph_is_named_and_no_success():
    x = variable([0.0, 0])
    for cut in (lambda: torch.tensor([x[0].item()]), x.detach, lambda: (x > 3).double()):
        with pytest.warns(UserWarning, match='"cut" has no gradient'):
            result = TRNLP([x], {"cut": lambda cut=cut: ge(cut(), 1)}).solve(lambda: x @ x)
        assert not result.success
        assert "cut" in result.message


def test_loss_with_a_cut_graph_is_refused():
    x = variable([1.0, 2])
    with pytest.raises(ValueError, match="no gradient"):
        TRNLP([x]).solve(lambda: (x @ x).detach())
    assert_near(x, [1, 2], 0.0)


def test_late_binding_warns_once():
    x = variable([0.0] * 5)
    with pytest.warns(UserWarning, match="identical") as caught:
        TRNLP([x], [lambda: ge(x[i], i) for i in range(5)]).solve(lambda: x @ x)  # noqa: B023
    assert len(caught) == 1
    with warnings.catch_warnings(action="error"):
        TRNLP([x], [lambda i=i: ge(x[i], i) for i in range(5)]).solve(lambda: x @ x)
    assert_near(x, [0, 1, 2, 3, 4])


@pytest.mark.parametrize(
    ("mistake", "words"),
    [
        (lambda x: TRNLP([x]).step(lambda: x * x), r"loss must be a scalar.*\(2,\)"),
        (lambda x: TRNLP([x]).step(lambda: None), "loss must be a real tensor"),
        (lambda x: TRNLP([x], batched=True).step(x.sum), r"shape \(2,\)"),
        (lambda x: TRNLP([x], lambda: ge(x.sum()), batched=True).step(x.sin), "batch dimension"),
        (lambda x: TRNLP([x], lower=2, upper=1), "`lower` = 2 and `upper` = 1"),
        (lambda x: TRNLP([x], upper=tensor([1, math.nan])), "`upper` holds NaN"),
        (lambda x: TRNLP([x], lower=torch.zeros(3)), "`lower` has shape"),
        (lambda x: TRNLP([x], lambda: ge(x[x > 0.5], -9)).solve(lambda: x @ x), "changed its shape"),
        (lambda x: TRNLP([x], lambda: between(x, tensor([0, 3]), 2)).step(x.sum), "lower > upper"),
        (lambda x: TRNLP([x], hesian="bfgs"), "`hesian`; did you mean `hessian`"),
        (lambda x: TRNLP([x], hessian="newton"), "`hessian` must be one of"),
        (lambda x: TRNLP([x], radius=-1), "`radius` must be a positive"),
        (lambda x: TRNLP([x]).solve(x.sum, max_iter=1.5), "`max_iter` must be an integer"),
        (lambda x: TRNLP([{"params": [x], "lr": 0.1}]), "lr"),
        (lambda x: TRNLP([x, torch.ones(1, device="meta", requires_grad=True)]), "one device"),
        (lambda x: TRNLP([x.detach().half().requires_grad_()]), "float16.*float()"),
        (lambda x: TRNLP([x.detach()]), "requires grad"),
        (lambda x: TRNLP([x]).step(), "needs a `closure`"),
        (lambda x: TRNLP([x], ge(x)), "must be a closure"),
        (
            lambda x: TRNLP([x], lambda: {"budget": x.sum()}).step(x.sum),
            '"budget" is a bare tensor.*eq.*le.*ge',
        ),
        (lambda x: TRNLP([x], lambda: x >= 0).step(x.sum), "boolean.*eq.*le.*ge"),
        (lambda x: ge(x >= 0), "boolean"),
        (lambda x: le(x, torch.ones(3)), "do not broadcast"),
        (lambda x: eq([x[0], x[1]]), "torch.stack"),
        (lambda x: between(x, 2, 1), "lower=2.0 and upper=1.0"),
    ],
)
def test_mistakes_get_a_clear_error(mistake, words):
    x = variable([1.0, 2])
    with pytest.raises((TypeError, ValueError), match=words):
        mistake(x)
    assert_near(x, [1, 2], 0.0)


@pytest.mark.parametrize("hessian", ["exact", "bfgs"])
def test_too_large_is_refused_with_the_way_out(hessian):
    x = torch.ones(200_000, requires_grad=True)
    with pytest.raises(ValueError, match="200,000 variables.*lbfgs"):
        TRNLP([x], hessian=hessian).step(lambda: x.sum() ** 2)
    with pytest.raises(ValueError, match="200,000 constraint rows.*`lower`"):
        TRNLP([x], lambda: ge(x), norm="inf").step(x.sum)


def test_leaves_no_trace(capfd, tmp_path, monkeypatch, qp):
    def settings():
        return torch.get_default_dtype(), torch.get_num_threads(), torch.get_rng_state().tolist()

    monkeypatch.chdir(tmp_path)
    before = settings()
    with warnings.catch_warnings(action="error"):
        _, optimizer, closure = hs71(qp=qp)
        optimizer.solve(closure)
        minimize(rosenbrock, tensor([0, 0]), lambda x: le(x @ x, -1), qp=qp)
    assert settings() == before
    assert capfd.readouterr() == ("", "")
    assert not list(tmp_path.iterdir())


def test_import_loads_nothing_heavy():
    code = "import sys, torchtr; print(*{'qpth', 'numba', 'tensorboard', 'cvxpy'} & set(sys.modules))"
    assert subprocess.run([sys.executable, "-c", code], capture_output=True, check=True).stdout.strip() == b""


def test_a_loop_over_step_ends_on_an_infeasible_problem():
    """Its escapes and restarts must not pass for a closure that has changed."""
    x = variable([1.0, 2])
    optimizer = TRNLP([x], lambda: [le(x @ x, 1), ge(x.sum(), 3)])
    for _ in range(80):
        optimizer.step(lambda: x[0] ** 2)
    assert optimizer.result.status == Status.INFEASIBLE
