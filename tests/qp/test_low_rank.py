"""Programs too wide for a dense Hessian, and the Hessians that limited-memory updates make."""

import pytest
import torch

from tests.qp import programs
from tests.qp.programs import Draw, daqp_steps, dense, no_guess
from torchtr.linalg import LowRank
from torchtr.qp import low_rank
from torchtr.qp.program import SOLVED


@pytest.mark.parametrize("spread", [0.0, 1.0, 100.0])
def test_wide_program_with_none_some_or_most_variables_on_a_bound(spread):
    draw, size = Draw(1, seed=30), 20_000
    program = programs.plain(draw, size, 5, rank=8)
    step = (spread * draw.normal(size) + 0.1).clamp(program.lower, program.upper)
    program = programs.planted(draw, program, step, torch.tensor([[True, True, True, False, False]]))
    with programs.LargestTensor() as largest:
        solution = low_rank.solve(program, no_guess(program))
    assert solution.outcome == SOLVED
    torch.testing.assert_close(solution.step, step, rtol=0, atol=1e-8)
    assert largest.entries <= (8 + 5) * size


def test_empty_memory():
    program = programs.plain(Draw(8, seed=31), 6, 4)
    diagonal, basis, middle = program.hessian
    program = program._replace(hessian=LowRank(diagonal, basis[:, :0], middle[:, :0, :0]))
    solution = low_rank.solve(program, no_guess(program))
    torch.testing.assert_close(solution.step, daqp_steps(dense(program))[0], rtol=0, atol=1e-8)


def test_bfgs_memory_with_more_pairs_than_variables_and_unused_rows():
    draw, size = Draw(20, seed=32), 6
    program = programs.plain(draw, size, 4)
    curvature, signs = 10 ** (4 * draw.uniform(size) - 2), []
    program = program._replace(
        hessian=LowRank(torch.ones_like(curvature), 0 * draw.normal(2, size), 0 * draw.normal(2, 2))
    )
    for _ in range(10):
        step = draw.normal(size)
        changes = torch.stack([programs.times(program.hessian, step), curvature * step], 1)
        changes /= (changes * step[:, None]).sum(-1, keepdim=True).sqrt()
        signs += [-1.0, 1.0]
        middle = torch.diag(torch.tensor([0.0, 0.0, *signs], dtype=torch.float64)).repeat(20, 1, 1)
        basis = torch.cat([program.hessian.basis, changes], 1)
        program = program._replace(hessian=LowRank(program.hessian.diagonal, basis, middle))
    solution = low_rank.solve(program, no_guess(program))
    torch.testing.assert_close(solution.step, daqp_steps(dense(program))[0], rtol=0, atol=1e-7)
