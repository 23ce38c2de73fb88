"""Fused rules against the same source as plain torch code."""

import math
from concurrent.futures import ThreadPoolExecutor
from typing import NamedTuple

import pytest
import torch
from torch.nn.functional import pad

from tests.common import hs71_constraints, hs71_loss
from torchtr import eq, fusion, ge, le, minimize
from torchtr.batch import apply, combine, dot, largest
from torchtr.fusion import fused

SPECIAL = torch.tensor(
    [0.0, -0.0, 1, -1, 0.3, -2.5, 8, 1e-200, math.inf, -math.inf, math.nan], dtype=torch.float64
)
RULES = {
    "arithmetic": lambda a, b, m: (a + b, 1 - a * b, a / b, 2 / a, -a, torch.add(a, b, alpha=0.5), a.sqrt()),
    "extremes": lambda a, b, m: (a.maximum(b), a.minimum(b), a.fmax(b), a.fmin(b), a.clamp(-1.0, 1.0)),
    "tests": lambda a, b, m: (
        a < b,
        a >= b,
        a != b,
        a.isinf(),
        a.isfinite() | b.isnan(),
        a.bool() & ~(b > 0),
    ),
    "signs": lambda a, b, m: (a.sign(), a.abs(), a.copysign(b.nan_to_num(1.0)), a.nan_to_num(1.0, 2.0)),
    "powers of two": lambda a, b, m: (a.abs().log2().floor(), a.abs().log2().round().exp2()),
    "integers": lambda a, b, m: ((a > 0).sum(1) % 2, torch.where(a > 0, 3, 4) * (b > 0), (a > 0).double()),
    "reductions": lambda a, b, m: (
        a.amax(1),
        a.amin(1, True),
        largest(m),
        m.sum(1),
        (m > 0).any(1),
        (a > 0).all(1),
    ),
    "products": lambda a, b, m: (dot(a, b), apply(m, a), combine(apply(m, b), m), m.mT @ m),
    "layout": lambda a, b, m: (
        torch.cat([m, a.unsqueeze(1)], 1),
        m[:, 1:, 0],
        pad(a, (1, 2)),
        a.diag_embed(),
    ),
    "broadcasts": lambda a, b, m: (m * a.unsqueeze(1), m / m.amax(2, True), a - b[:, :1]),
}


@pytest.mark.parametrize("name", RULES)
@pytest.mark.parametrize(("size", "n"), [(1, 1), (300, 3), (300, 4), (3000, 11)])
def test_each_operation_at_special_and_ordinary_values(name, size, n):
    random = torch.Generator().manual_seed(0)

    def draw(*shape):
        ordinary = torch.randn(shape, generator=random, dtype=torch.float64)
        special = SPECIAL[torch.randint(len(SPECIAL), shape, generator=random)]
        return special.where(torch.rand(shape, generator=random) < 1 / n, ordinary)

    arguments = draw(size, n), draw(n, size).T, draw(size, 2, n)
    wanted = RULES[name](*arguments)
    torch.testing.assert_close(fused(RULES[name])(*arguments), wanted, rtol=1e-12, atol=1e-12, equal_nan=True)


class Record(NamedTuple):
    values: torch.Tensor
    factor: float | None
    other: object


def test_a_rule_is_recorded_once_for_each_shape_and_constant():
    recordings = []

    @fused
    def scale(record):
        recordings.append(None)
        return record if record.factor is None else record._replace(values=record.factor * record.values)

    for size, n, factor, count in [
        (2, 3, 2.0, 1),
        (5, 3, 2.0, 1),
        (5, 4, 2.0, 2),
        (5, 3, 3.0, 3),
        (1, 3, 2.0, 3),
    ]:
        record = Record(torch.ones(size, n, dtype=torch.float64), factor, object())
        result = scale(record)
        assert result.values.tolist() == [[factor] * n] * size and result.other is record.other
        assert len(recordings) == count
    assert scale(record._replace(factor=None)).values is record.values


def test_large_and_empty_tensors_are_left_to_torch():
    doubled = fused(lambda x: x * 2)
    for shape in (1, 10**5), (0, 3):
        assert torch.equal(doubled(torch.ones(shape, dtype=torch.float64)), torch.full(shape, 2.0).double())


PROBLEMS = {
    "regular": (hs71_loss, hs71_constraints),
    "infeasible": (lambda x: x.sum(), lambda x: [le(x @ x, 5), ge(x.prod(), 9), eq(x[0], x[1])]),
    "saddle": (lambda x: ((x - 3) ** 2 - 1).square().sum(), None),
}


@pytest.mark.parametrize("name", PROBLEMS)
@pytest.mark.parametrize("options", [{}, {"hessian": "bfgs", "norm": "l1"}, {"variant": "paper"}])
def test_each_rule_of_a_solve_gives_what_its_source_gives(name, options, monkeypatch):
    """Each call is compared with torch's for the same members, whose shortcuts must so change nothing."""
    run, rules, exact, close = fusion._Plan.run, set(), [], []

    def compare(found, wanted):
        if isinstance(wanted, tuple):
            list(map(compare, found, wanted))
        elif isinstance(wanted, torch.Tensor):
            assert found.shape == wanted.shape and found.dtype == wanted.dtype
            (close if wanted.is_floating_point() else exact).append(
                torch.isclose(found, wanted, 1e-6, 1e-9, equal_nan=True).flatten()
            )

    def checked(plan, items):
        with fusion.RECORDING.switch_on():
            wanted = plan.rule(*items[: plan.count])
        compare(found := run(plan, items), wanted)
        rules.add(plan.rule)
        return found

    monkeypatch.setattr(fusion._Plan, "run", checked)
    x0 = 1 + 4 * torch.rand(12, 4, generator=torch.Generator().manual_seed(0), dtype=torch.float64)
    x0[0] = 3
    minimize(PROBLEMS[name][0], x0, PROBLEMS[name][1], lower=1, upper=5, batched=True, max_iter=40, **options)
    assert len(rules) >= 10
    # A comparison of two numbers that are equal but for rounding may fall either way.
    assert torch.cat(exact).double().mean() > 0.999 and torch.cat(close).double().mean() > 0.999


def test_threads_solve_problems_of_other_shapes_side_by_side():
    def solve(n):
        return minimize(lambda x: (x - 2).cosh().sum(), [0.0] * n, lambda x: le(x.sum(), n)).x

    with ThreadPoolExecutor(3) as pool:
        for x in pool.map(solve, [2, 3, 4] * 5):
            torch.testing.assert_close(x, torch.ones_like(x))
