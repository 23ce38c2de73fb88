"""Work that is broken off leaves a true Result, and a run that can go on."""

import itertools
import time

import pytest
import torch

from tests.common import assert_near
from torchtr import TRNLP, Status, le, minimize
from torchtr.batch import clock
from torchtr.linalg import Dense
from torchtr.qp import Guess, Program, native

DOUBLE = torch.float64
# The variables, the rows, their width, the weight of a kink, and the options.
PATHS = {
    "dense": (6, 4, 6, 0, {"compile": False}),  # A program is broken off in tests/methods/test_compiled.py.
    "qpth": (6, 4, 6, 0, {"qp": "qpth"}),
    "kinks": (6, 4, 6, 1, {}),
    "limited memory": (410, 5, 410, 0, {}),
    "sparse": (600, 550, 2, 0, {}),
    "stabilised": (410, 510, 410, 0, {}),
}


def pose(n, m, width, kink):
    generator = torch.Generator().manual_seed(0)
    entries, target = (torch.randn(shape, dtype=DOUBLE, generator=generator) for shape in ((m, n), n))
    matrix = entries * ((torch.arange(n) - torch.arange(m).unsqueeze(1)) % n < width) / width**0.5

    def problem(x):
        loss = (x - target).cosh().sum() + (x.abs().sum() if kink else 0)
        return loss + (matrix @ x).square().sum(), le(matrix @ x, 0.1)

    return problem


@pytest.fixture
def readings(monkeypatch):
    """Make each reading of the clock take a second."""
    ticks = itertools.count()
    monkeypatch.setattr(clock, "time", type("Clock", (), {"perf_counter": ticks.__next__}))
    return ticks


@pytest.mark.parametrize("path", PATHS)
def test_a_run_that_is_broken_off_anywhere_goes_on_to_the_solution(path, readings):
    *shape, options = PATHS[path]
    problem, x = pose(*shape), torch.zeros(shape[0], dtype=DOUBLE, requires_grad=True)
    whole, optimizer = minimize(problem, x.detach(), **options), TRNLP([x], **options)
    for seconds in (1, 3, 5, 8, 11):
        began = next(readings)
        result = optimizer.solve(lambda: problem(x), max_time=seconds)
        assert next(readings) - began <= seconds + 15
        assert result.status is Status.MAX_TIME
        assert_near(result.loss, problem(x)[0].detach(), 1e-9)
    result = optimizer.solve(lambda: problem(x))
    assert result.success and result.plan.rules.name == whole.plan.rules.name
    assert_near(x.detach(), whole.x, 1e-4)


def test_the_chunks_of_a_batch_that_have_had_their_turn_keep_their_step(readings, monkeypatch):
    monkeypatch.setattr("torchtr.planning.place.CHUNK_MEMBERS", 10)
    start = torch.ones(200, 2, dtype=DOUBLE)
    result = minimize(lambda x: (x - 2).cosh().sum(), start, batched=True, max_time=30, compile=False)
    assert (result.status == Status.MAX_TIME).all() and set(result.iterations.tolist()) == {0, 1}
    assert_near(result.loss, (result.x - 2).cosh().sum(1), 1e-12)
    assert (result.x[result.iterations == 1] > 1).all()


def test_a_search_that_is_cut_short_refuses_nothing(readings):
    start = torch.ones(20_000, dtype=DOUBLE)
    result = minimize(lambda x: x @ x, start, lambda x: le(x.diff(), -1), hessian="exact", max_time=1)
    assert result.status is Status.MAX_TIME and result.violation == 1 and "time ran out" in str(result.plan)


def test_the_kernel_gives_up_when_told():
    n, generator = 600, torch.Generator().manual_seed(0)
    rows, ones = (
        torch.randn(1, 2 * n, n, dtype=DOUBLE, generator=generator),
        torch.ones(1, 2 * n, dtype=DOUBLE),
    )
    half = ones[:, :n]
    program = Program(
        Dense(half.diag_embed()), 100 * half, rows, -ones, ones, -half, half, 1e-12 * ones[:, 0]
    )
    with clock.enforce(time.perf_counter() - 1), pytest.raises(clock.OutOfTime):
        native.solve(program, Guess(0 * ones, 0 * half))


def test_an_inner_solve_is_not_broken_off_by_the_outer_ones_time(readings):
    statuses = set()

    def loss(x):
        statuses.add(minimize(lambda y: (y - 1).cosh().sum(), [0.0]).status)
        return x.cosh().sum()

    assert minimize(loss, [5.0], max_time=60, compile=False).status is Status.MAX_TIME
    assert statuses == {Status.OPTIMAL}
