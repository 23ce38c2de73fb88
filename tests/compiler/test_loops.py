"""Entrywise rules, as compiled loops and as tensor operations, against plain formulas."""

import math

import pytest
import torch
from torch.testing import assert_close

from torchtr.compiler import loops
from torchtr.compiler.loops import ByParameter, Loops

WIDTHS = [3, 0, 41, 8, 1, 19]


def rule(x, y, pair, by_member, by_parameter, absent, number):
    assert absent is None
    new = (x.lerp(y, 0.25) * by_member - 2 / (1 + y.square())).clamp(0.0 - number, number) + by_parameter
    x.copy_(new.where((pair[0] > 0) & (y <= 1) | (y >= 2), pair[1].abs().sqrt()))
    return [x * y, ByParameter(x.square())]


def draw(*shape, dtype=torch.float64):
    return torch.randn(
        *shape, dtype=dtype, generator=torch.Generator("cpu").manual_seed(sum(shape)), device="cpu"
    )


@pytest.mark.parametrize("dtype", [torch.float32, torch.float64])
@pytest.mark.parametrize("parameters", [range(6), range(2, 5)])
def test_a_rule_over_some_parameters(device, dtype, parameters, monkeypatch):
    monkeypatch.setattr(loops, "PIECE_ENTRIES", 16)
    monkeypatch.setattr(loops, "MAX_TEMPORARY_ENTRIES", 60)
    x, y, a, b = draw(3, 4, sum(WIDTHS), dtype=dtype).to(device).unbind(1)
    scales, shifts = draw(3).to(device), draw(3, len(WIDTHS)).to(device)
    owners = torch.tensor([place for place, width in enumerate(WIDTHS) for _ in range(width)])
    inside = (owners >= parameters.start) & (owners < parameters.stop)
    new = ((0.75 * x + 0.25 * y) * scales[:, None] - 2 / (1 + y * y)).clamp(-1.5, 1.5) + shifts[:, owners]
    wanted = torch.where((a > 0) & (y <= 1) | (y >= 2), new, b.abs() ** 0.5).to(dtype).where(inside, x)
    total, squares = Loops(WIDTHS).run(
        rule, x, y, (a, b), scales, ByParameter(shifts), None, 1.5, parameters=parameters
    )
    assert_close(x, wanted)
    wanted = wanted.double() * inside
    assert_close(total, (wanted * y).sum(1), atol=1e-4, rtol=0)
    assert_close(squares, torch.zeros_like(shifts).index_add(1, owners, wanted.square()), atol=1e-4, rtol=0)


def test_the_sums_do_not_depend_on_the_threads():
    x, found = draw(1, 300_001, dtype=torch.float32), []
    try:
        for threads in (1, 2):
            torch.set_num_threads(threads)
            found += Loops([300_001]).run(lambda x: [x.square()], x)
    finally:
        torch.set_num_threads(1)
    assert torch.equal(*found)
    assert_close(found[0], x.double().square().sum(1))


def test_a_clamp_keeps_nan():
    x = torch.tensor([[math.nan, -math.inf, math.inf] * 4])
    wanted = x.clamp(-1, 1)
    Loops([12]).run(lambda x: x.copy_(x.clamp(-1.0, 1.0)) or [], x)
    assert_close(x, wanted, equal_nan=True)


@pytest.mark.parametrize("other", [draw(2, 4), draw(2, 10)[:, ::2], draw(2, 5).float(), draw(3)])
def test_a_tensor_that_does_not_fit_is_refused(other):
    with pytest.raises(ValueError, match="a loop needs"):
        Loops([5]).run(lambda x, y: [x * y], draw(2, 5), other)


def test_a_branch_on_a_value_is_refused():
    with pytest.raises(TypeError, match="may not branch"):
        Loops([5]).run(lambda x: [x if x > 0 else x * x], draw(2, 5))
