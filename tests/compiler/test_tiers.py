"""When a program becomes machine code."""

import pytest
import torch

from benchmarks.families import FAMILIES
from torchtr.compiler import tiers


@pytest.fixture
def compiled(monkeypatch):
    """The programs that would have become machine code, each with its number of instructions."""
    found = []

    def note(self, pieces):
        found.append((self.program.name, sum(len(piece.instructions) for piece in pieces)))

    monkeypatch.setattr(tiers.Tiered, "compile", note)
    monkeypatch.setattr(torch, "get_num_threads", lambda: 1)
    return found


# Each test has a tolerance of its own, and so a program that nothing has run yet.


def test_an_ordinary_iteration_is_compiled_first_and_only_once_that_repays(compiled):
    family = FAMILIES["arm"](8000)
    family.solve(tol=1.25e-8)
    assert "iterate" not in dict(compiled)
    family.solve(tol=1.25e-8)
    assert 600 < dict(compiled)["iterate"] < 1200


def test_a_first_solve_is_compiled_if_its_own_members_repay_that(compiled, monkeypatch):
    monkeypatch.setattr(tiers, "TURNS_TO_REPAY", 5000)
    FAMILIES["arm"](8000).solve(tol=1.75e-8)
    assert "iterate" in dict(compiled)


@pytest.mark.parametrize("is_prepared", [False, True])
def test_a_short_max_time_leaves_no_room_for_machine_code(is_prepared, compiled, monkeypatch):
    for name, value in {"SECONDS_TO_COMPILE": 1.0, "TURNS_TO_REPAY": 1, "MIN_MEMBERS_SEEN": 1}.items():
        monkeypatch.setattr(tiers, name, value)
    family = FAMILIES["curve"](8)
    x0, args = family.tensor(family.x0), (family.tensor(family.p),)
    for max_time in (60.0, None):
        options = {"max_time": max_time, "tol": 1.5e-8}
        solve = family.prepare(**options)
        for _ in range(3):
            solve(x0, args=args) if is_prepared else family.solve(**options)
        assert bool({"iterate", "solve", "compare_values"} & set(dict(compiled))) == (max_time is None)
