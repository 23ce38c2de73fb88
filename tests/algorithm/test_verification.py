"""OPTIMAL is true: on problems whose derivatives mislead, and by a search around each claim."""

import itertools
import math

import numpy as np
import pytest
import torch
from scipy.optimize import minimize as search
from torch import nn

from tests.common import HESSIANS, assert_near, tensor, variable
from torchtr import TRNLP, Status, eq, ge, le, minimize

DOUBLE = torch.float64
each_hessian = pytest.mark.parametrize("hessian", HESSIANS)


def covariance(x):
    return x.view(2, 2) @ x.view(2, 2).T


# The loss, the start, the constraints, the bounds, and the least loss.
MISLEADING = {
    "tangent to a bound": (lambda x: x[0], [1, 0], lambda x: eq(x[0] ** 2 + x[1], 1), (-1, 1), -1),
    "tangent to a row": (
        lambda x: x[0],
        [1, 0],
        lambda x: [eq(x[0] ** 2 + x[1], 1), le(x[1], 1), ge(x, -1)],
        (None, None),
        -1,
    ),
    "norm at zero": (lambda x: -x[0] * x[1], [0, 0], lambda x: le(x.norm(), 1), (None, None), -0.5),
    "distance at zero": (lambda x: (x.norm() - 2) ** 2, [0] * 30, None, (None, None), 0),
    "eigenvalues at zero": (
        lambda x: -x.square().sum(),
        [0] * 4,
        lambda x: le(torch.linalg.eigvalsh(covariance(x)), 1),
        (None, None),
        -2,
    ),
    "volume at zero": (lambda x: -x.prod(), [0] * 3, lambda x: le(x.sum(), 3), (0, None), -1),
    "volume in five dimensions": (lambda x: -x.prod(), [0] * 5, lambda x: le(x.sum(), 5), (0, None), -1),
    "inflection at the start": (lambda x: x[0] ** 3 + x[1] ** 2, [0, 0], None, (-1, 1), -1),
    "inflection on the way": (lambda x: x[0] ** 3 + x[1] ** 2, [0.9, 0.5], None, (-1, 1), -1),
    "flat maximum": (lambda x: x[1] ** 2 - x[0] ** 4, [0, 1], None, (-1, 1), -1),
    "symmetric saddle": (lambda x: x[0] ** 2 + (x[1] ** 2 - 1) ** 2, [1, 0], None, (None, None), 0),
    "concave kink": (lambda x: (x * x - x.abs()).sum(), [0], None, (None, None), -0.25),
}


@each_hessian
@pytest.mark.parametrize("name", MISLEADING)
def test_leaves_a_point_that_only_looks_optimal(name, hessian):
    loss, start, constraints, (lower, upper), least = MISLEADING[name]
    result = minimize(loss, start, constraints, lower=lower, upper=upper, hessian=hessian)
    assert_near(result.loss, least, 1e-5)
    assert result.success or name == "eigenvalues at zero"  # Its solution is a kink.


def test_a_large_model_leaves_a_saddle_at_zero():
    target = torch.ones(30, 30, dtype=DOUBLE)
    start = {"left": torch.zeros(30, 8, dtype=DOUBLE), "right": torch.zeros(8, 30, dtype=DOUBLE)}
    result = minimize(lambda x: (x["left"] @ x["right"] - target).square().mean(), start)
    assert result.loss < 1e-8


@each_hessian
@pytest.mark.parametrize("loss", [lambda x: (x**4).sum(), lambda x: x.norm() ** 2, lambda x: 0 * x.sum()])
def test_a_degenerate_minimum_at_the_start_is_kept(loss, hessian):
    result = minimize(loss, [0.0, 0.0], hessian=hessian)
    assert result.success
    assert_near(result.x, 0.0, 0.0)


@pytest.mark.parametrize(
    ("loss", "row", "expected"),
    [
        (lambda x: 0, lambda x: [eq(x * x, 1e-14)], [1e-7, 1e-7]),
        (lambda x: 0, lambda x: [eq(x * x - 1e-14)], [1e-7, 1e-7]),
        (lambda x: 0, lambda x: [eq(x.prod(), 1e-14), eq(x[0], x[1] + 1e-3)], [1e-3 + 1e-11, 1e-11 - 1e-19]),
        (lambda x: x.sum(), lambda x: [ge(x.prod(), 1e-12)], [1e-6, 1e-6]),
        (lambda x: -x[0], lambda x: [le(x @ x, 1e-12), eq(x[0], x[1])], [1e-6 / 2**0.5] * 2),
        (lambda x: (x - 1).square().sum(), lambda x: [le(x**4, 1e-16)], [1e-4, 1e-4]),
    ],
)
def test_a_small_row_is_met_in_its_own_terms(loss, row, expected):
    result = minimize(loss, [1.0, 0.5], row, lower=0)
    assert result.success
    assert_near(result.x / tensor(expected), 1.0, 1e-5)


def test_a_small_row_that_cannot_be_met_is_named():
    result = minimize(lambda x: 0, [1.0], lambda x: {"square": eq(x * x, -1e-12)})
    assert not result.success
    assert "square" in result.message


class HalfGradient(torch.autograd.Function):
    forward = staticmethod(lambda context, x: x.clone())
    backward = staticmethod(lambda context, gradient: gradient / 2)


CUTS = {
    "detach": lambda x: (x + x.detach()) / 2,
    "numpy": lambda x: (x + torch.from_numpy(x.detach().numpy().copy())) / 2,
    "custom": HalfGradient.apply,
}


@pytest.mark.parametrize("dtype", [torch.float64, torch.float32])
@pytest.mark.parametrize("size", [2, 40, 500])
@pytest.mark.parametrize("cut", CUTS.values(), ids=CUTS)
def test_a_partly_cut_graph_is_named(cut, size, dtype):
    def halved(x):
        return torch.cat([x[: size // 2], cut(x[size // 2 :])])

    start = torch.zeros(size, dtype=dtype)
    rows = lambda x: {"idle": le(x[0], 9), "sum": eq(halved(x).mean(), 1)}  # noqa: E731
    in_row = minimize(lambda x: x @ x / size, start, rows)
    in_loss = minimize(lambda x: (x * x - 2 * halved(x)).mean(), start)
    for result, culprit in ((in_row, 'constraint "sum"'), (in_loss, "the loss")):
        assert result.status == Status.STALLED
        assert f"gradient of {culprit}" in result.message


def test_only_the_members_with_a_cut_graph_fail():
    weights = (torch.arange(300) % 2).double()
    result = minimize(
        lambda x, weight: x * x - x - weight * x.detach(), 0 * weights, args=(weights,), batched=True
    )
    assert torch.equal(result.success, weights == 0)


@pytest.mark.parametrize("door", ["minimize", "TRNLP"])
def test_a_function_that_changes_at_each_call_is_named(door):
    noise, x = np.random.default_rng(0), variable([1.0, 2.0])

    def loss(x):
        return (x - 3).square().sum() + 1e-4 * noise.normal()

    result = minimize(loss, x) if door == "minimize" else TRNLP([x]).solve(lambda: loss(x))
    assert not result.success
    assert "The loss changes from call to call" in result.message


@pytest.mark.parametrize("seed", range(6))
def test_a_module_that_updates_itself(seed):
    with torch.random.fork_rng():
        torch.manual_seed(seed)
        model = nn.Sequential(nn.utils.parametrizations.spectral_norm(nn.Linear(2, 4)), nn.Linear(4, 1))
    inputs = torch.randn(64, 2, generator=torch.Generator().manual_seed(0))

    def closure():
        return nn.functional.mse_loss(model(inputs), inputs @ torch.tensor([[1.0], [-2.0]]))

    result = TRNLP(model.parameters(), max_iter=100).solve(closure)
    model.eval()
    steepest = max(part.abs().max() for part in torch.autograd.grad(closure(), list(model.parameters())))
    assert result.success and steepest < 1e-2


def degenerate_problem(seed):
    """Sparse polynomials with small whole coefficients, whose stationary points are often degenerate."""
    draw = np.random.default_rng(seed)
    n = draw.integers(2, 4)

    def polynomial(terms, degree):
        powers = [p for p in itertools.product(range(degree + 1), repeat=n) if 0 < sum(p) <= degree]
        chosen = [
            (int(draw.choice([-2, -1, 1, 2])), powers[draw.integers(len(powers))]) for _ in range(terms)
        ]
        return lambda z: sum(c * math.prod(z[i] ** k for i, k in enumerate(p) if k) for c, p in chosen)

    loss = polynomial(draw.integers(1, 4), 4)
    rows = [(polynomial(2, 2), int(draw.integers(2)), draw.random() < 0.4) for _ in range(draw.integers(3))]
    start = draw.choice([0.0, 0.0, 1.0, -0.5], n)
    scales = [10.0 ** draw.choice([0, 0, -6, 6], size) for size in (n, 1, len(rows))]
    return loss, rows, start, draw.choice([-1.0, -1.0, 0.0], n), *scales


def find_lower_point(loss, rows, lower, z, radius, gain):
    """A search by SLSQP and by sampling, which knows nothing of our derivatives."""
    draw = np.random.default_rng(0)
    least, most = np.maximum(lower, z - radius), np.minimum(1, z + radius)
    limits = [
        {"type": "eq" if equal else "ineq", "fun": lambda y, row=row, limit=limit: limit - row(y)}
        for row, limit, equal in rows
    ]
    for _ in range(6):
        start = draw.uniform(least, most)
        found = search(
            loss, start, method="SLSQP", bounds=np.c_[least, most], constraints=limits, tol=1e-15
        ).x
        for y in (start, found):
            holds = all(
                abs(row(y) - limit) < 1e-14 or (not equal and row(y) < limit) for row, limit, equal in rows
            )
            if holds and loss(y) < loss(z) - gain:
                return y
    return None


def check_claim(seed, **options):
    loss, rows, start, lower, units, loss_scale, row_scales = degenerate_problem(seed)
    units = tensor(units)

    def constraints(x):
        return [
            (eq if equal else le)(scale * row(x / units), scale * limit)
            for (row, limit, equal), scale in zip(rows, row_scales.tolist(), strict=True)
        ]

    bounds = {"lower": tensor(lower) * units, "upper": units}
    scale = float(loss_scale[0])
    result = minimize(
        lambda x: scale * loss(x / units), tensor(start) * units, constraints, **bounds, **options
    )
    if result.success:
        z = (result.x / units).numpy()
        assert all((abs(row(z) - limit) if equal else row(z) - limit) < 1e-5 for row, limit, equal in rows), z
        # A minimum may have a small basin, so a lower point must be found both near and very near.
        searches = (find_lower_point(loss, rows, lower, z, *scale) for scale in ((2e-2, 1e-6), (2e-3, 1e-12)))
        assert any(found is None for found in searches), z
    return result.success


@pytest.mark.filterwarnings("ignore")
@pytest.mark.parametrize("hessian", ["auto", "bfgs"])
@pytest.mark.parametrize("block", range(4))
def test_no_feasible_point_nearby_is_lower(block, hessian):
    claims = [check_claim(seed, hessian=hessian, max_iter=150) for seed in range(25 * block, 25 * block + 25)]
    assert sum(claims) >= 15
