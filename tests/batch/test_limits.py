"""The limits on memory are read, a problem beyond them is refused, and a lack of memory has its name."""

import sys

import pytest
import torch

from torchtr import minimize
from torchtr.batch import limits
from torchtr.problem.derivatives import Differentiator

MIB = 2**20
pytestmark = pytest.mark.skipif(sys.platform != "linux", reason="the limits are Linux's")


@pytest.fixture
def container(tmp_path, monkeypatch):
    """Imitate a control group of 500 MiB, in which 300 are used and 100 of those are cached files."""

    def make(line, folder, limit, use, cache):
        (tmp_path / "cgroup").write_text(f"3:cpu:/other\n{line}\n")
        group = tmp_path / folder
        (group / "task").mkdir(parents=True)
        (group / "task" / limit).write_text("max\n")
        for name, text in ((limit, 500 * MIB), (use, 300 * MIB), ("memory.stat", f"{cache} {100 * MIB}")):
            (group / name).write_text(f"{text}\n")
        monkeypatch.setattr(limits, "PROCESS", tmp_path)
        monkeypatch.setattr(limits, "CONTROL_GROUPS", tmp_path)

    return make


VERSIONS = [
    ("0::/job/task", "job", "memory.max", "memory.current", "inactive_file"),
    (
        "4:memory:/job/task",
        "memory/job",
        "memory.limit_in_bytes",
        "memory.usage_in_bytes",
        "total_active_file",
    ),
]


@pytest.mark.parametrize("version", VERSIONS)
def test_the_limit_of_a_parent_group_counts(container, version):
    container(*version)
    assert limits.measure_host_room() == (300 * MIB, "the container's limit")


def test_a_batch_is_refused_for_what_all_its_members_hold(container):
    container(*VERSIONS[0])
    with pytest.raises(
        ValueError, match=r"too large: they need about 0\.\d GiB, and the container's limit leaves 0.3"
    ):
        minimize(lambda x: x @ x, torch.ones(400_000, 3), batched=True)


def test_a_batch_takes_smaller_chunks_to_fit(container):
    start = torch.ones(2000, 60, dtype=torch.float64)
    container(*VERSIONS[0])
    result = minimize(lambda x: x @ x, start, batched=True, compile=False)
    assert result.success.all() and "chunks" in result.plan.place.reason


@pytest.mark.parametrize("name", ["RLIMIT_AS", "RLIMIT_DATA"])
def test_a_problem_beyond_the_limit_of_the_process_is_refused(name, monkeypatch):
    import resource

    kind, read = getattr(resource, name), resource.getrlimit
    monkeypatch.setattr(resource, "getrlimit", lambda which: (MIB, -1) if which == kind else read(which))
    with pytest.raises(ValueError, match=f"too large.*{name} leaves 0.0 GiB"):
        minimize(lambda x: x @ x, [1.0])


def allocate_too_much(*_):
    return torch.empty(2**60, dtype=torch.uint8)


def test_a_failed_allocation_is_named():
    with pytest.raises(torch.OutOfMemoryError, match="ran out of memory"):
        minimize(allocate_too_much, [1.0])


def test_no_room_for_the_hessian_is_not_called_a_lack_of_second_derivatives(monkeypatch):
    monkeypatch.setattr(Differentiator, "_differentiate_twice", allocate_too_much)
    with pytest.raises(torch.OutOfMemoryError, match="ran out of memory"):
        minimize(lambda x: x @ x, [1.0, 2.0], hessian="exact", compile=False)
    result = minimize(lambda x: x @ x, [1.0, 2.0], compile=False)
    assert result.success and "memory ran out" in result.plan.hessian.reason
