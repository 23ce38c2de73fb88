"""The KKT and Farkas checks, on a program small enough to solve on paper."""

import pytest
import torch

from torchtr.linalg import Dense
from torchtr.qp.check import proves_infeasible, verify
from torchtr.qp.program import SOLVED, Program, Solution


def member(values):
    return torch.tensor([values], dtype=torch.float64)


def program(**changes):
    """½|d|² − 4d₁ − 2d₂ with d₁ + d₂ ≤ 1.5 in the unit box: d = (1, ½), y = 1.5, z = (1.5, 0)."""
    fields = {
        "hessian": [[1, 0], [0, 1]], "gradient": [-4, -2], "rows": [[1, 1]], "row_lower": [-torch.inf],
        "row_upper": [1.5], "lower": [-1, -1], "upper": [1, 1], "rounding": 0,
    }  # fmt: skip
    tensors = {name: member(values) for name, values in (fields | changes).items()}
    return Program(**tensors | {"hessian": Dense(tensors["hessian"])})


def point(step=(1, 0.5), multipliers=(1.5,), bound_multipliers=(1.5, 0)):
    return Solution(member(step), member(multipliers), member(bound_multipliers), torch.tensor([SOLVED]))


def test_solution_passes():
    assert verify(program(), point())


@pytest.mark.parametrize(
    "changes",
    [
        pytest.param({"gradient": [-4, -2 + 1e-7]}, id="not stationary"),
        pytest.param({"row_upper": [1.5 - 1e-7]}, id="row violated"),
        pytest.param({"row_upper": [1.5 + 1e-7]}, id="multiplier on a slack row"),
        pytest.param({"row_lower": [1.5], "row_upper": [torch.inf]}, id="row multiplier of the wrong sign"),
        pytest.param({"upper": [1 + 1e-15, 1]}, id="multiplier on a slack bound"),
        pytest.param({"lower": [1, -1], "upper": [2, 1]}, id="bound multiplier of the wrong sign"),
        pytest.param({"upper": [1, 0.5 - 1e-15]}, id="bound violated"),
        pytest.param({"gradient": [-4, torch.inf]}, id="infinite gradient"),
        pytest.param({"row_lower": [torch.nan]}, id="NaN limit"),
        pytest.param({"lower": [torch.nan, -1]}, id="NaN bound"),
    ],
)
def test_each_fault_alone_fails(changes):
    assert not verify(program(**changes), point())


def test_rounding_excuses_a_row():
    assert verify(program(row_upper=[1.5 - 1e-7], rounding=2e-7), point())


def test_large_multipliers_that_cancel_excuse_no_wrong_step():
    twice = program(rows=[[1, 1], [-1, -1]], row_lower=[-torch.inf] * 2, row_upper=[1.5, -1.5])
    assert verify(twice, point(multipliers=(1e9 + 1.5, 1e9)))
    assert not verify(twice, point((0.9, 0.6), (1e9 + 2.25, 1e9), (0, 0)))


@pytest.mark.parametrize(
    ("changes", "multiplier", "proved"),
    [
        ({"row_upper": [-2.001]}, 1, True),
        ({"row_upper": [-2.001]}, -1, False),
        ({"row_upper": [-2.001]}, 0, False),
        ({"row_upper": [-2.001]}, torch.nan, False),
        ({"row_upper": [-2.001], "rounding": 0.002}, 1, False),
        ({"row_upper": [-2]}, 1e30, False),
        ({"row_lower": [3], "row_upper": [3]}, -1, True),
    ],
)
def test_farkas_certificate(changes, multiplier, proved):
    assert proves_infeasible(program(**changes), member([multiplier])).item() is proved
