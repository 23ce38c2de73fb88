"""Traces of what engineers write, against autograd: scattered sums, complex numbers and small solves."""

import pytest
import torch
from torch import linalg

from torchtr import eq, minimize
from torchtr.driver.arguments import read_arguments
from torchtr.options import Options
from torchtr.planning.planner import Planner

GENERATOR = torch.Generator().manual_seed(0)
PLACES = torch.tensor([2, 0, 2, 1, 0, 2])
WAVES = torch.randn(6, 6, dtype=torch.complex128, generator=GENERATOR)
FEW = torch.randn(30, 6, dtype=torch.complex128, generator=GENERATOR) * (
    torch.rand(30, 6, generator=GENERATOR) < 0.2
)


def wave(x):
    return torch.polar(2 + x, x.flip(0))


def square(x):
    """A matrix whose first entry is no good pivot."""
    return (
        torch.cat([0 * x[:1], x, x[:2] ** 2]).view(3, 3)
        + WAVES.real[:3, :3].triu(1)
        + WAVES.imag[:3, :3].tril(-1)
    )


def definite(x):
    return square(x) @ square(x).T + torch.eye(3, dtype=x.dtype)


ROWS = {
    "index_add": lambda x: x[:3].index_add(0, PLACES, x.sin(), alpha=2),
    "index_add, columns": lambda x: torch.zeros(2, 3, dtype=x.dtype).index_add_(
        1, PLACES[:3], x.view(2, 3) ** 2
    ),
    "scatter_add": lambda x: x[:3].scatter_add(0, PLACES, x.exp()),
    "index_put": lambda x: x[:3].index_put((PLACES,), x * x, accumulate=True),
    "power flow": lambda x: wave(x) * (WAVES @ wave(x)).conj(),
    "mostly zeros": lambda x: FEW @ wave(x) + FEW.real @ x.square(),
    "a sparse tensor": lambda x: FEW.real.to_sparse() @ x.cos(),
    "quotients": lambda x: (1 + 2j) / wave(x) - wave(x) / (3 + x) + wave(x).reciprocal() ** 2,
    "functions": lambda x: (1j * x).exp() + wave(x).log() + wave(x).sqrt() + wave(x).abs() * wave(x).angle(),
    "conjugates": lambda x: (
        wave(x).conj().imag * x + torch.vdot(wave(x), WAVES[0]).real + linalg.norm(wave(x))
    ),
    "complex moves": lambda x: (
        torch.cat([wave(x)[PLACES], -x[:2]]).index_add(0, PLACES, 1 - wave(x)).cumsum(0)
    ),
    "pairs": lambda x: torch.view_as_complex(x.view(3, 2)) ** 3,
    "solve": lambda x: linalg.solve(square(x), x[:3]),
    "solve from the right": lambda x: linalg.solve(square(x), x.view(2, 3), left=False),
    "several solves": lambda x: linalg.solve(torch.stack([square(x), definite(x)]), x.view(2, 3)),
    "inverse": lambda x: linalg.inv(square(x)),
    "cholesky": lambda x: linalg.cholesky(definite(x)) + linalg.cholesky(definite(x), upper=True),
    "cholesky_solve": lambda x: torch.cholesky_solve(x.view(3, 2), linalg.cholesky(definite(x))),
    "triangles": lambda x: linalg.solve_triangular(definite(x).triu(), x.view(2, 3), upper=True, left=False),
    "determinants": lambda x: torch.stack([linalg.det(square(x)), definite(x).logdet()]),
    "cross": lambda x: linalg.cross(x[:3], x[3:]),
    "a rollout": lambda x: torch.stack([x := x + 0.1 * x.roll(1).sin() for _ in range(12)]),
}


@pytest.mark.parametrize("is_sparse", [False, True])
@pytest.mark.parametrize("name", ROWS)
def test_values_and_derivatives_are_those_of_autograd(name, is_sparse):
    def rows(x):
        found = ROWS[name](x)
        return (torch.view_as_real(found.resolve_conj()) if found.is_complex() else found).flatten()

    options, members = Options(compile=True, batched=True), torch.arange(2)
    x = torch.rand(2, 6, dtype=torch.float64, generator=torch.Generator().manual_seed(1))
    problem = read_arguments(lambda x: x.sum(), x, lambda x: eq(rows(x), 0), (), options).problem
    trace = Planner(options, problem).dense_evaluator
    weights = torch.linspace(1, 2, 1 + len(rows(x[0])), dtype=torch.float64).expand(2, -1)
    values, found = trace.derivatives(x, members, weights, is_sparse)
    first = trace.derivatives(x, members, None, is_sparse)[1]
    assert trace.failure is None
    for member, point in enumerate(x):
        jacobian = torch.autograd.functional.jacobian(rows, point)
        hessian = torch.autograd.functional.hessian(lambda x: weights[0, 1:] @ rows(x), point)
        torch.testing.assert_close(-values.low[member], rows(point))
        torch.testing.assert_close(found.jacobian.to_dense()[member], jacobian)
        torch.testing.assert_close(first.jacobian.to_dense()[member], jacobian)
        torch.testing.assert_close(found.hessian.to_dense()[member], hessian)


def test_a_matrix_with_other_zeros_gets_another_trace():
    matrix = torch.eye(12, dtype=torch.float64)
    for _ in range(2):
        result = minimize(lambda x: 0 * x.sum(), [0.0] * 12, lambda x: eq(matrix @ x, 1), compile=True)
        torch.testing.assert_close(result.x, linalg.solve(matrix, torch.ones_like(result.x)))
        matrix[0, 5] = 3.0


def test_complex_variables_and_data_are_traced():
    def loss(z, target):
        return (z * z - target).abs().square().sum()

    start, targets = torch.ones(6, 2, dtype=torch.complex128), WAVES[:, :2]
    result = minimize(loss, start + 0.1j, args=(targets,), batched=True, compile=True)
    assert result.plan.evaluator.name == "trace"
    torch.testing.assert_close(result.x**2, targets, atol=1e-6, rtol=0)
