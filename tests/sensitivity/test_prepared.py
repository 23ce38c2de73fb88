"""The compiled backward pass of a prepared solver, against formulas and against autograd's."""

from concurrent.futures import ThreadPoolExecutor

import pytest
import torch
from torch.autograd import grad
from torch.autograd.functional import jacobian
from torch.testing import assert_close

import torchtr.prepared
from torchtr import between, eq, le, minimize, prepare

pytestmark = pytest.mark.filterwarnings("error:the gradient of")


def random(*shape, seed=0):
    return torch.randn(*shape, dtype=torch.float64, generator=torch.Generator().manual_seed(seed))


def quadratic(x, root, slope, rows, room):
    loss = (root @ x).square().sum() + x @ x + slope @ x
    return loss, [between(rows @ x, -room.exp(), room.exp()), eq(x.sum(), slope[0].detach())]


DATA = random(6, 4, 4), 9 * random(6, 4, seed=1), random(6, 3, 4, seed=2), 2 + random(6, 3, seed=3)
START = torch.zeros(6, 4, dtype=torch.float64)


@pytest.fixture
def no_detour(monkeypatch):
    monkeypatch.setattr(torchtr.prepared, "solve_functions", lambda *_: pytest.fail("it took the usual way"))


def differentiate(result, data):
    total = (result.x * random(6, 4, seed=4)).sum() + result.loss.sum() + result.multipliers[0].square().sum()
    return grad(total, [part for part in data if part.requires_grad])


@pytest.mark.parametrize("live", [(0, 1, 2, 3), (1,), (0, 3)], ids=str)
def test_it_gives_what_autograd_does_and_heeds_a_detach(live, no_detour):
    data = [part.clone().requires_grad_(place in live) for place, part in enumerate(DATA)]
    options = {"batched": True, "multiplier_grad": True}
    result = prepare(quadratic, START, args=DATA, **options)(START, args=data)
    assert result.success.all() and result.multipliers[0].any()
    assert_close(
        differentiate(result, data), differentiate(minimize(quadratic, START, args=data, **options), data)
    )


def make_projection(size=5):
    def distance(x, point, radius):
        return (x - point).square().sum()

    start = torch.zeros(size, 3, dtype=torch.float64)
    solve = prepare(
        distance,
        start,
        lambda x, _, radius: le(x @ x, radius),
        args=(start + 1, start[:, 0] + 1),
        batched=True,
    )
    return lambda point, radius: solve(start, args=(point, radius))


def project(point):
    return point / point.norm(dim=-1, keepdim=True).clamp_min(1)


def test_later_calls_and_writes_change_no_gradient(no_detour):
    layer, points = make_projection(), [(2 * random(5, 3, seed=seed)).requires_grad_() for seed in range(4)]
    radius = torch.ones(5, dtype=torch.float64)
    with ThreadPoolExecutor(4) as pool:
        results = list(pool.map(lambda point: layer(point, radius), points))
    radius *= 9
    for point, result in zip(points, results, strict=True):
        assert_close(grad(result.x.sum(), point), grad(project(point).sum(), point), atol=1e-6, rtol=0)
        assert result.multipliers.shape == (5,) and result[1].x.requires_grad


def test_a_failed_member_gets_zero(no_detour):
    point, radius = (2 * random(5, 3)).requires_grad_(), torch.tensor([-1.0, 1, 1, 1, 1]).double()
    with pytest.warns(UserWarning, match=r"member 0 \(1 of 5"):
        (found,) = grad(make_projection()(point, radius).x.sum(), point)
    assert not found[0].any()
    assert_close(found[1:], grad(project(point).sum(), point)[0][1:], atol=1e-6, rtol=0)


def test_a_vectorised_jacobian(no_detour):
    layer, point, radius = make_projection(), 2 * random(5, 3), torch.ones(5, dtype=torch.float64)
    found = jacobian(lambda point: layer(point, radius).x, point, vectorize=True)
    assert_close(found, jacobian(project, point), atol=1e-6, rtol=0)


def test_what_is_captured_gets_its_gradient_too():
    weight, point = torch.tensor(2.0, dtype=torch.float64, requires_grad=True), random(3).requires_grad_()
    result = prepare(lambda x, point: (x - weight * point).cosh().sum(), [0.0] * 3, args=(point,))([0.0] * 3)
    assert_close(grad(result.x.sum(), (weight, point)), (point.sum(), weight.expand(3)), atol=1e-6, rtol=0)
