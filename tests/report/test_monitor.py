from unittest.mock import Mock

import pytest
import torch

from tests.report.helpers import curves, optimizer, solved, steps, texts
from torchtr import TRNLP, Status
from torchtr.options import Options
from torchtr.report import Monitor


def test_with_nothing_to_report_the_run_is_not_touched():
    monitor, result = Monitor(Options()), Mock()
    monitor.record(object(), [object()])
    monitor.finish(result)
    result.assert_not_called()


def test_log_every_keeps_the_last_row(tmp_path):
    solved(log_dir=tmp_path, log_every=2, max_iter=3)
    assert steps(tmp_path) == [0, 2, 3]


def test_a_stopped_run_logs_its_last_point(tmp_path):
    result = solved(log_dir=tmp_path, log_every=10, callback=lambda result: result.iterations == 2)
    assert result.status == Status.STOPPED and steps(tmp_path) == [0, 2]


def test_an_exception_leaves_the_last_row_and_no_summary(tmp_path):
    def interrupt(result):
        if result.iterations == 3:
            raise KeyboardInterrupt

    with pytest.raises(KeyboardInterrupt):
        solved(log_dir=tmp_path, log_every=10, callback=interrupt)
    assert steps(tmp_path) == [0, 2]
    with pytest.raises(KeyError):
        texts(tmp_path, "summary")


def test_another_solve_continues_the_curves(tmp_path):
    _, opt, closure = optimizer(log_dir=tmp_path)
    opt.solve(closure, max_iter=2)
    count = opt.solve(closure).iterations
    assert steps(tmp_path) == list(range(count + 1))
    assert steps(tmp_path, "trnlp/ratio") == list(range(count))
    assert [text.split()[1] for text in texts(tmp_path, "summary")] == ["MAX_ITER", "OPTIMAL"]


def test_a_loaded_state_continues_the_curves(tmp_path):
    x, opt, closure = optimizer(log_dir=tmp_path / "broken")
    for _ in range(3):
        opt.step(closure)
    y, resumed, closure = optimizer(log_dir=tmp_path / "broken")
    y.detach().copy_(x.detach())
    resumed.load_state_dict(opt.state_dict())
    resumed.solve(closure)
    _, unbroken, closure = optimizer(log_dir=tmp_path / "whole")
    unbroken.solve(closure)
    assert curves(tmp_path / "broken")["trnlp/loss"] == curves(tmp_path / "whole")["trnlp/loss"]


def test_steps_after_the_end_add_nothing(tmp_path, capsys):
    _, opt, closure = optimizer(log_dir=tmp_path, progress=True)
    for _ in range(20):
        opt.step(closure)
    assert opt.done and steps(tmp_path) == list(range(opt.result.iterations + 1))
    assert len(texts(tmp_path, "summary")) == 1
    assert capsys.readouterr().err.count("\n") == 1


def test_steps_never_go_back_when_the_iterations_begin_anew(tmp_path):
    x, y = (torch.tensor([3.0], dtype=torch.float64, requires_grad=True) for _ in range(2))
    opt = TRNLP([x], log_dir=tmp_path)
    first = opt.solve(lambda: x.cosh().sum()).iterations
    opt.add_param_group({"params": [y]})
    second = opt.solve(lambda: (x.cosh() + y.cosh()).sum()).iterations
    assert steps(tmp_path) == list(range(first + second + 1))


def test_first_step_shifts_the_curves(tmp_path, monkeypatch):
    monkeypatch.setattr("torchtr.solving.Monitor", lambda options, *_, **__: Monitor(options, 100))
    solved(log_dir=tmp_path, max_iter=2)
    assert steps(tmp_path) == [100, 101, 102]


@pytest.mark.parametrize("rank", [0, 1])
def test_only_rank_zero_reports(tmp_path, monkeypatch, capsys, rank):
    group = Mock(torch.distributed.ProcessGroup, rank=lambda: rank)
    options = Options(log_dir=tmp_path / "log", progress=True, process_group=group)
    monkeypatch.setattr("torchtr.solving.Monitor", lambda *_, **__: Monitor(options))
    solved()
    assert (tmp_path / "log").exists() == bool(capsys.readouterr().err) == (rank == 0)
