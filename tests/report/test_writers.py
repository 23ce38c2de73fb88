import threading
from unittest.mock import Mock

import pytest
from torch.utils.tensorboard import SummaryWriter

from tests.report.helpers import batch, curves, events, solved, steps
from torchtr import minimize


def test_a_writer_gets_what_a_folder_gets_and_stays_open(tmp_path):
    batch(log_dir=tmp_path / "own")
    with SummaryWriter(tmp_path / "user") as writer:
        batch(writer=writer)
        own, user = (events(tmp_path / name) for name in ("own", "user"))
        assert writer.file_writer is not None
    assert set(own.Tags()["tensors"]) == {*user.Tags()["tensors"], "custom_scalars__config__"}
    for tag, curve in curves(tmp_path / "own").items():
        assert "seconds" in tag or curve == [(event.step, event.value) for event in user.Scalars(tag)]
    assert len(own.Tags()["histograms"]) == 3
    for tag in own.Tags()["histograms"]:
        assert [e.histogram_value for e in own.Histograms(tag)] == [
            e.histogram_value for e in user.Histograms(tag)
        ]


def test_a_mock_needs_only_the_usual_methods():
    writer = Mock(["add_scalar", "add_histogram", "add_text", "flush", "close"])
    batch(writer=writer)
    writer.close.assert_not_called()
    assert writer.method_calls[-1][0] == "flush"
    tag, values, _ = writer.add_histogram.call_args.args
    assert (tag, len(values)) == ("trnlp_members/iterations", 40)

    writer = Mock(["add_scalar"])
    solved(writer=writer)
    writer.add_scalar.assert_any_call("trnlp/loss", 16.0, 0)


def test_no_thread_is_left_and_the_file_is_whole(tmp_path):
    before = set(threading.enumerate())
    result = solved(log_dir=tmp_path / "new" / "folder", progress=True)
    assert set(threading.enumerate()) <= before
    assert steps(tmp_path / "new" / "folder")[-1] == result.iterations


def test_a_log_dir_that_cannot_be_a_folder_is_refused(tmp_path):
    (tmp_path / "file").touch()
    with pytest.raises(ValueError, match="`log_dir` is .* no folder can be made"):
        solved(log_dir=tmp_path / "file")
    with pytest.raises(ValueError, match="must be a local folder"):
        solved(log_dir=f"file://{tmp_path}")


def test_a_shared_writer_keeps_the_users_own_layout(tmp_path):
    with SummaryWriter(tmp_path) as writer:
        writer.add_custom_scalars({"Mine": {"Accuracy": ["Multiline", ["train/.*"]]}})
        minimize(lambda x: (x - 1).square().sum(), [0.0], writer=writer)
    (stored,) = events(tmp_path).Tensors("custom_scalars__config__")
    assert b"Mine" in stored.tensor_proto.string_val[0]
