"""Injected faults, planted solutions, and solves inside or beside each other."""

import math
import random
from concurrent.futures import ThreadPoolExecutor

import pytest
import torch

from tests.common import HS71_X, assert_near, hs71, hs71_constraints, hs71_loss, tensor, variable
from torchtr import TRNLP, between, eq, ge, minimize


def inject(fault, x):
    """The loss and the constraints of HS71, with one thing wrong."""
    loss, constraints = hs71_loss(x), hs71_constraints(x)
    if isinstance(fault, type):
        raise fault
    if fault == "slope":
        loss = loss + (x - x.detach()).sum().sqrt()
    elif fault == "row":
        constraints["sphere"] = eq(x @ x + math.nan, 40)
    elif fault is not None:
        loss = loss + fault
    return loss, constraints


@pytest.mark.parametrize("seed", range(3))
@pytest.mark.parametrize("rate", [0.15, 0.5, 1.0])
@pytest.mark.parametrize("hessian", ["exact", "bfgs"])
@pytest.mark.parametrize("method", ["step", "solve"])
def test_survives_faults(seed, rate, hessian, method, qp):
    generator, x = random.Random(seed), variable([1.0, 5, 5, 1])
    faults = [math.nan, math.inf, -math.inf, "slope", "row", RuntimeError, KeyboardInterrupt]
    optimizer = TRNLP([x], lower=1, upper=5, hessian=hessian, qp=qp)

    def faulty():
        assert ((x >= 1) & (x <= 5)).all()
        return inject(generator.choice(faults) if generator.random() < rate else None, x)

    for _ in range(12 if method == "step" else 4):
        try:
            getattr(optimizer, method)(faulty)
        except (RuntimeError, KeyboardInterrupt) as error:
            assert not error.args  # It is ours, untouched.
        assert ((x >= 1) & (x <= 5)).all()
        assert torch.equal(optimizer.result.x[0], x)
        if optimizer.result.success:
            assert_near(x, HS71_X)
    assert optimizer.solve(lambda: inject(None, x)).success
    assert_near(x, HS71_X)


@pytest.mark.parametrize("failing_call", range(1, 7))
def test_exception_leaves_the_last_accepted_point(failing_call):
    reference, optimizer, closure = hs71()
    accepted = [reference.detach().clone()]
    while not optimizer.done:
        optimizer.step(closure)
        accepted.append(reference.detach().clone())
    x, optimizer, closure = hs71()
    calls = iter(range(1, 100))
    with pytest.raises(KeyboardInterrupt):
        optimizer.solve(lambda: inject(KeyboardInterrupt if next(calls) == failing_call else None, x)[0])
    assert torch.equal(x, accepted[optimizer.result.iterations])
    optimizer.solve(closure)
    assert torch.equal(x, reference)


@pytest.mark.parametrize("seed", range(12))
def test_planted_point_survives_scaling_permuting_and_duplicating(seed, qp):
    generator = torch.Generator().manual_seed(seed)

    def draw(*shape):
        return tensor(torch.randn(shape, dtype=torch.float64, device="cpu", generator=generator).tolist())

    n, m = 3 + seed % 5, 2 + seed % 7
    answer, normals, start = draw(n), draw(m, n), 3 * draw(n)
    # Row 0 is a linear equality, the others convex; every second one is active, n − 1 at most.
    active = tensor([float(row % 2 == 0 and row < 2 * n - 2) for row in range(m)])
    bends = tensor([0.0] + [0.5] * (m - 1))
    multipliers = active * (0.5 + draw(m).abs())

    def loss(x):
        return (x - answer).cosh().sum() - multipliers @ normals @ x

    def rows(x):
        return normals @ (x - answer) + bends * (x - answer).square().sum() - (1 - active)

    lower = tensor([0.0] + [-math.inf] * (m - 1))
    order = torch.cat([draw(m).argsort(), draw(m).argsort()[: m // 2]])
    factors = 10 ** (2 * draw(len(order))).clamp(-5, 5)
    plain = minimize(loss, start, lambda x: between(rows(x), lower, 0), qp=qp)
    mixed = minimize(loss, start, lambda x: between(rows(x)[order] * factors, lower[order], 0), qp=qp)
    for result in (plain, mixed):
        assert result.success
        assert_near(result.x, answer)
    assert_near(plain.multipliers, multipliers)
    assert_near(torch.zeros_like(multipliers).index_add(0, order, mixed.multipliers * factors), multipliers)


def test_solve_inside_a_closure(qp):
    x = variable([0.0])

    def closure():
        _, inner, inner_closure = hs71(qp=qp)
        return (x - inner.solve(inner_closure).x[0][1]).square().sum()

    assert TRNLP([x], lambda: ge(x, 1), qp=qp).solve(closure).success
    assert_near(x, HS71_X[1])


def test_solves_in_two_threads(qp):
    def solve(_):
        x, optimizer, closure = hs71(qp=qp)
        optimizer.solve(closure)
        return x

    alone = solve(0).cpu()
    with ThreadPoolExecutor(2) as pool:
        for x in pool.map(solve, range(6)):
            assert_near(x, alone, 1e-12)
