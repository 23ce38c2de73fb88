"""Evaluates a step, and tries the second-order correction (4.38) where the constraints spoil it."""

from __future__ import annotations

import math
from typing import NamedTuple

import torch
from torch import Tensor

from ..batch import apply, choose, indices, put, take
from ..problem.base import Problem, Values
from ..qp import Solver
from .convex import Convex
from .merit import GOOD_RATIO, POOR_RATIO, Forecast, Yardstick, ratios
from .model import Model, norm
from .settings import Settings
from .state import State
from .steps import Step, trial_step

CORRECTIONS = 4


class Trial(NamedTuple):
    x: Tensor
    values: Values
    violation: Tensor
    ratio: Tensor  # r of (2.17); −∞ at a point that is not finite
    lenient_ratio: Tensor  # the same, measured from the worst of the last few points


def tried(
    problem: Problem,
    x: Tensor,
    members: Tensor,
    model: Model,
    step: Tensor,
    yardstick: Yardstick,
    settings: Settings,
) -> Trial:
    """Evaluate x + step."""
    # Rounding must not leave a variable a hair inside the bound that the step took it to.
    lower, upper = problem.bounds(members)
    room = torch.where(step > 0, model.upper, model.lower)
    x = torch.where((step == room) & (step != 0), torch.where(step > 0, upper, lower), x + step)
    x = problem.inside(x, members)
    values = problem.values(x, members)
    violation = norm(values.excess / yardstick.row_scale, settings)
    return Trial(x, values, violation, *ratios(values.loss, violation, yardstick))


def corrected(
    problem: Problem,
    solver: Solver,
    state: State,
    model: Model,
    hessian: Convex,
    step: Step,
    forecast: Forecast,
    yardstick: Yardstick,
    trial: Trial,
    settings: Settings,
) -> tuple[Trial, Tensor]:
    """The best of `trial` and its corrections, and how many of those each member has tried.

    A correction solves the subproblem again, with the rows moved by the error that their
    linearisation made at x + s. That is (4.38) with the cross term kept, as in the step itself.
    Along a sharply curved constraint one is not enough, so it is repeated while it pays.
    """
    count, wanted = torch.zeros_like(state.iterations), trial.lenient_ratio < GOOD_RATIO
    for _ in range(0 if settings.paper else CORRECTIONS):
        if not bool(wanted.any()):
            break
        unforeseen = yardstick.penalty * (trial.violation - forecast.violation) / yardstick.predicted
        wanted &= (unforeseen > 0.5 * (1 - trial.ratio)) & (trial.ratio > -math.inf)
        members = indices(wanted)
        if not len(members):
            break
        # Where B needed no change, the step has no use for it beside its convex stand-in.
        slim = model if hessian.stiffness is not None else model._replace(hessian=model.finite)
        parts = (state.x, state.members, state.radius, step, slim, hessian, yardstick, trial)
        everyone = len(members) == len(wanted)
        better = _corrected_once(problem, solver, settings, *(parts if everyone else take(parts, members)))
        last, trial = trial, better if everyone else put(trial, members, better)
        count += wanted
        wanted &= (trial.lenient_ratio < POOR_RATIO) & (1 - trial.ratio < 0.5 * (1 - last.ratio))
    return trial, count


def _corrected_once(
    problem: Problem,
    solver: Solver,
    settings: Settings,
    x: Tensor,
    members: Tensor,
    radius: Tensor,
    step: Step,
    model: Model,
    hessian: Convex,
    yardstick: Yardstick,
    trial: Trial,
) -> Trial:
    # A step that is only a share of the QP's needs the QP to correct that much more.
    share, change = step.share.unsqueeze(1), apply(model.jacobian, trial.x - x)
    low, high = (
        side + ((reached / yardstick.row_scale + change - side) / share).nan_to_num_(0.0)
        for side, reached in ((model.low, trial.values.low), (model.high, trial.values.high))
    )
    moved = model._replace(low=low, high=high)
    whole = trial_step(solver, moved, hessian, radius, yardstick.penalty, step.active, settings).step
    second = tried(problem, x, members, model, whole * share, yardstick, settings)
    return choose(second.ratio > trial.ratio, second, trial)
