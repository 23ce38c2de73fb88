"""Evaluates a step, and tries the second-order correction (4.38) where the constraints spoil it."""

from __future__ import annotations

import math
from typing import NamedTuple

import torch
from torch import Tensor

from ..batch import choose, indices, put, take
from ..problem.base import Problem, Values
from ..qp import Solver
from .convex import Convex
from .knobs import K
from .merit import GOOD_RATIO, Forecast, Yardstick, ratios
from .model import Model, norm
from .settings import Settings
from .state import State
from .steps import Step, trial_step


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
    """The better of `trial` and its correction, and the members for which that was tried.

    The correction solves the subproblem again, with the rows moved by the error that their
    linearisation made at x + s. That is (4.38) with the cross term kept, as in the step itself.
    """
    wanted = trial.lenient_ratio < K("CORRECT", GOOD_RATIO)
    if settings.paper or not bool(wanted.any()):
        return trial, torch.zeros_like(wanted)
    unforeseen = yardstick.penalty * (trial.violation - forecast.violation) / yardstick.predicted
    wanted &= (unforeseen > 0.5 * (1 - trial.ratio)) & (trial.ratio > -math.inf)
    members = indices(wanted)
    if not len(members):
        return trial, wanted

    # A step that is only a share of the QP's needs the QP to correct that much more.
    share, scale = step.share.unsqueeze(1), state.row_scale
    low, high = (
        side + ((reached / scale + forecast.row_change - side) / share).nan_to_num_(0.0)
        for side, reached in ((model.low, trial.values.low), (model.high, trial.values.high))
    )
    parts = (
        state.x,
        state.members,
        state.radius,
        step.active,
        share,
        model._replace(low=low, high=high),
        hessian,
        yardstick,
        trial,
    )
    everyone = len(members) == len(wanted)
    x, places, radius, guess, share, model, hessian, yardstick, first = (
        parts if everyone else take(parts, members)
    )
    whole = trial_step(solver, model, hessian, radius, yardstick.penalty, guess, settings).step
    second = tried(problem, x, places, model, whole * share, yardstick, settings)
    better = choose(second.ratio > first.ratio, second, first)
    return better if everyone else put(trial, members, better), wanted
