"""Jacobians as operators, against a backward pass for each row."""

import pytest
import torch
from torch import nn
from torch.nn.utils.parametrizations import weight_norm

from torchtr import eq
from torchtr.planning.evaluator import limit_passes
from torchtr.problem.base import Problem
from torchtr.problem.bounds import BoundsReader
from torchtr.problem.closures import Closures
from torchtr.problem.samples import factors
from torchtr.problem.samples.evaluator import SampleFactors
from torchtr.problem.variables import Variables

SAMPLES = 96


def network(middle=None, outputs=1):
    return nn.Sequential(nn.Linear(2, 8), middle or nn.Identity(), nn.Tanh(), nn.Linear(8, outputs))


def slope(values, points):
    return torch.autograd.grad(values.sum(), points, create_graph=True)[0]


def laplacian(model, points):
    first = slope(model(points), points)
    return slope(first[:, 0], points)[:, 0] + slope(first[:, 1], points)[:, 1]


class ByHand(nn.Module):
    """Products, broadcasts and a function of a weight, with no module of torch's."""

    def __init__(self):
        super().__init__()
        self.weight, self.shift = nn.Parameter(torch.randn(8, 8)), nn.Parameter(torch.randn(1, 8))
        self.gain = nn.Parameter(torch.tensor(0.7))

    def forward(self, hidden):
        return hidden + torch.sin(self.gain * (hidden @ self.weight.exp() - self.shift))


class Tokens(nn.Module):
    def __init__(self):
        super().__init__()
        self.table, self.head = nn.Embedding(500, 4, padding_idx=0), network(outputs=1)

    def forward(self, points):
        tokens = (3 * points.detach().abs()).long()
        return self.head(self.table(tokens).view(-1, 4, 2)).sum(1)


def convolution():
    layers = nn.Conv2d(2, 4, 2, padding=1, groups=2), nn.GroupNorm(2, 4), nn.PReLU(4), nn.Flatten()
    return nn.Sequential(nn.Linear(2, 18), nn.Unflatten(1, (2, 3, 3)), *layers, nn.Linear(64, 1))


def values(model, points):
    return model(points)


SEPARATE = {
    "values": (network, values),
    "laplacian": (network, laplacian),
    "three outputs": (lambda: network(outputs=3), values),
    "equations in a row": (network, lambda model, points: slope(model(points), points).T.flatten()),
    "differences": (network, lambda model, points: model(points).diff(dim=0)),
    "periodic": (network, lambda model, points: model(points) - model(-points)),
    "layer norm": (lambda: network(nn.LayerNorm(8)), laplacian),
    "weight norm": (lambda: network(weight_norm(nn.Linear(8, 8))), values),
    "by hand": (lambda: network(ByHand()), laplacian),
    "convolution": (convolution, values),
    "embedding": (Tokens, values),
    "frozen batch norm": (lambda: network(nn.BatchNorm1d(8)).eval(), values),
    "plus a norm": (network, lambda model, points: model(points) + model[0].weight.norm()),
    "beside a mean": (network, lambda model, points: [model(points), model(points).square().mean()]),
    "two passes": (network, lambda model, points: [model(2 * points), laplacian(model, points)]),
    "beside weights": (network, lambda model, points: [model[0].weight @ model[0].weight.T, model(points)]),
}
COUPLED = {
    "batch norm": (lambda: network(nn.BatchNorm1d(8)), values),
    "running sum": (network, lambda model, points: model(points).cumsum(0)),
}


def linearise(case, dtype, moves=0):
    """The operator after some `moves`, the reference Jacobian, and the rows that took a pass each."""
    with torch.random.fork_rng():
        torch.manual_seed(0)
        model, points = case[0]().to(dtype), torch.randn(SAMPLES, 2).to(dtype).requires_grad_()
    parameters, passes = list(model.parameters()), []

    def list_rows():
        rows = case[1](model, points)
        return rows if isinstance(rows, list) else [rows]

    variables = Variables(parameters, ["p"] * len(parameters), False, list)
    closures = Closures(variables, None)
    problem = Problem(closures, BoundsReader(variables).read(*[[None] * len(parameters)] * 2))
    problem.use(SampleFactors(problem.autograd, problem.autograd, limit_passes()))
    closures.begin(lambda: (0.0, [eq(rows, 0) for rows in list_rows()]), again=False)
    x, members = variables.read(), torch.arange(1)
    problem.values(x, members)
    original = closures.differentiator.take_passes
    closures.differentiator.take_passes = lambda rows, *rest: (
        passes.append(rows.numel()) or original(rows, *rest)
    )
    for move in range(moves + 1):
        here = problem.bounds.project(x + 0.1 * move, members)
        operator = problem.derivatives(here, members, None)[1].jacobian.to_operator(0)
    rows = torch.cat([part.flatten() for part in list_rows()])
    gradients = (
        torch.autograd.grad(row, parameters, retain_graph=True, materialize_grads=True) for row in rows
    )
    reference = torch.stack([torch.cat([part.flatten() for part in parts]) for parts in gradients])
    problem.values(here + 1, members)  # A trial point overwrites the parameters.
    return operator, reference.double(), max(passes, default=0)


def check(operator, reference, tolerance, length_error=0.0):
    (m, n), close = reference.shape, {"rtol": 0, "atol": tolerance * float(reference.norm())}
    vector, weights = torch.arange(n).double().cos(), torch.arange(m).double().sin()
    torch.testing.assert_close(operator.times(vector), reference @ vector, **close)
    torch.testing.assert_close(operator.transposed_times(weights), weights @ reference, **close)
    few = weights * (torch.arange(m) % 9 == 0)
    torch.testing.assert_close(operator.transposed_times(few), few @ reference, **close)
    if operator.select is not None:
        wanted = torch.tensor([m - 1, 3, 0, 70])
        torch.testing.assert_close(operator.select(wanted), reference[wanted][:, operator.columns], **close)
        torch.testing.assert_close(operator.lengths, reference.norm(dim=1), **close | {"rtol": length_error})


@pytest.mark.parametrize(("dtype", "tolerance"), [(torch.float64, 1e-13), (torch.float32, 1e-5)])
@pytest.mark.parametrize("name", SEPARATE)
def test_rows_of_separate_samples_take_no_pass_each(name, dtype, tolerance, monkeypatch):
    monkeypatch.setattr(factors, "SMALL_MATRIX", 0 if dtype == torch.float64 else 2**19)
    operator, reference, passes = linearise(SEPARATE[name], dtype, moves=1)
    # Two blocks on the same weight add their squares, which only estimates the length.
    check(operator, reference, tolerance, 0.1 * (name == "plus a norm"))
    assert passes == {"beside a mean": 1, "beside weights": 64}.get(name, 0)


@pytest.mark.parametrize("name", COUPLED)
def test_coupled_rows_fall_back_to_autograd(name):
    operator, reference, passes = linearise(COUPLED[name], torch.float64)
    check(operator, reference, 1e-13)
    assert passes == SAMPLES


def test_a_coupled_constraint_leaves_the_factors_of_another():
    case = network, lambda model, points: [model(points).cumsum(0), laplacian(model, points)]
    operator, reference, passes = linearise(case, torch.float64)
    check(operator, reference, 1e-13)
    assert passes == SAMPLES


def test_a_wrong_rule_is_caught(monkeypatch):
    original = factors.OuterProducts.gather
    monkeypatch.setattr(
        factors.OuterProducts, "gather", lambda c, left, *rest: original(c, 1.001 * left, *rest)
    )
    operator, reference, passes = linearise(SEPARATE["values"], torch.float64)
    check(operator, reference, 1e-13)
    assert passes == SAMPLES


def test_owners_that_change_with_the_point_are_found_anew():
    case = network, lambda model, points: model(points)[:, 0].sort().values
    operator, reference, passes = linearise(case, torch.float64, moves=3)
    check(operator, reference, 1e-13)
    assert passes == 0


@pytest.mark.parametrize("name", COUPLED)
def test_too_many_coupled_rows_have_products_and_no_jacobian(name, monkeypatch):
    monkeypatch.setattr("torchtr.planning.evaluator.MAX_JACOBIAN_ENTRIES", 0)
    operator, reference, passes = linearise(COUPLED[name], torch.float64)
    check(operator, reference, 1e-13)
    assert operator.select is None
    assert passes == 0
    assert 0.5 < (operator.lengths / reference.norm(dim=1)).median() < 2
