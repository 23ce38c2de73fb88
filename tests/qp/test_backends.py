"""What all three back ends promise, against daqp and against planted solutions."""

import subprocess
import sys
from concurrent.futures import ThreadPoolExecutor
from pathlib import Path

import pytest
import torch

from tests.qp import programs
from tests.qp.programs import FEASIBLE, Draw, daqp_steps, dense, no_guess, objective, on_device
from torchtr.batch import apply, each, join, largest, take
from torchtr.linalg import LowRank
from torchtr.qp import low_rank, native
from torchtr.qp.check import verify
from torchtr.qp.program import FAILED, INFEASIBLE, SOLVED, Guess


@pytest.fixture(
    params=[native.solve, programs.solve_by_qpth, low_rank.solve], ids=["native", "qpth", "low_rank"]
)
def solve(request, accelerator):
    backend, device = request.param, accelerator

    def run(program, guess=None):
        program = program if backend is low_rank.solve else dense(program)
        guess = no_guess(program) if guess is None else guess
        solution = backend(on_device(program, device), on_device(guess, device))
        assert solution.step.device == device
        return on_device(solution, "cpu")

    return run


def assert_all_solved(program, solution):
    assert (solution.outcome == SOLVED).all()
    # The kernel measures a row's error against the whole step, not against the row's own terms.
    rounding = program.rounding + 1e-15 * largest(solution.step)
    assert verify(dense(program)._replace(rounding=rounding), solution).all()


WELL_POSED = [
    "plain",
    "no rows",
    "no gradient",
    "wide box",
    "dependent",
    "opposite",
    "crowded",
    "sparse",
    "fixed",
]


@pytest.mark.parametrize("kind", WELL_POSED)
@pytest.mark.parametrize(("size", "count"), [(2, 1), (9, 7)])
def test_step_is_daqps(solve, kind, size, count):
    program = FEASIBLE[kind](Draw(24, seed=size), size, count)
    solution = solve(program)
    assert_all_solved(program, solution)
    steps, flags = daqp_steps(dense(program))
    assert (flags == 1).sum() >= 12
    torch.testing.assert_close(solution.step[flags == 1], steps[flags == 1], rtol=0, atol=1e-8)
    # Dependent rows admit huge multipliers that cancel, which would inflate the penalty.
    assert (solution.multipliers.abs() < 1e4).all()


@pytest.mark.parametrize("kind", ["nearly linear", "stiff", "nearly a point", "elastic"])
def test_ill_conditioned_program_reaches_daqps_objective(solve, kind):
    program = FEASIBLE[kind](Draw(40, seed=3), 6, 5)
    solution = solve(program)
    solved = solution.outcome == SOLVED
    assert solved.sum() >= 39
    assert verify(dense(program), solution)[solved].all()
    steps, flags = daqp_steps(dense(program))
    both = solved & (flags == 1)
    assert both.sum() >= 20
    ours, theirs = objective(program, solution.step), objective(program, steps)
    torch.testing.assert_close(ours[both], theirs[both], rtol=1e-5, atol=1e-5)


@pytest.mark.parametrize("factor", [1e-12, 1e12])
def test_scaling_the_objective_scales_only_the_multipliers(solve, factor):
    program = programs.plain(Draw(16, seed=4), 7, 5)
    expected, solution = solve(program), solve(programs.scaled_objective(program, factor))
    torch.testing.assert_close(solution.step, daqp_steps(dense(program))[0], rtol=0, atol=1e-8)
    torch.testing.assert_close(solution.multipliers / factor, expected.multipliers, rtol=0, atol=1e-7)


@pytest.mark.parametrize("factor", [1e-12, 1e10])
def test_scaling_the_variables_scales_the_step(solve, factor):
    program = programs.plain(Draw(16, seed=5), 7, 5)
    solution = solve(programs.scaled_hessian(programs.scaled_limits(program, factor), 1 / factor))
    torch.testing.assert_close(solution.step / factor, daqp_steps(dense(program))[0], rtol=0, atol=1e-8)


def test_tiny_box_under_a_large_gradient(solve):
    program = FEASIBLE["tiny box"](Draw(24, seed=6), 7, 5)
    assert_all_solved(program, solve(program))


def test_tiny_step_under_a_large_gradient_keeps_its_digits(solve):
    draw = Draw(24, seed=7)
    step = 1e-10 * draw.normal(9)
    program = programs.planted(draw, programs.plain(draw, 9, 6), step, draw.uniform(6) < 0.6)
    solution = solve(program)
    assert_all_solved(program, solution)
    torch.testing.assert_close(solution.step, step, rtol=0, atol=1e-12)


def test_origin_is_the_only_feasible_point(solve):
    draw = Draw(24, seed=14)
    program = programs.plain(draw, 3, 4)
    zeros = torch.zeros_like(program.row_lower)
    solution = solve(program._replace(row_lower=zeros, row_upper=zeros))
    assert (solution.outcome == SOLVED).all()
    assert solution.step.abs().max() < 1e-15


def test_many_rows_on_few_variables(solve):
    draw = Draw(1, seed=8)
    step = 0.1 * draw.normal(10)
    program = programs.planted(draw, programs.plain(draw, 10, 200), step, draw.uniform(200) < 0.03)
    torch.testing.assert_close(solve(program).step, step, rtol=0, atol=1e-9)


def test_infeasible_members_are_those_that_daqp_finds(solve):
    program = programs.far_limits(Draw(60, seed=9), 6, 5)
    flags = daqp_steps(dense(program))[1]
    assert 10 < (flags == -1).sum() < 50
    assert torch.equal(solve(program).outcome, torch.where(flags == 1, SOLVED, INFEASIBLE))


@pytest.mark.parametrize(("rounding", "outcome"), [(0.0, INFEASIBLE), (1e-12, SOLVED)])
def test_rows_may_contradict_each_other_by_the_rounding(solve, rounding, outcome):
    program = programs.plain(Draw(4, seed=10), 3, 1)
    limits = torch.tensor([[1e-13, 2e-13]], dtype=torch.float64).repeat(4, 1)
    program = programs.scaled_limits(program, 1e-9)._replace(
        rows=program.rows.repeat(1, 2, 1),
        row_lower=limits,
        row_upper=limits,
        rounding=program.rounding + rounding,
    )
    assert (solve(program).outcome == outcome).all()


@pytest.mark.parametrize("guess", ["right", "opposite", "huge", "nan"])
def test_any_guess_leads_to_the_same_answer(solve, guess):
    program = programs.plain(Draw(16, seed=11), 7, 6)
    expected = solve(program)
    factor = {"right": 1.0, "opposite": -1.0, "huge": 1e300, "nan": torch.nan}[guess]
    solution = solve(program, Guess(factor * expected.multipliers, factor * expected.bound_multipliers))
    torch.testing.assert_close(solution, expected, rtol=0, atol=1e-9)


def spoilt_members(program):
    """Copies of a batch of one, each broken in its own way."""
    diagonal, basis, middle = program.hessian
    unreachable = apply(program.rows.abs(), program.upper - program.lower)
    return [
        program._replace(gradient=program.gradient * torch.nan),
        program._replace(gradient=program.gradient * torch.inf),
        program._replace(rows=program.rows * torch.nan),
        program._replace(row_upper=program.row_upper * torch.nan),
        program._replace(hessian=LowRank(diagonal, basis * torch.nan, middle)),
        program._replace(row_lower=unreachable, row_upper=unreachable),
        program._replace(hessian=LowRank(0 * diagonal, 0 * basis, middle)),
        program._replace(hessian=LowRank(-diagonal, basis, middle)),
    ]


def test_bad_members_leave_the_others_alone(solve):
    good = programs.plain(Draw(4, seed=12), 6, 5)
    members = [take(good, torch.tensor([index])) for index in range(4)]
    solution = solve(join([*spoilt_members(members[0]), good]))
    assert all(field.isfinite().all() for field in solution)
    assert (solution.outcome[:5] != SOLVED).all()
    assert solution.outcome[0] == FAILED
    assert solution.outcome[5] == INFEASIBLE
    alone = join([solve(member) for member in members])
    assert_all_solved(good, alone)
    torch.testing.assert_close(each(lambda field: field[-4:], solution), alone, rtol=0, atol=1e-11)


def test_batch_of_none(solve):
    solution = solve(programs.plain(Draw(0, seed=0), 3, 2))
    assert [field.shape for field in solution] == [(0, 3), (0, 2), (0, 3), (0,)]


def test_program_is_left_unchanged_and_no_tensor_takes_the_default_device(solve):
    program = programs.far_limits(Draw(20, seed=13), 8, 6)
    before, expected = each(torch.clone, program), solve(program)
    with torch.device("meta"):
        solution = solve(program)
    torch.testing.assert_close(solution, expected, rtol=0, atol=0)
    torch.testing.assert_close(program, before, rtol=0, atol=0)


def test_two_threads_solve_at_once(solve):
    batches = [programs.plain(Draw(3 + seed, seed), 5 + seed, 4 + seed) for seed in range(4)]
    with ThreadPoolExecutor(2) as pool:
        together = list(pool.map(solve, batches))
    torch.testing.assert_close(together, [solve(program) for program in batches], rtol=0, atol=1e-11)


def test_batch_of_large_matrices_returns_after_the_thread_count_is_set():
    script = """
import torch
from tests.qp.programs import Draw, dense, no_guess, solve_by_qpth, wide_box
from torchtr.qp import low_rank
torch.set_num_threads(2)
program = wide_box(Draw(2, seed=15), 200, 200)
first = low_rank.solve(program, no_guess(program))
second = solve_by_qpth(dense(program), no_guess(program))
assert first.step.any(1).all() and torch.allclose(first.step, second.step)
"""
    subprocess.run([sys.executable, "-c", script], cwd=Path(__file__).parents[2], check=True, timeout=120)
