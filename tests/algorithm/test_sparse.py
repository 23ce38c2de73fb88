"""Sparse problems as users write them, against known solutions."""

import io
import math

import numpy as np
import pytest
import scipy.sparse.linalg
import torch
from scipy import optimize, sparse
from torch.nn import functional

from tests.common import assert_near
from torchtr import TRNLP, Result, Status, eq, ge, le, minimize
from torchtr.batch.limits import Room
from torchtr.qp import Solver
from torchtr.qp.native import RecordedSolver

N = 300
DOUBLE = torch.float64


@pytest.fixture(autouse=True)
def sparse_solves(monkeypatch):
    """Every test here is about the sparse path."""
    calls, solve, record = [], Solver.solve_sparse, RecordedSolver.solve_sparse
    monkeypatch.setattr(Solver, "solve_sparse", lambda *given: calls.append(0) or solve(*given))
    monkeypatch.setattr(RecordedSolver, "solve_sparse", lambda *given: calls.append(0) or record(*given))
    yield calls
    assert calls


def draw(*shape, seed=0):
    generator = torch.Generator().manual_seed(seed)
    return torch.randn(shape, generator=generator, dtype=DOUBLE, device="cpu").to(torch.get_default_device())


def zeros(*shape, dtype=DOUBLE):
    return torch.zeros(shape, dtype=dtype)


def drive(x, distance=1.0):
    """A unit mass moves from rest to rest, in the time x["time"]."""
    (position, speed), step = x["state"].unbind(1), x["time"] / len(x["force"])
    return {
        "position": eq(position.diff(), step * (speed[1:] + speed[:-1]) / 2),
        "speed": eq(speed.diff(), step * x["force"]),
        "ends": eq(torch.stack([position[0], speed[0], position[-1] - distance, speed[-1]]), 0),
    }


def race(dtype=DOUBLE, longest=None, **options):
    """With |force| ≤ 1 the least time is 2·√distance."""
    start = {
        "time": 1 + zeros(dtype=dtype),
        "state": zeros(101, 2, dtype=dtype),
        "force": zeros(100, dtype=dtype),
    }
    bounds = {"lower": {"force": -1, "time": 0.1}, "upper": {"force": 1, "time": longest}}
    return minimize(lambda x, *_: x["time"], start, drive, **bounds, **options)


@pytest.mark.parametrize("dtype", [DOUBLE, torch.float32])
def test_minimum_time(dtype):
    result = race(dtype)
    assert result.status == Status.OPTIMAL
    assert_near(result.loss, 2, 1e-8 if dtype == DOUBLE else 1e-4)
    assert_near(result.x["force"], [1] * 50 + [-1] * 50, 1e-6 if dtype == DOUBLE else 1e-2)


def test_too_little_time_is_infeasible():
    result = race(longest=1.5)
    assert result.status == Status.INFEASIBLE
    assert_near(result.x["time"], 1.5)


def test_a_spent_budget_is_no_success():
    assert [race(max_iter=3).status, race(max_time=1e-9).status] == [Status.MAX_ITER, Status.MAX_TIME]


def test_a_warm_start_and_the_gradient_of_the_solution():
    distance = (1.1 + zeros()).requires_grad_()
    torch.save(race(), file := io.BytesIO())
    file.seek(0)
    earlier = torch.load(file)
    result = race(args=(distance,), warm_start=earlier)
    assert isinstance(earlier, Result) and result.success and result.iterations < earlier.iterations
    assert race(warm_start=earlier).iterations == 0
    for output in (result.x["time"], result.loss):
        assert_near(torch.autograd.grad(output, distance, retain_graph=True)[0], 1.1**-0.5)


@pytest.mark.parametrize("hessian", ["auto", "lbfgs"])
def test_elementwise_rows_with_their_multipliers_and_gradients(hessian):
    target = (draw(3, 24, 24) + 1).requires_grad_()
    result = minimize(
        lambda x: (x - target).square().sum(),
        zeros(3, 24, 24),
        lambda x: le(x.square().sum(0), 4),
        hessian=hessian,
    )
    lengths = target.norm(dim=0)
    wanted, seed = target * (2 / lengths).clamp_max(1), draw(3, 24, 24, seed=1)
    assert result.success
    assert_near(result.x, wanted)
    assert_near(result.multipliers, (lengths / 2 - 1).clamp_min(0))
    assert_near(*(torch.autograd.grad(x, target, seed)[0] for x in (result.x, wanted)), 1e-5)


def test_a_solution_that_is_not_unique_has_the_least_gradient():
    target = draw(N).requires_grad_()
    result = minimize(lambda x: (x.sum(0) - target).square().sum(), zeros(2, N))
    assert_near(torch.autograd.grad(result.x[0].sum(), target)[0], 0.5)


def test_total_variation_and_its_gradient():
    signal = ((torch.arange(N) >= N // 2) + 0.01 * draw(N)).requires_grad_()
    result = minimize(lambda x: (x - signal).square().sum() / 2 + 3 * x.diff().abs().sum(), signal.detach())
    low, high = signal.view(2, -1).mean(1) + torch.tensor([6 / N, -6 / N], dtype=DOUBLE)
    assert result.success
    assert_near(result.x.view(2, -1), torch.stack([low, high]).unsqueeze(1))
    assert_near(*(torch.autograd.grad(x, signal)[0] for x in (result.x[0], low)))


def test_a_linear_program_with_a_row_for_each_scenario():
    returns = 0.01 + 0.05 * draw(N, 10)
    result = minimize(
        lambda x: x["level"] + x["excess"].mean() / 0.1,
        {"weights": zeros(10), "level": zeros(), "excess": zeros(N)},
        lambda x: [ge(x["excess"], -returns @ x["weights"] - x["level"]), eq(x["weights"].sum(), 1)],
        lower={"weights": 0, "excess": 0},
    )
    wanted = optimize.linprog(
        np.r_[np.zeros(10), 1, np.full(N, 10 / N)],
        -np.c_[returns.cpu(), np.ones(N), np.eye(N)],
        np.zeros(N),
        [np.arange(N + 11) < 10],
        [1],
        [(0, None)] * 10 + [(None, None)] + [(0, None)] * N,
    )
    assert result.success
    assert_near(result.x["weights"], wanted.x[:10], 1e-8)
    assert_near(result.multipliers[0], wanted.ineqlin.marginals, 1e-8)


@pytest.mark.parametrize("dtype", [DOUBLE, torch.float32])
def test_transport_has_a_redundant_row(dtype):
    costs = draw(20, 20).abs().to(dtype)
    result = minimize(
        lambda x: (costs * x).sum(), 0 * costs, lambda x: [eq(x.sum(0), 1), eq(x.sum(1), 1)], lower=0
    )
    assert result.success
    assert_near(result.loss, costs.cpu()[optimize.linear_sum_assignment(costs.cpu())].sum(), 1e-5)


def test_an_equation_over_a_grid():
    stencil = torch.tensor([[[[0, -1, 0], [-1, 4, -1], [0, -1, 0]]]], dtype=DOUBLE)
    result = minimize(
        lambda x: 0.0, zeros(1, 20, 20), lambda x: eq(functional.conv2d(x, stencil, padding=1), x.exp() / 100)
    )
    line = sparse.diags_array([-1.0, 2, -1], offsets=[-1, 0, 1], shape=(20, 20))
    solve, wanted = sparse.linalg.factorized(sparse.kronsum(line, line, "csc")), np.zeros(400)
    for _ in range(100):
        wanted = solve(np.exp(wanted) / 100)
    assert result.success
    assert_near(result.x.flatten(), wanted)


def test_orthogonal_regression_finds_the_principal_axis():
    points = draw(1000, 2) @ torch.tensor([[3, 1], [0, 0.3]], dtype=DOUBLE)
    result = minimize(
        lambda x: (x["feet"] - points).square().sum(),
        {"feet": points, "normal": 1 + zeros(2)},
        lambda x: [eq(x["feet"] @ x["normal"], 0), eq(x["normal"].norm(), 1)],
    )
    assert result.success
    assert_near(result.loss, torch.linalg.svdvals(points.cpu())[1] ** 2)


def test_a_dense_loss_keeps_the_jacobian_sparse():
    target = draw(600).cumsum(0) / 10 + draw(600, seed=1)
    result = minimize(lambda x: (x - target).square().sum().log(), zeros(600), lambda x: ge(x.diff(), 0))
    assert result.success
    assert_near(result.x, optimize.isotonic_regression(target.cpu()).x, 1e-5)


@pytest.mark.parametrize(
    ("loss", "start", "least"),
    [
        (lambda x: (x * x - 1).square(), 0.0, 0.0),  # a maximum
        (lambda x: -x.square(), 0.0, -4.0),
        (lambda x: x**3, 1.0, -8.0),  # Newton's method stops at the point of inflection.
    ],
)
def test_a_stationary_point_that_is_no_minimum_is_left(loss, start, least):
    result = minimize(lambda x: loss(x).mean(), start + zeros(N), lower=-2, upper=2)
    assert result.success
    assert_near(result.loss, least)


def test_a_saddle_along_the_rows_is_left():
    start = torch.stack([1 + zeros(N), zeros(N)]) * 2
    result = minimize(lambda x: x[0].sum(), start, lambda x: eq(x.square().sum(0), 1))
    assert result.success
    assert_near(result.x[0], -1)


def test_small_entries_of_the_gradient_are_no_solution():
    result = minimize(lambda x: (x - 1).square().mean(), torch.zeros(250_000))
    assert result.success
    assert_near(result.x, 1, 1e-2)


def test_no_minimum():
    result = minimize(lambda x: x.sum(), zeros(N), lambda x: eq(x.diff(), 0))
    assert result.status == Status.UNBOUNDED


@pytest.mark.parametrize("raises", [False, True])
def test_steps_out_of_the_domain_are_taken_back(raises):
    def loss(x):
        return (30 * x).sum() - (torch.linalg.cholesky(x.view(-1, 1, 1)) if raises else x.sqrt()).log().sum()

    result = minimize(loss, 1 + zeros(N))
    assert result.success
    assert_near(result.x, 1 / 60)


def test_a_start_that_is_not_finite():
    result = minimize(lambda x: x.square().sum(), zeros(N), lambda x: {"root": ge((x - 5).sqrt(), 1)})
    assert result.status == Status.NON_FINITE and '"root"' in result.message


@pytest.mark.parametrize("door", ["minimize", "TRNLP"])
def test_a_batch(door):
    targets = draw(3, 2, 210) * torch.tensor([1e-3, 1, 5], dtype=DOUBLE).view(3, 1, 1)
    loss, rows = (
        lambda x, target: (x - target).square().sum((-2, -1)),
        lambda x, *_: le(x.square().sum(-2), 1),
    )
    if door == "minimize":
        result = minimize(loss, 0 * targets, rows, args=(targets.requires_grad_(),), batched=True)
        assert_near(torch.autograd.grad(result.x.sum(), targets)[0][0], 1)
        x = result.x
    else:
        x = (0 * targets).requires_grad_()
        result = TRNLP([x], lambda: rows(x), batched=True).solve(lambda: loss(x, targets))
    assert result.success.all() and len(result.iterations.unique()) > 1
    assert_near(x, targets / targets.norm(dim=1, keepdim=True).clamp_min(1))


def swing(**options):
    state, torque = zeros(81, 2).requires_grad_(), zeros(80).requires_grad_()

    def closure():
        rates = torch.stack([state[:-1, 1], torque - state[:-1, 0].sin()], 1)
        ends = state[[0, -1]] - torch.tensor([[0, 0], [math.pi, 0]], dtype=DOUBLE)
        return torque.square().mean(), [eq(state.diff(dim=0), rates / 10), eq(ends, 0)]

    return [state, torque], TRNLP([state, torque], **options), closure


def test_a_checkpoint_goes_on_exactly():
    (tensors, optimizer, closure), (copies, other, same) = swing(), swing()
    for _ in range(3):
        optimizer.step(closure)
    torch.save(optimizer.state_dict(), file := io.BytesIO())
    file.seek(0)
    other.load_state_dict(torch.load(file))
    for copy, tensor in zip(copies, tensors, strict=True):
        copy.data.copy_(tensor)
    for _ in range(25):
        assert optimizer.step(closure) == other.step(same)
    assert other.result.success and not other.result.estimated


def test_a_closure_may_change_its_pattern_between_steps():
    x = zeros(N).requires_grad_()
    optimizer, target = TRNLP([x]), draw(N)
    for shift in (1, 7):
        for _ in range(6):
            optimizer.step(lambda shift=shift: (2 * x + x.roll(shift) - target).square().sum())
        assert optimizer.result.success
        assert_near(2 * x + x.roll(shift), target)


def test_the_log_names_the_path(tmp_path):
    _, optimizer, closure = swing(log_dir=tmp_path)
    assert optimizer.solve(closure).success
    assert b"sparse: the problem was found sparse" in b"".join(
        path.read_bytes() for path in tmp_path.rglob("events*")
    )


def test_factors_that_would_not_fit_are_never_made(monkeypatch, sparse_solves):
    neighbours = draw(3, 20_000).argsort(1)  # A random graph has no small separator.
    monkeypatch.setattr("torchtr.planning.measurement.measure_memory", lambda _: Room(2**30, "a limit"))
    with pytest.raises(ValueError, match="20,000 variables.*lbfgs"):
        minimize(lambda x: x[neighbours].sum(0).square().sum(), draw(20_000), hessian="exact")
    assert not sparse_solves
    assert minimize(lambda x: x.diff().square().sum(), draw(20_000), hessian="exact").success


def test_a_fine_second_difference_is_resolved():
    with np.errstate(all="raise"):
        result = minimize(
            lambda x: x.square().mean(),
            zeros(5001),
            lambda x: [eq(x.diff(n=2) * 5000**2, -8), eq(x[[0, -1]], 0)],
        )
    places = torch.linspace(0, 1, 5001, dtype=DOUBLE)
    assert result.success
    assert_near(result.x, 4 * places * (1 - places))


def test_concave_regression_has_huge_multipliers():
    places = torch.arange(700, dtype=DOUBLE)
    seen = (places / 117).sin() + 0.1 * draw(700)
    result = minimize(lambda x: (x - seen).square().sum(), zeros(700), lambda x: le(x.diff(n=2), 0))
    basis = torch.cat(
        [1 + zeros(1, 700), -1 + zeros(1, 700), places[None], -(places - places[:, None]).relu()]
    )
    assert result.success
    assert_near(result.loss, optimize.nnls(basis.T, seen)[1] ** 2)


def test_kinks_that_make_the_hessian_dense():
    features = torch.linalg.qr(draw(N, N))[0]
    result = minimize(lambda x: x.square().sum() / 2 + (features @ x - draw(N, seed=1)).abs().sum(), zeros(N))
    assert result.success
    assert_near(features @ result.x, draw(N, seed=1).clamp(-1, 1))


def test_the_dense_rules_take_over_from_a_run_in_trouble():
    result = minimize(
        lambda x: x.mean(), zeros(250), lambda x: [ge(x[1:], 1.05 * x[:-1]), ge(x[0], 1)], max_iter=100
    )
    assert result.success
    assert_near(result.x / 1.05 ** torch.arange(250, dtype=DOUBLE), 1)


class SquareInNumPy(torch.autograd.Function):
    @staticmethod
    def forward(context, x):
        context.x = x.detach().numpy().copy()
        return x * x

    @staticmethod
    def backward(context, seed):
        return torch.tensor(2 * context.x * seed.detach().numpy())


def square_by_sampling(x):
    ramp = torch.tensor([[[[-10.0, 10]]]], dtype=DOUBLE)
    places = torch.stack([x / 10, 0 * x], 1).view(1, 1, -1, 2)
    return x * functional.grid_sample(ramp, places, align_corners=True).flatten()


@pytest.mark.parametrize("square", [SquareInNumPy.apply, square_by_sampling])
def test_rows_that_lose_their_second_derivatives(square):
    x = (0.1 + zeros(N)).requires_grad_()
    result = TRNLP([x], lambda: le(square(x[:20]) if x[0] > 0.5 else x[:20] ** 2, 1)).solve(
        lambda: (x - 3).square().sum()
    )
    assert result.success
    assert_near(x, [1] * 20 + [3] * (N - 20))


def test_costly_factors_are_left_to_limited_memory(sparse_solves):
    ends, target = (draw(2, 8000).abs() * 1e6).long() % 2000, draw(2000)
    result = minimize(lambda x: x[ends].diff(dim=0).square().sum() + (x - target).square().sum(), zeros(2000))
    assert result.success and not sparse_solves
    assert minimize(lambda x: x.diff().square().sum() + (x - target).square().sum(), zeros(2000)).success


def test_a_batch_changes_its_rules_after_a_member_has_finished():
    x, goals = (0.1 + zeros(2, 510)).requires_grad_(), torch.tensor([[0.1001], [30.0]], dtype=DOUBLE)

    def constraints():
        return le(SquareInNumPy.apply(x) if x[1, 0] > 8 else x**2, 100)

    optimizer = TRNLP([x], constraints, batched=True, hessian="lbfgs", radius=1e-3)
    result = optimizer.solve(lambda: (x - goals).square().sum(1))
    assert result.success.all()
    assert_near(x, [[0.1001], [10.0]])


def test_a_path_that_starts_on_its_bounds_and_has_a_free_final_time(monkeypatch):
    """How far a ferry gets on one charge. The distance is IPOPT's. Pivoted factors must stay sparse."""
    fills, factorise, steps = [], scipy.sparse.linalg.splu, 1000

    def note_fill(matrix):
        factors = factorise(matrix)
        fills.append(factors.nnz / matrix.nnz)
        return factors

    def motion(x):
        (place, speed, charge, power), states = x["path"].unbind(1), x["path"][:, :3]
        drag = 100 * speed**2 * (1 + 20 * place) + 0.4
        rates = torch.stack([speed, power * (0.5 + charge) - drag, -power], 1)
        change = x["time"] / steps * (rates[1:] + rates[:-1]) / 2
        return [eq(states.diff(dim=0), change), eq(states[0], states.new_tensor([0, 0, 0.5]))]

    def pose(path, time):
        return {"path": torch.tensor(path).double().repeat(steps + 1, 1), "time": torch.tensor(time).double()}

    monkeypatch.setattr(scipy.sparse.linalg, "splu", note_fill)
    result = minimize(
        lambda x: -x["path"][-1, 0],
        pose([0, 0.05, 0.25, 1], 0.3),
        motion,
        lower=0,
        upper=pose([9, 9, 0.5, 4], 9.0),
        max_iter=20,
    )
    assert result.success and abs(result.loss + 0.0252403) < 5e-8
    assert result.multipliers[1].abs().max() < 1e4
    assert max(fills) < 10
