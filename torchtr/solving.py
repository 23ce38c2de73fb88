"""What the two front doors share: advancing a run under its monitor, and describing it as a Result."""

from __future__ import annotations

from collections.abc import Callable, Sequence
from typing import Any

import torch
from torch import Tensor

from .algorithm.run import Run
from .algorithm.start import lessons
from .algorithm.state import State
from .batch import choose
from .problem.rows import Rows, nested
from .problem.variables import Variables
from .qp import Solver
from .report import Monitor
from .result import Result
from .status import Status


def advance(run: Run, monitor: Monitor) -> None:
    """One iteration. Members that have used up their last are judged at once."""
    monitor.record(run, run.sweep())
    if run.has_spent_members():
        monitor.record(run, run.sweep())


def variables_layout(variables: Variables) -> dict[str, Any]:
    """What stored state must share with a problem's variables."""
    return {
        "batch size": variables.size if variables.batched else None,
        "parameter shapes": [list(shape) for shape in variables.shapes],
        "variable count": variables.count,
    }


def rows_layout(rows: Rows) -> dict[str, Any]:
    """And with its constraints."""
    return {
        "constraints": [[block.name, list(block.shape)] for block in rows.blocks],
        "row count": rows.count,
    }


def result_of(
    state: State,
    variables: Variables,
    rows: Rows,
    arranged: Callable[[Sequence[Tensor]], Any],
    hessian: str,
    solver: Solver,
    seconds: dict[str, float],
) -> Result:
    """The Result of `state`. `arranged` puts the variables' tensors into the form that the user gave."""
    point = state.best
    running = state.status == Status.RUNNING
    if bool(running.any()):
        # The multipliers and the stationarity are those of the last point whose derivatives were taken.
        excess = state.values.excess
        present = state.judged._replace(
            x=state.x, loss=state.values.loss, excess=excess, violation=excess.amax(1)
        )
        point = choose(running, present, point)
    batched = variables.batched
    dtype = torch.float64 if {torch.float64, torch.complex128} & set(variables.dtypes) else torch.float32

    def shown(tensor: Tensor) -> Tensor:
        return (tensor if batched else tensor[0]).to(dtype, copy=True)

    def counted(tensor: Tensor) -> Any:
        return tensor.clone() if batched else int(tensor)

    multipliers = rows.split(point.multipliers)
    return Result(
        x=arranged(variables.unflatten(point.x.clone())),
        loss=shown(point.loss),
        status=state.status.clone() if batched else Status(int(state.status)),
        violation=shown(point.violation),
        stationarity=shown(point.stationarity),
        multipliers=nested(rows.nesting, lambda name: shown(multipliers[name])),
        bound_multipliers=arranged(variables.unflatten(point.bound_multipliers.clone())),
        iterations=counted(state.iterations),
        evaluations=counted(state.evaluations),
        gradient_evaluations=counted(state.gradient_evaluations),
        qp_solves=solver.solves,
        qp_rescues=solver.rescues,
        seconds={**seconds, "subproblems": solver.seconds},
        _excess=rows.split(point.excess),
        _named_multipliers=multipliers,
        _warm=lessons(state, point.x),
        _layout={**variables_layout(variables), **rows_layout(rows), "hessian": hessian},
    )
