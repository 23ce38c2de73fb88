"""Branches and loops: under torch, interpreted and as machine code."""

from typing import NamedTuple

import pytest
import torch

from torchtr.compiler import Unfusable, fused, if_any, needs_torch, repeat, when
from torchtr.compiler import operations as op
from torchtr.compiler.fusion import Programs
from torchtr.compiler.listing import list_program
from torchtr.compiler.program import BOOLEAN, REAL, Program, Value
from torchtr.compiler.validation import InvalidProgram, validate


def run_three_ways(rule, *arguments):
    programs = Programs(rule)
    found = [rule(*arguments), programs.run(arguments)[0]]
    programs.find_executable(arguments).compile()
    return [*found, programs.run(arguments)[0]]


class Collatz(NamedTuple):
    goes_on: torch.Tensor
    number: torch.Tensor
    steps: torch.Tensor


def halve_or_triple(so_far, is_rare):
    number = when(so_far.number % 2 == 1, lambda odd: 6 * odd + 2, (so_far.number,), so_far.number, is_rare)
    number = (number.double() / 2).long()
    return Collatz(number != 1, number, so_far.steps + 1)


@pytest.mark.parametrize("is_rare", [False, True])
def test_each_member_takes_its_own_way_through_a_loop(is_rare):
    def count(start, most):
        return repeat(most, halve_or_triple, Collatz(start != 1, start, 0 * start), (is_rare,)).steps

    starts = torch.tensor([1, 2, 3, 6, 7, 27, 97])
    for found in run_three_ways(count, starts, None):
        assert found.tolist() == [0, 1, 7, 8, 16, 111, 118]  # OEIS A006577
    for found in run_three_ways(count, starts, 8):
        assert found.tolist() == [0, 1, 7, 8, 8, 8, 8]


def test_values_that_change_places_in_a_loop_do_so_at_once():
    def fibonacci(first, turns):
        def shift(carried, one):
            _, left, older, newer = carried
            return left > 1, left - one, newer, older + newer

        return repeat(None, shift, (turns > 0, turns, first, first), (torch.ones_like(turns),))[2]

    first = torch.tensor([1.0, 10.0, 100.0, 1000.0, 2.0], dtype=torch.float64).expand(3, -1)
    for found in run_three_ways(fibonacci, first, torch.tensor([0, 4, 9])):
        assert torch.equal(found, first * torch.tensor([[1], [5], [55]]))


def test_a_branch_leaves_alone_what_is_read_after_it():
    def rule(a):
        twice = 2 * a
        swapped = when(a.sum(1) > 0, lambda x, y: (y, x), (a, twice), (a, twice))
        return twice, *swapped, if_any(a.sum(1) > 9, lambda x: x.clamp_max(5.0), (twice,), twice, True)

    a = torch.tensor([[1.0, 2], [-1, -2], [4, 6]], dtype=torch.float64)
    wanted = 2 * a, [[2, 4], [-1, -2], [8, 12]], [[1, 2], [-2, -4], [4, 6]], [[2, 4], [-2, -4], [5, 5]]
    for found in run_three_ways(rule, a):
        torch.testing.assert_close(found, [torch.as_tensor(part).double() for part in wanted])


def test_a_rare_branch_is_recorded_once_a_member_takes_it():
    recordings = []

    def negate(a):
        recordings.append(None)
        return -a

    rule = fused(lambda a: when(a < 0, negate, (a,), a, is_rare=True))
    for numbers, count in ([1.0, 2.0], 0), ([1.0] * 500 + [-3.0], 1), ([-4.0], 1):
        a = torch.tensor(numbers, dtype=torch.float64)
        assert torch.equal(rule(a), a.abs()) and len(recordings) == count


def test_a_member_that_needs_torch_leaves_with_what_it_had_before_that_turn():
    def count_down(carried):
        needs_torch(carried[1] - 2 == 1)
        return carried[1] > 2, carried[1] - 2

    leave = fused(lambda a: repeat(None, count_down, (a > 0, a), may_leave=True))
    has_left, reached = leave(torch.tensor([8, 9, 0]))
    assert has_left.tolist() == [False, True, False] and reached.tolist() == [0, 3, 0]
    # With no such loop, the whole call goes to torch.
    invert = fused(lambda a: a.pinverse() if needs_torch(a[:, 0, 0] != 1) else a)
    assert invert(torch.full((2, 1, 1), 4.0, dtype=torch.float64)).flatten().tolist() == [0.25, 0.25]


def write_outside(a):
    b = a + 1
    return when(a > 0, lambda: b.mul_(2.0), (), a)


def read_outside(a):
    b = a + 1
    return when(a > 0, lambda: b + 1, (), a, is_rare=True)


@pytest.mark.parametrize(
    ("rule", "error", "words"),
    [
        (lambda a: when(a > 0, lambda b: b > 1, (a,), a), Unfusable, "another shape or dtype"),
        (lambda a: when(a > 0, lambda b: (b, b), (a,), (a, None)), Unfusable, "have none"),
        (lambda a: when(a, lambda b: b + 1, (a,), a), Unfusable, "no mask"),
        (write_outside, Unfusable, "into its argument"),
        (read_outside, InvalidProgram, "was not given"),
    ],
)
def test_a_branch_that_torch_would_run_otherwise_is_refused(rule, error, words):
    with pytest.raises(error, match=words):
        fused(rule)(torch.ones(2, dtype=torch.float64))


def test_a_program_is_printed_without_what_nothing_needs():
    def shrink(a):
        a.sqrt()
        return when(a.abs().sum(1) > 1, lambda b: b / b.abs(), (a,), a)

    program = Programs(shrink).find_executable((torch.ones(2, 3, dtype=torch.float64),)).program
    assert list_program(program).splitlines() == [
        "shrink(%0: real[3])",
        "  %1: real[3] = abs %0",
        "  %2: real[1] = sum %1",
        "  %3: mask[1] = less 1.0, %2",
        "  %4: real[3] = branch<<lambda>> %3, %0",
        "    %5: real[3] = div %0, %1",
        "    give %5",
        "  give %4",
    ]


@pytest.mark.parametrize(
    ("operation", "operands", "dtype", "width", "detail"),
    [
        (op.ADD, (0, 1), REAL, 6, None),
        (op.ADD, (0,), REAL, 6, None),
        (op.LESS, (0, 0), REAL, 6, None),
        (op.WHERE, (0, 0, 0), REAL, 6, None),
        (op.AND, (0, 0), BOOLEAN, 6, None),
        (op.SUM, (0,), REAL, 4, None),
        (op.SLICE, (0,), REAL, 4, 3),
        (op.MOVE, (1,), REAL, 2, (0, 4)),
        (op.JOIN, (0, 1), REAL, 11, None),
        (op.APPLY, (0, 1), REAL, 2, None),
        (op.PRODUCT, (0, 1), REAL, 4, 2),
    ],
)
def test_the_validator_refuses_a_line_of_the_wrong_type_or_width(operation, operands, dtype, width, detail):
    program = Program("faulty")
    program.loads = [Value(op.LOAD, (), REAL, count, place) for place, count in enumerate((6, 4))]
    program.block.add(op.JOIN, tuple(program.loads), REAL, 10)
    validate(program)
    program.block.add(operation, tuple(program.loads[place] for place in operands), dtype, width, detail)
    with pytest.raises(InvalidProgram, match=f"{operation} cannot make"):
        validate(program)


def test_a_rare_branch_that_is_too_large_is_left_to_torch():
    def take_turn(carried):
        vector = when(
            carried[1][:, 0] > 0, lambda a: a.diag_embed().sum(2) + 1, carried[1:], carried[1], True
        )
        return ~carried[0], vector

    a = torch.tensor([[-1.0], [1.0]], dtype=torch.float64).expand(2, 300)
    has_left, reached = fused(lambda a: repeat(None, take_turn, (a[:, 0] != 0, a), may_leave=True))(a)
    assert has_left.tolist() == [False, True] and torch.equal(reached, a)
    assert torch.equal(fused(lambda a: take_turn((a[:, 0] != 0, a))[1])(a), a + (a > 0))
