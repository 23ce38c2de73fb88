"""Fused rules against the same source as plain torch code."""

import math
from concurrent.futures import ThreadPoolExecutor
from typing import NamedTuple

import pytest
import torch
from torch.nn.functional import pad

from torchtr import le, minimize
from torchtr.batch import apply, combine, dot, largest, number_entries
from torchtr.compiler import Unfusable, fused
from torchtr.compiler.fusion import Programs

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
    "powers of two": lambda a, b, m: (
        a.abs().log2().floor(),
        a.abs().log2().round().exp2(),
        a.exp2(),
        a.round(),
    ),
    "views": lambda a, b, m: (m.squeeze(1), (m.mT @ m).diagonal(dim1=2, dim2=1), (a + b).unsqueeze(1).abs_()),
    "integers": lambda a, b, m: ((a > 0).sum(1) % 2, torch.where(a > 0, 3, 4) * (b > 0), (a > 0).double()),
    "reductions": lambda a, b, m: (
        a.amax(1),
        a.amin(1, True),
        largest(m),
        m.sum(1),
        (m > 0).any(1),
        (a > 0).all(1),
        a.all(1),
    ),
    "products": lambda a, b, m: (dot(a, b), apply(m, a), combine(apply(m, b), m), m.mT @ m),
    "layout": lambda a, b, m: (
        torch.cat([m, a.unsqueeze(1)], 1),
        m[:, 1:, 0],
        pad(a, (1, 2)),
        a.diag_embed(),
    ),
    "places": lambda a, b, m: (a.argmax(1), a * number_entries(a), (3 * b.nan_to_num(0, 0, 0)).long()),
    "functions": lambda a, b, m: (a.sin(), a.log(), b.expm1(), b.rsqrt(), a.relu()),
    "joins": lambda a, b, m: (torch.column_stack([a.sum(1), b, a[:, 0] > 0]), torch.stack([a, b], 2)),
    "broadcasts": lambda a, b, m: (m * a.unsqueeze(1), m / m.amax(2, True), a - b[:, :1]),
}


@pytest.mark.parametrize("name", RULES)
@pytest.mark.parametrize(("size", "n"), [(1, 1), (300, 3), (300, 4), (3000, 11), (50, 37)])
def test_each_operation_at_special_and_ordinary_values(name, size, n):
    random = torch.Generator().manual_seed(0)

    def draw(*shape):
        ordinary = torch.randn(shape, generator=random, dtype=torch.float64)
        special = SPECIAL[torch.randint(len(SPECIAL), shape, generator=random)]
        return special.where(torch.rand(shape, generator=random) < 1 / n, ordinary)

    arguments = draw(size, n), draw(n, size).T, draw(size, 2, n)
    wanted = RULES[name](*arguments)
    programs = Programs(RULES[name])
    (interpreted,) = programs.run(arguments)
    torch.testing.assert_close(interpreted, wanted, rtol=1e-12, atol=1e-12, equal_nan=True)
    programs.find_executable(arguments).compile()
    torch.testing.assert_close(programs.run(arguments)[0], interpreted, rtol=0, atol=0, equal_nan=True)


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


def write_through_a_view(a):
    b = a + 1
    b[:, :1].mul_(2.0)
    return b


def write_beneath_a_view(a):
    b = a + 1
    view = b.unsqueeze(1)
    b.mul_(2.0)
    return view


CAPTURED = torch.tensor(2.0, dtype=torch.float64)
REFUSED = {
    "any of the batch": (lambda a: a + 1 if (a > 0).any() else a, "across the members"),
    "all of the batch": (lambda a: a + 1 if (a > 0).all() else a, "across the members"),
    "sum of the batch": (lambda a: a.sum(0), "across the members"),
    "sum of everything": (lambda a: a.sum(), "across the members"),
    "regrouped members": (lambda a: a.view(-1, 1), "across the members"),
    "broadcast over members": (lambda a: a - a.sum(1), "broadcasts across"),
    "transposed members": (lambda a: a.mT, "batch of matrices"),
    "picked member": (lambda a: a[0], "picks members"),
    "branch": (lambda a: a if a.sum(1) > 0 else -a, "branches"),
    "number": (lambda a: a * a.sum(1).item(), "uses item"),
    "write through a view": (write_through_a_view, "through its view"),
    "write beneath a view": (write_beneath_a_view, "through its view"),
    "write into an argument": (lambda a: a.mul_(2.0), "into its argument"),
    "write into its view": (lambda a: a[:, :1].abs_(), "into its argument"),
    "captured tensor": (lambda a: a * CAPTURED, "no argument"),
    "returned capture": (lambda a: (a + 1, CAPTURED), "captured"),
    "sum of masks": (lambda a: a * ((a > 0) + (a > 1)), "adds or subtracts masks"),
    "bits": (lambda a: (a > 0).sum(1) & 2, "on numbers"),
    "float32 by promotion": (lambda a: (a > 0) * 0.1, "float32"),
    "float32 by choice": (lambda a: torch.where(a > 0, 0.1, 0.2), "float32"),
    "float32 by division": (lambda a: (a > 0).sum(1) / 3, "float32"),
    "real remainder": (lambda a: a % 3, "remainder"),
    "reflecting pad": (lambda a: pad(a, (1, 1), "reflect"), "pads"),
    "unknown operation": (lambda a: a.tan(), "uses tan"),
    "unknown attribute": (lambda a: a if a.is_cpu else -a, "uses is_cpu"),
}


@pytest.mark.parametrize("name", REFUSED)
def test_what_cannot_be_done_exactly_is_refused(name):
    rule, words = REFUSED[name]
    with pytest.raises(Unfusable, match=f"the fused rule .*{words}"):
        fused(rule)(torch.ones(3, 3, dtype=torch.float64))


def test_an_argument_that_could_change_unseen_may_only_be_passed_on():
    ones = torch.ones(2, 3, dtype=torch.float64)
    with pytest.raises(Unfusable, match="looks into an argument"):
        fused(lambda a, names: a if names else -a)(ones, [])
    with pytest.raises(Unfusable, match="torch.float32"):
        fused(lambda a: a + 1)(ones.float())


def test_integers_beyond_float64_are_left_to_torch():
    following = fused(lambda count: count + 1)
    assert following(torch.tensor([1, 2])).tolist() == [2, 3]
    assert following(torch.tensor([1, 2**53 + 2])).tolist() == [2, 2**53 + 3]


def test_halves_and_fractional_powers_are_those_of_torch():
    a = torch.tensor(
        [[0.5, 1.5, 2.5, -0.5, -2.5, 0.49999999999999994, 2.0**52 + 1, -1030, 3]], dtype=torch.float64
    )
    rounded, powers = fused(lambda a: (a.round(), a.exp2()))(a)
    assert rounded.tolist() == [[0, 2, 2, 0, -2, 0, 2**52 + 1, -1030, 3]]
    torch.testing.assert_close(powers, a.exp2(), rtol=1e-15, atol=0)
    assert powers[0, -1] == 8


def test_threads_solve_problems_of_other_shapes_side_by_side():
    def solve(n):
        return minimize(lambda x: (x - 2).cosh().sum(), [0.0] * n, lambda x: le(x.sum(), n)).x

    with ThreadPoolExecutor(3) as pool:
        for x in pool.map(solve, [2, 3, 4] * 5):
            torch.testing.assert_close(x, torch.ones_like(x))
