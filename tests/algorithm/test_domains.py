"""Solutions beside a singular bound, variables in extreme units, and hidden float32."""

import math

import numpy as np
import pytest
import torch
from scipy.optimize import brentq

from tests.common import assert_near, rosenbrock, tensor, variable
from torchtr import TRNLP, Status, eq, ge, le, minimize

DOUBLE = torch.float64
ENTROPIES = {
    "log": lambda q: q @ q.log(),
    "xlogy": lambda q: torch.xlogy(q, q).sum(),
    "entr": lambda q: -torch.special.entr(q).sum(),
    "where": lambda q: torch.where(q > 0, q * q.log(), 0).sum(),
    "shifted": lambda q: q @ (q + 1e-30).log(),
}


@pytest.mark.parametrize("spelling", ENTROPIES)
@pytest.mark.parametrize(("size", "decades"), [(10, 3), (10, 15), (80, 9), (300, 12), (2000, 12)])
def test_gibbs_distribution(spelling, size, decades):
    guarded = (
        spelling == "shifted"
    )  # It is finite on the bound, so only an exact Hessian shows its curvature.
    size, hessian = (min(size, 300), "exact") if guarded else (size, "auto")
    energies = torch.linspace(0, decades * math.log(10), size, dtype=DOUBLE)
    start = torch.full_like(energies, 1 / size)
    result = minimize(
        lambda q: ENTROPIES[spelling](q) + q @ energies,
        start,
        lambda q: eq(q.sum(), 1),
        lower=0,
        max_iter=150,
        hessian=hessian,
    )
    assert result.success
    assert_near(result.loss, -(-energies).logsumexp(0), 1e-8)
    assert_near(result.x, (-energies).softmax(0), 1e-6)
    if not guarded:
        assert_near(result.x / (-energies).softmax(0), 1.0, 1e-3)


def test_loaded_die():
    faces = np.arange(1.0, 11)
    tilt = brentq(lambda t: np.exp(t * faces) @ (faces - 9.5), 0, 5)
    rows = lambda q: [eq(q.sum(), 1), eq(q @ tensor(faces), 9.5)]  # noqa: E731
    result = minimize(ENTROPIES["log"], [0.1] * 10, rows, lower=0)
    assert result.success
    assert_near(result.x, tensor(tilt * faces).softmax(0))


@pytest.mark.parametrize("rare", [1e-3, 1e-9, 1e-15])
@pytest.mark.parametrize("hessian", ["auto", "bfgs"])
def test_likelihood_of_a_rare_event(rare, hessian):
    def loss(p):
        return -(rare * p[0].log() + (1 - rare) * (-p[0]).log1p()) + (p[1] - 0.3) ** 2

    result = minimize(loss, [0.5, 0.9], lower=0, upper=1, hessian=hessian)
    assert result.success
    assert_near(result.x, [rare, 0.3], 1e-7)


def test_solution_on_a_singular_bound():
    result = minimize(lambda x: x[0].sqrt() + (x[1] - 1) ** 2, [1.0, 0.0], lower=0)
    assert result.success
    assert_near(result.loss, 0.0, 1e-7)


@pytest.mark.parametrize(("dtype", "tolerance"), [(torch.float64, 1e-5), (torch.float32, 1e-2)])
@pytest.mark.parametrize("start", [[0, 0, 0], [0.5, 0.5, 0.5], [0, 2, 0]])
@pytest.mark.parametrize("exponents", [[-8, 8, 0], [8, -8, -8], [-16, 0, 0], [-12, -12, 4], [12, 0, -4]])
def test_fit_in_any_units(exponents, start, dtype, tolerance):
    units, times = 10 ** tensor(exponents, dtype), torch.linspace(0, 3, 40, dtype=dtype)

    def decay(p):
        return p[0] * (-p[1] * times).exp() + p[2] * (5 * times).sin()

    truth = tensor([2, 1.3, 0.4], dtype)
    result = minimize(
        lambda x: (decay(x / units) - decay(truth)).square().mean(), tensor(start, dtype) * units, max_iter=60
    )
    assert result.success
    assert_near(result.x / units, truth, tolerance)


@pytest.mark.parametrize("hessian", ["exact", "bfgs", "lbfgs"])
@pytest.mark.parametrize("unit", [1e-11, 1e11])
def test_units_under_a_constraint_from_zero(unit, hessian):
    units = tensor([unit, 1])
    result = minimize(
        lambda x: (x / units - 1).square().sum(), [0, 0], lambda x: le((x / units).sum(), 1), hessian=hessian
    )
    assert result.success
    assert_near(result.x / units, 0.5, 1e-5)
    assert_near(result.multipliers, 1.0, 1e-5)


@pytest.mark.parametrize("hessian", ["exact", "bfgs"])
def test_float32_inside_float64(hessian):
    matrix = tensor([[2.0, 0.3, 0], [0.3, 1, 0.1], [0, 0.1, 3]])

    def loss(x, identity):
        return torch.linalg.inv(matrix + x[0] * identity).trace() + x[0] / 3 + rosenbrock(x[1:])

    exact = minimize(loss, [1.0, -1.2, 1], args=torch.eye(3, dtype=DOUBLE), lower=[0, None, None])
    noisy = minimize(loss, [1.0, -1.2, 1], args=torch.eye(3), lower=[0, None, None], hessian=hessian)
    assert noisy.success
    assert_near(noisy.x, exact.x, 1e-3)


DATA = tensor([-0.1, 0.1])
RAISING = {
    "distribution": lambda s: -torch.distributions.Normal(0, s).log_prob(DATA).sum(),
    "cholesky": lambda s: 2 * torch.linalg.cholesky(s.view(1, 1)).log().sum() + 0.1 / s,
}


@pytest.mark.parametrize("name", RAISING)
@pytest.mark.parametrize("lower", [0, None])
def test_a_domain_error_at_a_trial_point_is_a_rejected_step(name, lower):
    result = minimize(RAISING[name], 1.0, lower=lower, radius=5)
    assert result.success
    assert_near(result.x, 0.1)


@pytest.mark.filterwarnings("ignore:torch.func.vmap")
@pytest.mark.parametrize("name", RAISING)
def test_it_rejects_the_step_of_that_member_alone(name):
    starts = tensor([0.11, 1.0, 0.09, 3.0, 0.12])
    alone = [minimize(RAISING[name], start, radius=5).iterations for start in starts]
    x = starts.clone().requires_grad_()
    by_closure = TRNLP([x], batched=True, radius=5).solve(lambda: torch.stack(list(map(RAISING[name], x))))
    by_function = minimize(RAISING[name], starts, batched=True, radius=5)
    assert by_closure.iterations.tolist() == by_function.iterations.tolist() == alone
    assert_near(torch.stack([x, by_function.x]), 0.1)


def test_other_errors_and_those_at_the_start_reach_the_caller():
    with pytest.raises(ValueError, match="scale"):
        minimize(RAISING["distribution"], -1.0)
    x = variable(-1.0)
    with pytest.raises(torch.linalg.LinAlgError):
        TRNLP([x]).step(lambda: RAISING["cholesky"](x))

    def picky(x):
        if x < 0.9:
            raise ValueError("found invalid values")
        return x * x

    with pytest.raises(ValueError, match="invalid"):
        minimize(picky, 1.0)


@pytest.mark.parametrize("max_iter", [8, 2000])
def test_nan_does_not_move_the_model(max_iter):
    x = variable([-1.2, 1.0])
    optimizer = TRNLP([x], lambda: ge(x, -5), max_iter=max_iter)
    for _ in range(8):
        optimizer.step(lambda: rosenbrock(x))
    before = x.detach().clone()
    for _ in range(10):
        optimizer.step(lambda: rosenbrock(x) * math.nan)
        assert torch.equal(x, before)
    assert optimizer.result.status == Status.NON_FINITE
    assert optimizer.solve(lambda: rosenbrock(x), max_iter=100).success
