"""Sparse derivatives against autograd's dense ones."""

import pytest
import torch
from torch.nn import functional

from tests.common import assert_near
from torchtr import eq, minimize
from torchtr.driver.arguments import read_arguments
from torchtr.options import Options
from torchtr.planning.facts import Origin
from torchtr.planning.planner import Planner

N = 576


def draw(*shape, seed=0):
    return torch.randn(shape, generator=torch.Generator().manual_seed(seed), dtype=torch.float64)


def search(loss, rows, x):
    options = Options.of({})
    problem, _, point, _ = read_arguments(loss, x, lambda x: eq(rows(x), 0), (), options)
    planner, members = Planner(options, problem), torch.arange(1)
    problem.values(point, members)
    planner.begin(point, members, Origin.COLD)
    return problem


def assert_derivatives(problem, loss, rows, x, tolerance=1e-12):
    weights = draw(1, 1 + rows(x).numel(), seed=7)
    found = problem.derivatives(x.double().unsqueeze(0), torch.arange(1), weights)[1]

    def weighted(x):
        return weights[0, 0] * loss(x) + weights[0, 1:] @ rows(x).flatten().double()

    assert_near(found.gradient[0], torch.func.grad(loss)(x), tolerance)
    assert_near(found.jacobian.to_dense()[0], torch.func.jacrev(lambda x: rows(x).flatten())(x), tolerance)
    assert_near(found.hessian.to_dense()[0], torch.func.jacrev(torch.func.grad(weighted))(x), tolerance)


def quartic(x):
    return (x**4).sum()


SHUFFLED = draw(3, N).argsort(1)
BANDED = torch.diag(draw(N)) + torch.diag(draw(N - 5, seed=1), 5)
STENCIL = torch.tensor([[[[0.0, 1, 0], [1, -4, 1], [0, 1, 0]]]], dtype=torch.float64)
# With the most colours that each may take.
ROWS = {
    "elementwise": (lambda x: x.view(3, -1).square().sum(0), 3),
    "slices": (lambda x: x[2:] * x[:-2] - x[1:-1].sin(), 5),
    "roll": (lambda x: x * x.roll(17), 5),
    "indices": (lambda x: x[SHUFFLED].prod(0), 30),
    "index_add": (lambda x: torch.zeros(N, dtype=x.dtype).index_add(0, SHUFFLED[0] // 2, x.exp()), 2),
    "convolution": (lambda x: functional.conv2d(x.view(1, 24, 24).tanh(), STENCIL, padding=1), 8),
    "a banded matrix in dense storage": (lambda x: BANDED @ x.sin(), 3),
    "a sparse matrix": (lambda x: BANDED.to_sparse() @ x, 3),
    "a small network at each step": (lambda x: (x.view(-1, 4) @ draw(4, 16)).tanh() @ draw(16, 2), 4),
    "small solves": (lambda x: torch.linalg.inv(x.view(-1, 2, 2) + 9 * torch.eye(2)), 4),
    "a loop": (lambda x: torch.stack([a * b for a, b in x.view(-1, 2, 16)]), 2),
    "dense rows": (lambda x: torch.cat([x.diff() ** 2, (x @ x).view(1), x[::2].sum(0, True)]), 5),
    "dense columns": (lambda x: x[0] * x[3:].diff() + x[1] * x[2] * x[4:].cos(), 10),
    "many long rows": (lambda x: torch.cat([x.view(24, 24).sum(0), x.view(24, 24).square().sum(1)]), 32),
    "rows that do not move": (lambda x: torch.cat([0 * x[:9], x[9:50], torch.ones(3)]), 1),
}


@pytest.mark.parametrize("name", ROWS)
def test_derivatives_take_few_products(name):
    (rows, colours), start = ROWS[name], torch.zeros(N, dtype=torch.float64)
    problem = search(quartic, rows, start)
    pattern = problem.evaluator.sparsity.compression.pattern
    if name == "a sparse matrix":  # torch.func cannot differentiate it.
        rows = BANDED.mv
    assert_derivatives(problem, quartic, rows, draw(N, seed=2), 1e-11)
    assert problem.evaluator.sparsity.compression.pattern is pattern  # The zeros of the start hid no entry.
    assert problem.evaluator.sparsity.compression.colours <= colours


def test_float32():
    rows = ROWS["dense columns"][0]
    assert_derivatives(search(quartic, rows, torch.zeros(N)), quartic, rows, draw(N).float(), 1e-4)


@pytest.mark.parametrize("awake", [3, N])
@pytest.mark.parametrize(
    "rows",
    [
        lambda x: x.square() + torch.where(x > 1, x * x.roll(200), 0.0),
        lambda x: x.square() + 1e-7 * (x - 1).relu() ** 3 * x.flip(0),
        lambda x: x.square() + x[(x > 1) * 300],
    ],
)
def test_entries_that_appear_later_are_noticed(rows, awake):
    problem, x = search(quartic, rows, torch.zeros(N, dtype=torch.float64)), draw(N).tanh()
    x[:awake] += 2.5
    before = len(problem.evaluator.sparsity.jacobian.rows)
    assert_derivatives(problem, quartic, rows, x, 1e-11)
    assert len(problem.evaluator.sparsity.jacobian.rows) > before


def test_noise_is_searched_only_once(monkeypatch):
    def rows(x):
        return (1e9 * x.sin() + x.roll(1)) - 1e9 * x.sin() + x

    problem, searches = search(quartic, rows, draw(N)), []
    monkeypatch.setattr("torchtr.problem.sparsity.find_entries", lambda *_: searches.append(0) or ((), ()))
    for seed in range(1, 7):
        problem.derivatives(draw(1, N, seed=seed), torch.arange(1), None)
    assert 1 <= len(searches) <= 2


def test_a_dense_problem_costs_three_products():
    passes, matrix = [], draw(N, N)

    def loss(x):
        if x.requires_grad:
            x.register_hook(lambda _: passes.append(0))
        return (matrix @ x).square().sum()

    assert not hasattr(search(loss, lambda x: x[:5], draw(N)).evaluator, "sparsity")
    assert len(passes) == 2  # the gradient, and one mapped pass


@pytest.mark.parametrize("rows", [10, N - 1])
def test_a_hessian_that_becomes_dense_is_given_up(rows):
    result = minimize(
        lambda x: (x - 2).square().sum() + (x.sum() - N).relu() ** 3 / (3 * N**2) * 4,
        torch.zeros(N, dtype=torch.float64),
        lambda x: eq(x.diff()[:rows], 0),
    )
    assert result.success and result.plan.hessian.name == "lbfgs"
    assert_near(result.x, 1.5)  # 2(x − 2) + 4(x − 1)² = 0
