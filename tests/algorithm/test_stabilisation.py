"""Problems with many rows that nearly depend on each other, against known solutions."""

import io
from math import pi
from types import SimpleNamespace

import daqp
import numpy as np
import pytest
import torch
from scipy.optimize import isotonic_regression
from torch import nn

from tests.common import build_problem
from torchtr import TRNLP, Status, between, eq, ge, le, minimize
from torchtr.options import Options
from torchtr.planning.facts import Origin
from torchtr.planning.planner import Planner
from torchtr.problem import operators
from torchtr.problem.domain import try_derivatives
from torchtr.qp.soft import gram, newton

N = 420


@pytest.fixture(autouse=True)
def without_sparse_rules(monkeypatch):
    """The solutions are known because the losses are separable, which would make these problems sparse."""
    monkeypatch.setattr("torchtr.planning.rules.MAX_UNSEARCHED_VARIABLES", float("inf"))


@pytest.fixture(params=["gram", "newton", "gradients", "products"])
def algebra(request, monkeypatch):
    """Each way to a step, at a size that would not call for it."""
    if request.param != "gram":
        monkeypatch.setattr(gram, "MAX_GRAM_WORK", 0)
    if request.param == "gradients":
        monkeypatch.setattr(newton, "MAX_NEWTON_WORK", 0)
    if request.param == "products":
        monkeypatch.setattr("torchtr.planning.evaluator.MAX_JACOBIAN_ENTRIES", 0)
        monkeypatch.setattr(operators, "find_uses", lambda *_: [])


def draw(*shape, seed=0):
    return torch.randn(shape, generator=torch.Generator().manual_seed(seed), dtype=torch.float64)


def is_stabilised(result):
    return result.plan.rules.name == "stabilised"


@pytest.mark.parametrize("bound", [None, 0.8])
def test_a_quadratic_program_has_the_solution_of_another_solver(bound, algebra):
    basis, target, weights = draw(20, N) / N**0.5, draw(N, seed=1), 1 + 9 * draw(N, seed=2).sigmoid()
    equal, ranged = draw(30, 6, seed=3) @ basis[:6], draw(60, 14, seed=4) @ basis[6:]
    result = minimize(
        lambda x: weights @ (x - target).square() / 2,
        torch.zeros(N, dtype=torch.float64),
        lambda x: [eq(equal @ x, 0), between(ranged @ x, -0.5, 1)],
        lower=bound and -bound,
        upper=bound,
    )
    rows, most = torch.cat([basis[:6], ranged]).numpy(), bound or 1e3
    upper, lower = (np.r_[[sign * most] * N, [0] * 6, [limit] * 60] for sign, limit in ((1, 1), (-1, -0.5)))
    wanted = daqp.solve(
        weights.diag().numpy(), -(weights * target).numpy(), rows, upper, lower, primal_tol=1e-10
    )
    assert is_stabilised(result)
    assert result.status == Status.OPTIMAL
    np.testing.assert_allclose(result.x.cpu(), wanted[0], atol=1e-5)
    np.testing.assert_allclose(result.multipliers[1].cpu(), wanted[3]["lam"][N + 6 :], atol=1e-4)


@pytest.mark.parametrize("dtype", [torch.float64, torch.float32])
def test_the_nearest_orthonormal_matrix_is_the_polar_factor(dtype, algebra):
    target = draw(12, 40)
    left, _, right = torch.linalg.svd(target, full_matrices=False)
    result = minimize(
        lambda w: (w - target.to(w)).square().sum(),
        draw(12, 40, seed=1).to(dtype) / 6,
        lambda w: eq(w @ w.T, torch.eye(12, dtype=dtype)),
    )
    assert is_stabilised(result)
    assert result.status == Status.OPTIMAL
    torch.testing.assert_close(
        result.x.double(), left @ right, rtol=0, atol=2e-3 if dtype == torch.float32 else 1e-5
    )


def test_contradictory_rows_end_at_their_least_squares():
    rows, limits = draw(40, 5) @ draw(5, N, seed=1), draw(40, seed=2)
    result = minimize(lambda x: x @ x, draw(N, seed=3), lambda x: eq(rows @ x, limits))
    lengths = rows.norm(dim=1)
    wanted = torch.linalg.pinv(rows / lengths[:, None], rtol=1e-10) @ (limits / lengths)
    assert result.status == Status.INFEASIBLE
    torch.testing.assert_close(rows @ result.x, rows @ wanted, rtol=0, atol=1e-5)


def test_more_than_two_thousand_rows():
    """Each row alone bounds one variable, so the solution is a clamp."""
    target, places = 2 * draw(N), torch.arange(2520) % N
    limits = 1 + torch.arange(2520) // N
    result = minimize(lambda x: (x - target).square().sum(), 0 * target, lambda x: le(x[places] ** 2, limits))
    assert result.status == Status.OPTIMAL
    torch.testing.assert_close(result.x, target.clamp(-1, 1), rtol=0, atol=1e-5)


def test_a_jacobian_of_300_gib_is_never_formed():
    target = draw(200_000)
    result = minimize(lambda x: (x - target).square().sum(), 0 * target, lambda x: eq(x + x.flip(0), 0))
    assert result.status == Status.OPTIMAL
    torch.testing.assert_close(result.x, (target - target.flip(0)) / 2, rtol=0, atol=1e-6)


def test_it_is_refused_at_once_if_autograd_has_no_products_with_it():
    class Double(torch.autograd.Function):
        forward = staticmethod(lambda _, x: 2 * x)
        backward = staticmethod(torch.autograd.function.once_differentiable(lambda _, seed: 2 * seed))

    with pytest.raises(ValueError, match="200,000 rows are too large"):
        minimize(lambda x: x @ x, draw(200_000), lambda x: eq(Double.apply(x), 1))


def test_a_batch_gives_each_member_its_own_solution():
    rows, targets = draw(30, 6) @ draw(6, N, seed=1), draw(3, N, seed=2)
    result = minimize(
        lambda x, target: (x - target).square().sum(),
        0 * targets,
        lambda x, _: eq(rows @ x, 0),
        args=(targets,),
        batched=True,
    )
    assert is_stabilised(result)
    assert (result.status == Status.OPTIMAL).all()
    wanted = targets - targets @ torch.linalg.pinv(rows, rtol=1e-10) @ rows
    torch.testing.assert_close(result.x, wanted, rtol=0, atol=1e-6)


def test_independent_rows_stay_hard():
    assert not is_stabilised(minimize(lambda x: x @ x, draw(N), lambda x: eq(draw(30, N) @ x, 1)))


def build_network(dtype=torch.float64):
    with torch.random.fork_rng():
        torch.manual_seed(0)
        layers = nn.Linear(1, 20), nn.Tanh(), nn.Linear(20, 20), nn.Tanh(), nn.Linear(20, 1)
    return nn.Sequential(*layers).to(dtype), torch.linspace(-1, 1, 100, dtype=dtype).unsqueeze(1)


def slope(values, points):
    return torch.autograd.grad(values.sum(), points, create_graph=True)[0]


def oscillator(dtype=torch.float64):
    """u″ = −π²u at 100 points, and two readings of sin(πt)."""
    (model, times), sensors = build_network(dtype), torch.tensor([[0.0], [0.5]], dtype=dtype)

    def closure():
        points = times.detach().requires_grad_()
        u = model(points)
        loss = (model(sensors) - (pi * sensors).sin()).square().mean()
        return loss, eq(slope(slope(u, points), points), -(pi**2) * u)

    return model, closure, lambda: float((model(times) - (pi * times).sin()).detach().abs().max())


@pytest.mark.parametrize("dtype", [torch.float64, torch.float32])
def test_a_differential_equation_is_solved_from_its_residuals(dtype):
    model, closure, measure_error = oscillator(dtype)
    result = TRNLP(model.parameters()).solve(closure, max_iter=150)
    assert measure_error() < 1e-3
    assert result.violation < 1e-2


@pytest.mark.parametrize("ending", ["max_iter", "callback"])
def test_a_run_that_is_cut_short_keeps_its_late_fit_rather_than_an_early_feasible_one(ending):
    model, points = build_network()
    targets = points + 0.4 * (2 * pi * points).sin()

    def closure():
        checks = points.detach().requires_grad_()
        return (model(checks) - targets).square().mean(), ge(slope(model(checks), checks), 0)

    options = (
        {"max_iter": 160} if ending == "max_iter" else {"callback": lambda result: result.iterations >= 160}
    )
    result = TRNLP(model.parameters(), **options).solve(closure)
    least = np.square(isotonic_regression(targets[:, 0].cpu().numpy()).x - targets[:, 0].cpu().numpy()).mean()
    assert result.status in (Status.MAX_ITER, Status.STOPPED)
    assert 0.99 * least < result.loss < 1.2 * least
    assert result.violation < 1e-3
    assert f"loss {float(result.loss):.3g}" in result.message


def test_weight_decay_does_not_hold_a_network_at_zero_where_its_rows_have_no_slope():
    model, points = build_network()
    labels = (points.abs() - 0.5).sign()[::5]

    def closure():
        return sum(p.square().sum() for p in model.parameters()), ge(labels * model(points[::5]), 1)

    result = TRNLP(model.parameters()).solve(closure, max_iter=300)
    assert is_stabilised(result)
    assert abs(float((labels * model(points[::5])).detach().min()) - 1) < 1e-3


def test_a_feasible_point_gives_way_to_no_better_fit_that_is_far_from_feasible():
    model, points = build_network()

    def closure():
        return (model(points) - 5).square().mean(), le(model(points), 1)

    assert (model(points) < 1).all()
    TRNLP(model.parameters(), callback=lambda result: result.iterations >= 5).solve(closure)
    assert (model(points) < 1.01).all()


def test_the_last_of_the_time_goes_to_the_violation(monkeypatch):
    def run(max_time):
        now = [0.0]  # Each iteration takes a second. The rule is for rows that are still far, as after 30.
        monkeypatch.setattr("torchtr.batch.clock.time", SimpleNamespace(perf_counter=lambda: now[0]))
        model, closure, _ = oscillator()
        optimizer = TRNLP(model.parameters(), callback=lambda _: now.insert(0, now[0] + 1) or now[0] >= 30)
        return optimizer.solve(closure, max_time=max_time)

    assert run(30).violation < 0.5 * run(1000).violation


def test_a_stored_run_goes_on_exactly():
    (model, closure, _), (copy, same, _), file = oscillator(), oscillator(), io.BytesIO()
    optimizer, other = TRNLP(model.parameters()), TRNLP(copy.parameters())
    for _ in range(8):
        optimizer.step(closure)
    torch.save((model.state_dict(), optimizer.state_dict()), file)
    file.seek(0)
    for target, stored in zip((copy, other), torch.load(file), strict=True):
        target.load_state_dict(stored)
    for _ in range(5):
        assert optimizer.step(closure) == other.step(same)


def test_a_warm_start_keeps_the_rules_and_gradients_of_the_solution_are_right():
    rows, target = draw(30, 6) @ draw(6, N, seed=1), draw(N, seed=2).requires_grad_()
    problem = lambda x: (x - target).square().sum(), draw(N, seed=3), lambda x: eq(rows @ x, 0)
    cold = minimize(*problem)
    warm = minimize(*problem, warm_start=cold)
    assert (warm.status, is_stabilised(warm)) == (Status.OPTIMAL, True)
    assert warm.iterations <= 1
    projection = torch.eye(N).double() - torch.linalg.pinv(rows, rtol=1e-10) @ rows
    torch.testing.assert_close(torch.autograd.grad(cold.x[0], target)[0], projection[0], rtol=0, atol=1e-6)


def test_the_last_iterations_meet_inequalities_in_full():
    model, points = build_network()
    targets = points + 0.3 * (9 * points).sin()

    def closure():
        checks = points.detach().requires_grad_()
        return (model(checks) - targets).square().mean(), ge(slope(model(checks), checks), 0)

    assert TRNLP(model.parameters()).solve(closure, max_iter=300).violation < 2e-5


def test_a_point_outside_the_domain_takes_no_dense_jacobian():
    def constraints(x):
        return le(x + torch.linalg.cholesky(x[:1].diag()).sum(), 3)

    x, members = torch.ones(1, 200_000, dtype=torch.float64), torch.arange(1)
    problem = build_problem(x[0], torch.sum, constraints, batched=False)
    planner = Planner(Options(compile=False), problem)
    problem.values(x, members)
    planner.begin(x, members, Origin.STABILISED)
    values, derivatives = try_derivatives(problem, -x, members, None)
    assert not values.finite()
    assert not derivatives.jacobian.times(x).any()
