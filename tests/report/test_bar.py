import pytest

from tests.report.helpers import batch, solved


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
