"""Programs that were written for a release still run. tests/storage has what a release has stored."""

from pathlib import Path

import pytest

import torchtr
from tests.common import HS71_LOSS, HS71_X, assert_near, hs71, hs71_constraints, hs71_loss, run_page
from torchtr import Status, minimize

FIXTURES = Path(__file__).parent / "fixtures"
# What docs/api.md offered at 97e1ea5, with each option at its default.
EXPORTS = {"TRNLP", "Result", "Status", "between", "eq", "ge", "le", "minimize"}
STATUSES = "RUNNING OPTIMAL INFEASIBLE FRITZ_JOHN UNBOUNDED STALLED MAX_ITER NON_FINITE STOPPED"
FIELDS = """x loss violation stationarity status success message multipliers bound_multipliers iterations
    evaluations gradient_evaluations qp_solves qp_rescues seconds best"""
OPTIONS = {
    **dict.fromkeys(["radius", "penalty", "norm", "tol", "compile", "callback", "log_dir", "writer"]),
    **{"batched": False, "hessian": "auto", "qp": "auto", "variant": "robust", "max_iter": 2000},
    **{"log_every": 1, "progress": False, "process_group": None},
}


@pytest.mark.parametrize(
    "page", sorted(FIXTURES.glob("manual_*/*.md")), ids=lambda page: f"{page.parent.name}-{page.stem}"
)
def test_a_page_of_a_released_manual(page, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    run_page(page)


def test_the_first_readme(capsys):
    assert_near(run_page(FIXTURES / "manual_1" / "README.md")["x"], HS71_X)
    assert "loss 17.014017" in capsys.readouterr().out


def test_the_names_of_the_first_release():
    assert set(torchtr.__all__) >= EXPORTS
    assert [Status[name] for name in STATUSES.split()] == list(range(9))
    _, optimizer, closure = hs71(**OPTIONS)
    functions = {"loss": hs71_loss, "constraints": hs71_constraints, "args": (), "warm_start": None}
    for result in (
        optimizer.solve(closure=closure, max_iter=50),
        minimize(x0=[1, 5, 5, 1], lower=1, upper=5, **functions, **OPTIONS),
    ):
        assert [name for name in FIELDS.split() if not hasattr(result, name)] == []
        assert set(result.seconds) == {"total", "derivatives", "subproblems"}
        assert_near(result.loss, HS71_LOSS)
