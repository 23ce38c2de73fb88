import pytest

from benchmarks.families import FAMILIES
from tests.report.helpers import batch, solved
from torchtr.methods import launcher, replay


def last_line(capsys):
    printed = capsys.readouterr()
    assert not printed.out and printed.err.endswith("\n")
    return printed.err.split("\r")[-1]


def test_nothing_is_shown_or_written_unless_asked(capsys, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    solved()
    assert capsys.readouterr() == ("", "") and not list(tmp_path.iterdir())


def test_the_bar_ends_on_the_solution(capsys):
    result = solved(progress=True)
    line = last_line(capsys)
    assert f"iteration {result.iterations} " in line and "loss=17.014, violation=" in line


def test_a_batch_counts_its_members(capsys):
    batch(progress=True)
    assert "40/40 done" in last_line(capsys)


def test_an_exception_closes_the_bar_on_the_last_row(capsys):
    with pytest.raises(ZeroDivisionError):
        solved(progress=True, callback=lambda result: 0 / (3 - result.iterations))
    assert "iteration 2 " in last_line(capsys)


@pytest.mark.parametrize("logs", [False, True])
def test_a_large_batch_is_shown_on_its_way_and_with_its_own_iterations(logs, capsys, tmp_path, monkeypatch):
    launches, launch = [], launcher.Launcher.launch
    monkeypatch.setattr(launcher.Launcher, "launch", lambda *given: launches.append(1) or launch(*given))
    monkeypatch.setattr(launcher, "BAR_SECONDS", 1e-4)
    monkeypatch.setattr(replay, "MAX_ROWS_BESIDE_A_BAR", 600)
    result = FAMILIES["curve"](600).solve(progress=True, log_dir=tmp_path if logs else None)
    assert len(launches) > 4 and f"iteration {int(result.iterations.max())}," in last_line(capsys)
