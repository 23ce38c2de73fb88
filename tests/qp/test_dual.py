"""The batched dual method alone, which the back ends' tests would let fall back on the other."""

import pytest
import torch

from tests.qp import programs
from tests.qp.programs import Draw, daqp_steps, dense, no_guess
from torchtr.qp import dual
from torchtr.qp.program import FAILED, INFEASIBLE, SOLVED, Guess


@pytest.mark.parametrize(("n", "m"), [(2, 1), (8, 6), (12, 20)])
@pytest.mark.parametrize("is_misled", [False, True])
def test_steps_are_daqps_from_any_guess(n, m, is_misled):
    draw = Draw(60, seed=31)
    program = dense(programs.plain(draw, n, m))
    guess = Guess(draw.normal(m), draw.normal(n)) if is_misled else no_guess(program)
    solution = dual.solve(program, guess, spare=0)
    solved = solution.outcome == SOLVED
    assert solved.sum() >= 57 and not (solution.outcome == INFEASIBLE).any()
    torch.testing.assert_close(solution.step[solved], daqp_steps(program)[0][solved], rtol=0, atol=1e-7)


def test_a_row_beyond_the_box_is_proved_infeasible():
    program = dense(programs.plain(Draw(40, seed=32), 6, 3))
    reach = (program.rows.abs() * program.upper.maximum(-program.lower)[:, None]).sum(2)
    program = program._replace(row_lower=1.01 * reach, row_upper=2 * reach)
    assert (dual.solve(program, no_guess(program), spare=0).outcome == INFEASIBLE).all()


def test_the_slowest_members_are_left_when_they_may_be():
    program = dense(programs.plain(Draw(200, seed=33), 8, 6))
    solution = dual.solve(program, no_guess(program), spare=50)
    assert 0 < (solution.outcome == FAILED).sum() <= 50
    assert not solution.step[solution.outcome == FAILED].any()


def test_a_singular_hessian_that_passes_choleskys_test_fails_only_its_own_member():
    program = dense(programs.plain(Draw(8, seed=33), 2, 1))
    steps = daqp_steps(program)[0]
    hessians = program.hessian.to_dense()
    hessians[3] = 2.0
    assert not torch.linalg.cholesky_ex(hessians[3]).info and torch.linalg.lu_factor_ex(hessians[3]).info
    solution = dual.solve(
        program._replace(hessian=type(program.hessian)(hessians)), no_guess(program), spare=0
    )
    others = torch.arange(8) != 3
    assert (solution.outcome[others] == SOLVED).all() and solution.outcome[3] == FAILED
    torch.testing.assert_close(solution.step[others], steps[others], rtol=0, atol=1e-7)
