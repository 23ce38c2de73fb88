from types import SimpleNamespace

import pytest
import torch

from torchtr.algorithm.state import State
from torchtr.methods.snapshot import Standing, tabulate
from torchtr.problem.rows import Block, Rows
from torchtr.problem.values import Values
from torchtr.report.statistics import Statistics


def members(loss, status):
    column = loss.unsqueeze(1)
    state = State.start(
        column, torch.arange(len(loss)), Values(loss, column, column, column.abs()), "bfgs", 9
    )
    return state.with_status(state.outcome.status + status)._replace(
        counters=state.counters.add(iterations=1)
    )


@pytest.mark.parametrize("seed", range(5))
def test_statistics_stay_exact_as_members_finish(seed):
    generator = torch.Generator().manual_seed(seed)
    variables = SimpleNamespace(batched=True, device=torch.device("cpu"))
    problem = SimpleNamespace(variables=variables, rows=Rows("c", [Block("c", (), False)], True))
    run = SimpleNamespace(planner=SimpleNamespace(problem=problem), finished=[], running=[])
    run.list_running = lambda: list(tabulate(map(Standing.of, run.running)))
    run.list_finished = lambda first: list(tabulate(map(Standing.of, run.finished[first:])))
    statistics, left = Statistics(run, None), 101 + seed
    while left:
        # Those that still run lie all to one side, which moves the median as far as it can go.
        loss = torch.randn(left, dtype=torch.float64, generator=generator) + 10 * (-1) ** left
        loss[torch.rand(left, generator=generator) < 0.1] = torch.nan
        loss = loss.round() if seed % 2 else loss  # Equal values must count as often as they stand.
        left = 2 * left // 3
        run.finished.append(members(loss[left:], 1))
        run.running = [members(loss[:left], 0)] if left else []
        everyone = torch.cat([part.outcome.latest.loss for part in run.finished + run.running])
        medians, totals = statistics.read()
        assert medians[:2] == [everyone.nanmedian(), everyone.abs().nanmedian()]
        assert totals.sums[0] / totals.terms[0] == pytest.approx(float(everyone.abs().nanmean()))
        assert totals.statuses[:2].tolist() == [left, len(everyone) - left]
