"""Fits by Gauss-Newton's method, against SciPy and the minima that Moré, Garbow and Hillstrom (1981) list."""

import numpy as np
import pytest
import torch
from scipy.optimize import least_squares
from scipy.optimize import minimize as scipy_minimize

from tests.common import assert_near, variable
from torchtr import TRNLP, Status, eq, le, minimize


def grid(start, end, count):
    return torch.linspace(start, end, count, dtype=torch.float64)


def add_noise(values, size, seed=0):
    return values + size * torch.randn(
        values.shape, generator=torch.Generator().manual_seed(seed), dtype=values.dtype
    )


def decay(p, t):
    return p[0] * (-t / p[1]).exp() + p[2]


def peak(p, t):
    return p[0] * (-((t - p[1]) / p[2]).square() / 2).exp()


def three_rates(p, t):
    return p[:3] @ (-p[3:, None] * t).exp()


# The model, its points, the truth, the noise and the start.
FITS = {
    "amplitude of 1 for 250,000": (decay, grid(0, 400, 50), [2.5e5, 130, 5e3], 1e3, [1, 100, 0]),
    "peak far from zero": (peak, grid(400, 500, 35), [0.4, 451, 4], 0.005, [0.1, 475, 10]),
    "three rates": (three_rates, grid(0, 1.2, 24), [0.1, 0.9, 1.6, 1, 3, 5], 1e-5, [0.5, 1, 2, 0.7, 3.5, 6]),
    "Arrhenius": (lambda p, t: p[0] * (-p[1] / t).exp(), grid(300, 400, 12), [1e7, 6e3], 0.01, [1e9, 7e3]),
    "saturation": (lambda p, t: -p[0] * (-p[1] * t).expm1(), grid(1, 10, 6), [210, 0.5], 10, [1, 1]),
    "power law through zero": (
        lambda p, t: p[0] * t ** p[1] + p[2],
        grid(0, 4, 30),
        [2, 0.5, 1],
        0.05,
        [1, 1, 1],
    ),
    "no noise": (decay, grid(0, 4, 20), [2, 1.5, 0.5], 0, [1, 1, 1]),
}


def pose(name):
    model, t, truth, noise, start = FITS[name]
    data = add_noise(model(torch.tensor(truth, dtype=t.dtype), t), noise)
    return (lambda p: model(p, t) - data), np.array(truth, float), torch.tensor(start, dtype=t.dtype)


def solve_with_scipy(residuals, start):
    return least_squares(
        lambda p: residuals(torch.tensor(p)).numpy(),
        start,
        lambda p: torch.func.jacrev(residuals)(torch.tensor(p)).numpy(),
        x_scale="jac",
        **dict.fromkeys(("ftol", "xtol", "gtol"), 1e-15),
    )


@pytest.mark.parametrize("compile", [False, True])
@pytest.mark.parametrize("name", FITS)
def test_six_digits_in_few_jacobians(name, compile):
    residuals, truth, start = pose(name)
    result = minimize(lambda p: residuals(p).square().sum(), start, compile=compile)
    assert result.success and result.gradient_evaluations <= 30
    assert (result.plan.hessian.name, result.plan.evaluator.name == "trace") == ("gauss-newton", compile)
    np.testing.assert_allclose(result.x, solve_with_scipy(residuals, truth).x, rtol=1e-6)


@pytest.mark.parametrize("seed", range(3))
def test_the_units_of_the_parameters_and_the_data_do_not_matter(seed):
    residuals, truth, start = pose("three rates")
    units = torch.tensor(10 ** np.random.default_rng(seed).uniform(-6, 6, 7))
    result = minimize(lambda p: (units[6] * residuals(p * units[:6])).square().sum(), start / units[:6])
    assert result.success and result.iterations <= 30
    np.testing.assert_allclose(result.x * units[:6], solve_with_scipy(residuals, truth).x, rtol=1e-5)


@pytest.mark.parametrize("degree", [2, 3])
def test_a_polynomial_in_the_calendar_year(degree):
    """The condition numbers are 1e7 and 5e10, so their squares are beyond float64."""
    years = grid(2000, 2004, 30)
    powers, data = years.unsqueeze(1) ** torch.arange(degree + 1), add_noise((2000 - years).exp(), 0.05)
    result = minimize(lambda p: (powers @ p - data).square().sum(), torch.ones(degree + 1, dtype=years.dtype))
    assert result.success and result.iterations <= 12
    np.testing.assert_allclose(
        result.x, np.polynomial.Polynomial.fit(years, data, degree).convert().coef, rtol=1e-4
    )


def test_a_decay_on_such_a_baseline_with_a_bound():
    t = grid(0, 4, 60)
    data = add_noise(3 * (-4 * t).exp() + 0.2 * t**2 - t, 0.01)

    def pose_about(origin):
        return lambda p: (
            p[0] * (-p[1] * t).exp() + p[2] + p[3] * (t + origin) + p[4] * (t + origin) ** 2 - data
        )

    result = minimize(
        lambda p: pose_about(2000)(p).square().sum(), [2, 3, 0, 0, 0], upper=[None, 3.9, None, None, None]
    )
    wanted = solve_with_scipy(lambda q: pose_about(0)([q[0], 3.9, *q[1:]]), [3, 0, -1, 0.2]).x
    assert result.success
    np.testing.assert_allclose(result.x[[0, 4]], wanted[[0, 3]], rtol=1e-6)


def brown_dennis(x, t=grid(0.2, 4, 20)):  # noqa: B008
    return (x[0] + t * x[1] - t.exp()) ** 2 + (x[2] + x[3] * t.sin() - t.cos()) ** 2


def jennrich_sampson(x, t=grid(1, 10, 10)):  # noqa: B008
    return 2 + 2 * t - (t * x[0]).exp() - (t * x[1]).exp()


@pytest.mark.parametrize(
    ("residuals", "start", "least"),
    [(brown_dennis, [25, 5, -5, -1], 85822.2), (jennrich_sampson, [0.3, 0.4], 124.362)],
)
def test_large_residuals_take_the_rest_of_the_hessian(residuals, start, least):
    """Gauss-Newton's steps alone converge on neither, and the second's Jacobian is singular in the end."""
    result = minimize(lambda x: residuals(x).square().sum(), start)
    assert result.success and result.iterations <= 15
    assert_near(result.loss / least, 1.0, 1e-5)


def test_under_a_curved_row_and_a_bound():
    t = grid(-3, 3, 40)
    data = add_noise(peak(torch.tensor([2, 0.4, 0.8]), t), 0.05)

    def loss(p):
        return (peak(p, t) - data).square().sum()

    result = minimize(loss, [1, 0, 1], lambda p: le(p[0] * p[2], 1.2), upper=[None, 0.3, None])
    found = scipy_minimize(
        lambda p: float(loss(torch.tensor(p))),
        [1, 0, 1],
        bounds=[(None, None), (None, 0.3), (None, None)],
        constraints={"type": "ineq", "fun": lambda p: 1.2 - p[0] * p[2]},
        tol=1e-14,
    )
    assert result.success and result.plan.hessian.name == "gauss-newton"
    assert_near(result.x, torch.tensor(found.x), 1e-6)


def test_a_closure_that_calls_backward_and_then_changes_its_kind():
    residuals, truth, start = pose("saturation")
    p, extra = variable(start.tolist()), []
    optimizer = TRNLP([p])

    def closure():
        optimizer.zero_grad()
        (loss := residuals(p).square().sum() + sum(term(p) for term in extra)).backward()
        return loss

    assert optimizer.solve(closure).plan.hessian.name == "gauss-newton"
    np.testing.assert_allclose(p.detach(), solve_with_scipy(residuals, truth).x, rtol=1e-6)
    extra.append(lambda p: 1e3 * p[1].exp())
    assert optimizer.solve(closure).success
    closure()
    assert p.grad.abs().max() < 1e-4


def test_a_batch_gives_what_its_members_give_alone():
    t = grid(0, 4, 15)
    data = add_noise(decay(torch.tensor([2, 1.5, 0.5]), t).expand(300, -1), 0.05)

    def loss(p, y):
        return (decay(p, t) - y).square().mean()

    result = minimize(loss, torch.ones(300, 3, dtype=t.dtype), args=(data,), batched=True)
    assert result.success.all() and result.plan.evaluator.name == "trace"
    for member in (0, 299):
        wanted = solve_with_scipy(lambda p, y=data[member]: decay(p, t) - y, [2, 1.5, 0.5]).x
        np.testing.assert_allclose(result.x[member], wanted, rtol=1e-6)


T = grid(0, 10, 30)
PLATEAUS = {
    "a peak that starts far off the data": (peak, peak(torch.tensor([1, 5, 1]), T), [1, 500, 1], "x["),
    "a saturation fitted to a convex curve": (
        lambda p, t: p[0] * t / (p[1] + t),
        T + T**2 / 50,
        [10, 5],
        "x[",
    ),
    "a decay that is over before the second point": (
        decay,
        (T == 0) + add_noise(0 * T, 0.01) - 0.1 * (T[1] == T),
        [1, 1, 0],
        "x[1]",
    ),
}


@pytest.mark.parametrize("name", PLATEAUS)
def test_a_plateau_is_no_success(name):
    model, data, start, culprit = PLATEAUS[name]
    result = minimize(lambda p: (model(p, T) - data).square().sum(), start)
    assert result.status == Status.STALLED and result.iterations < 500
    assert f"plateau, not at a minimum: {culprit}" in result.message


def test_parameters_that_run_off_beyond_the_rounding_of_float32_are_no_success():
    t = T.float()
    starts = torch.tensor([10.0, 5.0]) * torch.logspace(0, 4, 9).unsqueeze(1)
    result = minimize(lambda p: (p[0] * t / (p[1] + t) - t - t**2 / 50).square().sum(), starts, batched=True)
    assert (result.status == Status.STALLED).all()


def test_a_peak_that_is_thrown_far_off_does_not_make_a_sum_of_squares_unbounded():
    t = grid(400, 500, 35)
    data = add_noise(peak([0.4, 451, 4], t), 0.005)
    starts = torch.stack([torch.ones(32), torch.full((32,), 8.0), torch.linspace(540, 700, 32)], 1).double()
    result = minimize(
        lambda p: (peak([p[0] / p[1], p[2], p[1]], t) - data).square().sum(), starts, batched=True
    )
    assert not (result.status == Status.UNBOUNDED).any()


@pytest.mark.parametrize("seed", range(3))
def test_a_factorisation_in_float32_converges_although_its_factors_can_be_mixed(seed):
    torch.manual_seed(seed)
    table = torch.rand(25, 3) @ torch.rand(3, 25) + 0.02 * torch.randn(25, 25)
    start = {"left": torch.rand(25, 3), "right": torch.rand(3, 25)}
    result = minimize(
        lambda x: (x["left"] @ x["right"] - table).square().sum(),
        start,
        lambda x: eq(x["right"].sum(1), 1),
        lower=0,
    )
    assert result.success and result.iterations < 60


def test_a_parameter_too_many_is_no_plateau():
    data = add_noise(2 * (-T / 3).exp(), 0.01)
    assert minimize(lambda p: (p[0] * p[1] * (-T / p[2]).exp() - data).square().sum(), [1, 1, 1]).success
    absent = minimize(lambda p: (decay(p, T) + data).square().sum(), [1, 1, 1], lower=[0, 0.1, None])
    assert absent.success and absent.x[0] == 0
