"""A solve leaves torch as it found it: after Ctrl-C, in threads, after a fork, and with any TF32 switches."""

import os
import random
import subprocess
import sys
import textwrap
import threading

import pytest
import torch

from tests.interrupts import SOLVES, find_damage
from torchtr import TRNLP, minimize


def trace_managers(solve, moment=None):
    """Count the moments in `__enter__` and `__exit__` at which Python may raise, and interrupt at one."""
    count = 0

    def watch(frame, event, _):
        nonlocal count
        if frame.f_code.co_name in ("__enter__", "__exit__") and event in ("call", "c_return"):
            count += 1
            if count == moment:
                raise KeyboardInterrupt

    sys.setprofile(watch)
    try:
        solve()
    finally:
        sys.setprofile(None)
    return count


@pytest.mark.parametrize("name", SOLVES)
def test_an_interrupt_inside_a_context_manager_changes_nothing(name):
    for _ in range(4):  # The first solves record their rules, and have many more moments.
        SOLVES[name]()[0]()
    moments = trace_managers(SOLVES[name]()[0])
    chosen = {*range(1, 25, 2), *random.Random(0).sample(range(1, moments), 20)}
    found = {
        moment: find_damage(SOLVES[name], lambda solve, moment=moment: trace_managers(solve, moment))
        for moment in sorted(chosen)
    }
    assert sum(was_interrupted for was_interrupted, _ in found.values()) >= 20
    assert {moment: damage for moment, (_, damage) in found.items() if damage} == {}


def test_the_users_own_mode_survives_an_interrupt_while_it_is_off_the_stack():
    with torch.device("cpu"):
        for moment in range(1, 60, 3):
            _, damage = find_damage(SOLVES["closure"], lambda solve, at=moment: trace_managers(solve, at))
            assert damage == []


def run_script(code):
    done = subprocess.run(
        [sys.executable, "-c", textwrap.dedent(code)],
        capture_output=True,
        text=True,
        timeout=300,
        env=os.environ | {"OMP_NUM_THREADS": "2", "MKL_NUM_THREADS": "2"},
    )
    assert done.returncode == 0, done.stderr


@pytest.mark.skipif(not hasattr(os, "fork"), reason="needs fork")
def test_a_forked_child_can_solve_and_use_torchs_threads():
    run_script(
        """
        import multiprocessing, torch
        from tests.interrupts import pose_batch

        def work():
            assert pose_batch()[1]()
            assert torch.ones(10**6).exp().sum() > 0

        assert pose_batch()[1]()
        child = multiprocessing.get_context("fork").Process(target=work, daemon=True)
        child.start()
        child.join(60)
        assert child.exitcode == 0
        work()
        """
    )


def read_tf32():
    return torch.backends.cudnn.allow_tf32, torch.get_float32_matmul_precision()


@pytest.fixture
def tf32():
    torch.set_float32_matmul_precision("high")
    yield
    torch.set_float32_matmul_precision("highest")


def test_tf32_is_off_until_the_last_of_two_solves_ends(tf32):
    seen, is_inside, may_end = set(), threading.Event(), threading.Event()

    def slow(x):
        is_inside.set()
        may_end.wait(60)
        seen.add(read_tf32())
        return (x - 1).square().sum()

    other = threading.Thread(target=minimize, args=(slow, [0.0]))
    other.start()
    is_inside.wait(60)
    minimize(lambda x: x @ x, [1.0])
    may_end.set()
    other.join()
    assert seen == {(False, "highest")} and read_tf32() == (True, "high")


@pytest.mark.skipif(not hasattr(torch.backends, "fp32_precision"), reason="torch has only the older switches")
def test_the_newer_switches_of_precision_are_set_and_restored():
    matmul, seen = torch.backends.cuda.matmul, set()
    before, matmul.fp32_precision = matmul.fp32_precision, "tf32"
    try:
        minimize(lambda x: (seen.add(matmul.fp32_precision), x @ x)[1], [1.0])
        assert seen == {"ieee"} and matmul.fp32_precision == "tf32"
    finally:
        matmul.fp32_precision = before


def test_the_devices_generator_is_written_before_a_steps_first_call(monkeypatch):
    """Only such a write makes cuDNN seed the dropout of its RNNs anew."""
    events, x = [], torch.ones(1, requires_grad=True)
    monkeypatch.setattr("torchtr.problem.randomness.write_generator", lambda *_: events.append("write"))
    TRNLP([x]).step(lambda: (events.append("call"), x @ x)[1])
    assert events[:2] == ["write", "call"]
