"""The choice of back end, and the rescue of its failures by the other."""

import pytest
import torch

from tests.qp import programs
from tests.qp.programs import Draw, daqp_steps, dense, no_guess
from torchtr.planning.qp import DenseBackends
from torchtr.qp import Solver, native, qpth_backend
from torchtr.qp.program import FAILED, INFEASIBLE, SOLVED

FIRST_CHOICE = {"auto": native, "native": native, "qpth": qpth_backend}


def spoil(monkeypatch, backend, outcome):
    """Make `backend` give up on every third member."""
    original = backend.solve

    def solve(*given):
        solution = original(*given)
        solution.step[::3], solution.outcome[::3] = 0.0, outcome
        return solution

    monkeypatch.setattr(backend, "solve", solve)


@pytest.mark.parametrize("name", FIRST_CHOICE)
@pytest.mark.parametrize(("outcome", "feasible"), [(FAILED, False), (FAILED, True), (INFEASIBLE, True)])
def test_failures_are_solved_by_the_other_back_end_and_counted(monkeypatch, name, outcome, feasible):
    program, solver = dense(programs.plain(Draw(9, seed=40), 5, 4)), Solver(DenseBackends(name, True))
    spoil(monkeypatch, FIRST_CHOICE[name], outcome)
    solution = solver.solve(program, no_guess(program), feasible=feasible)
    assert (solution.outcome == SOLVED).all()
    torch.testing.assert_close(solution.step, daqp_steps(program)[0], rtol=0, atol=1e-8)
    assert (solver.solves, solver.rescues) == (9, 3)


@pytest.mark.parametrize("name", FIRST_CHOICE)
def test_infeasible_members_need_no_rescue(name):
    program, solver = dense(programs.far_limits(Draw(20, seed=41), 5, 4)), Solver(DenseBackends(name, True))
    for _ in range(2):
        solution = solver.solve(program, no_guess(program), feasible=False)
    assert set(solution.outcome.tolist()) == {SOLVED, INFEASIBLE}
    assert (solver.solves, solver.rescues) == (40, 0)


@pytest.mark.parametrize("name", FIRST_CHOICE)
def test_member_that_defeats_both_back_ends_fails_alone(name):
    program, solver = dense(programs.plain(Draw(3, seed=42), 5, 4)), Solver(DenseBackends(name, True))
    program.gradient[1] = torch.nan
    assert solver.solve(program, no_guess(program), feasible=True).outcome.tolist() == [
        SOLVED,
        FAILED,
        SOLVED,
    ]
    assert solver.rescues == 1


@pytest.mark.parametrize("name", FIRST_CHOICE)
def test_low_rank_program_is_solved_under_any_name(name):
    program = programs.plain(Draw(3, seed=43), 5, 4)
    solution = Solver(DenseBackends(name, True)).solve_low_rank(program, no_guess(program))
    torch.testing.assert_close(solution.step, daqp_steps(dense(program))[0], rtol=0, atol=1e-8)
