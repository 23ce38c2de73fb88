"""The ways in which qpth differs on CUDA, or could harm its caller."""

import subprocess
import sys

import pytest
import torch
from torch.overrides import TorchFunctionMode

from tests.qp import programs
from tests.qp.programs import FEASIBLE, Draw, dense, no_guess, solve_by_qpth
from torchtr.batch import join
from torchtr.qp.check import verify
from torchtr.qp.program import SOLVED


def eliminate_without_pivoting(matrix, pivot):
    """What `torch.linalg.lu_factor(pivot=False)` does on CUDA, and refuses to do on the CPU."""
    packed, size = matrix.clone(), matrix.shape[-1]
    for column in range(size):
        assert (packed[:, column, column] != 0).all()
        rest = slice(column + 1, None)
        packed[:, rest, column] /= packed[:, column, column, None]
        packed[:, rest, rest] -= packed[:, rest, column, None] * packed[:, None, column, rest]
    return packed, torch.arange(1, size + 1, dtype=torch.int32).repeat(len(matrix), 1)


class Calls(TorchFunctionMode):
    """Records torch's calls, and takes the pivoting out of its LU."""

    def __init__(self):
        super().__init__()
        self.names = []

    def __torch_function__(self, function, types, args=(), kwargs=None):
        self.names.append(function.__name__)
        function = eliminate_without_pivoting if function is torch.linalg.lu_factor else function
        return function(*args, **(kwargs or {}))


@pytest.mark.parametrize("kind", FEASIBLE)
def test_solves_nearly_all_without_pivoting(kind):
    program = dense(FEASIBLE[kind](Draw(50, seed=20), 8, 6))
    with Calls() as calls:
        solution = solve_by_qpth(program, no_guess(program))
    assert "linalg_lu_factor" in calls.names
    assert ((solution.outcome == SOLVED) & verify(program, solution)).sum() >= 49


def test_host_synchronisations_do_not_grow_with_the_batch():
    def synchronisations(program):
        with Calls() as calls:
            solve_by_qpth(program, no_guess(program))
        return sum(
            name in ("__bool__", "item", "tolist", "nonzero", "linalg_lu_factor") for name in calls.names
        )

    program = dense(programs.plain(Draw(4, seed=21), 8, 6))
    assert 0 < synchronisations(join([program] * 50)) == synchronisations(program) < 100


def test_thousands_of_rows_are_not_factorised_together():
    draw = Draw(1, seed=22)
    step = 0.1 * draw.normal(50)
    program = dense(programs.planted(draw, programs.plain(draw, 50, 5000), step, draw.uniform(5000) < 0.006))
    with programs.LargestTensor() as largest:
        solution = solve_by_qpth(program, no_guess(program))
    torch.testing.assert_close(solution.step, step, rtol=0, atol=1e-9)
    assert largest.entries <= program.rows.numel()


def test_qpth_is_imported_late_and_quietly():
    script = """
import sys, warnings, torch
from torchtr.linalg import Dense
from torchtr.qp import Guess, Program
from torchtr.qp.qpth_backend import QpthDirections, solve
assert "qpth" not in sys.modules
filters = list(warnings.filters)
one = torch.ones(1, 1, dtype=torch.float64)
program = Program(Dense(one[None]), one, one[None], -one / 2, one, -one, one, 0 * one[0])
with torch.device("meta"):
    assert abs(solve(program, Guess(0 * one, 0 * one), QpthDirections()).step + 0.5) < 1e-9
assert "qpth" in sys.modules and warnings.filters == filters
"""
    run = subprocess.run([sys.executable, "-c", script], capture_output=True, text=True)
    assert (run.returncode, run.stdout, run.stderr) == (0, "", "")
