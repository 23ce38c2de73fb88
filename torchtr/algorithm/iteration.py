"""Algorithm 2.1."""

from __future__ import annotations

import math
from typing import NamedTuple

import torch
from torch import Tensor

from ..batch import choose, dot, indices, largest, put, take
from ..problem.base import Problem, Values
from ..qp import Solver, times
from .convex import Convex, convex
from .knobs import K
from .merit import Forecast, Verdict, forecast_of, rounding, updated_radius, verdict_on, with_penalty
from .model import Model, lagrangian_gradient, linearised
from .recovery import concluded, with_restoration
from .settings import Settings
from .state import State
from .steps import cut_to_radius, trial_step
from .stopping import judged

CORRECT = K("CORRECT", 0.9)


class Record(NamedTuple):
    """What an iteration did, for the log. The point that it began at is the new state's `judged`."""

    radius: Tensor  # the Δ that the step was held to
    penalty: Tensor  # the μ that it was judged by
    stepped: Tensor  # False where no step was tried; the fields below then mean nothing
    ratio: Tensor
    length: Tensor  # ‖s‖∞, in the trust region's units
    tau: Tensor
    accepted: Tensor
    corrected: Tensor


class Trial(NamedTuple):
    x: Tensor
    values: Values
    verdict: Verdict


def iterate(problem: Problem, solver: Solver, state: State, settings: Settings) -> tuple[State, Record]:
    """One pass for members that are all running. It begins with Step 4, so no derivative outlives it."""
    state = with_restoration(state, settings)
    state, model = linearised(problem, state, settings)  # Step 4
    hessian = convex(model, state, stiffen=not settings.paper)
    step = trial_step(solver, model, state, hessian, settings)  # Step 1: (2.6)-(2.14)

    state, status = judged(state, model, step, settings)
    radius, halted = state.radius, None
    if status is not None:
        stepped = status == 0
        halted = concluded(
            problem, state._replace(arrived=torch.zeros_like(stepped)), model, hessian, status, settings
        )
        halted = halted._replace(iterations=halted.iterations + (halted.status == 0))
        if not bool(stepped.any()):
            return halted, Record(radius, state.penalty, stepped, radius, radius, step.tau, stepped, stepped)
        step = step._replace(step=step.step * stepped.unsqueeze(1))
    else:
        stepped = model.finite

    step = cut_to_radius(step, model, state)
    forecast = forecast_of(model, step.step, settings)
    state = with_penalty(state, model, step, forecast, settings)  # Step 2: (2.18)-(2.19)
    noise = rounding(state, model, settings)
    predicted = (state.penalty * (model.violation - forecast.violation) - forecast.loss_change).clamp_min(0.0)

    trial = _tried(problem, state, model, step.step, predicted, noise, settings)  # Step 3: (2.17)
    # The correction (4.38) can only undo the violation that the linearisation did not foresee.
    spoilt = state.penalty * (trial.verdict.violation - forecast.violation) / (predicted + noise)
    corrected = (
        stepped
        & (trial.verdict.lenient < CORRECT)
        & (spoilt > K("SPOILT", 0.5) * (1 - trial.verdict.ratio))
        & (not settings.paper)
        & (trial.verdict.ratio > -math.inf)
    )
    if K("SOCCONS", 0):
        corrected &= step.consistent
    if bool(corrected.any()):
        trial = _corrected(
            problem,
            solver,
            state,
            model,
            hessian,
            forecast,
            trial,
            indices(corrected),
            predicted,
            noise,
            settings,
        )

    ratio = trial.verdict.lenient
    accepted, length = stepped & (ratio > 0), largest(step.step / model.shape)
    state = _advanced(state, model, trial, accepted)._replace(
        radius=updated_radius(radius, ratio, length),  # (2.20)
        evaluations=state.evaluations + 1 + corrected,
    )
    record = Record(
        radius, state.penalty, stepped, trial.verdict.ratio, length, step.tau, accepted, corrected
    )
    return state if halted is None else choose(stepped, state, halted), record


def _tried(
    problem: Problem,
    state: State,
    model: Model,
    step: Tensor,
    predicted: Tensor,
    noise: Tensor,
    settings: Settings,
) -> Trial:
    x = problem.inside(state.x + step, state.members)
    # Rounding must not leave a variable a hair inside the bound that the step took it to.
    lower, upper = problem.bounds(state.members)
    x = torch.where(
        (step == model.lower) & (step != 0), lower, torch.where((step == model.upper) & (step != 0), upper, x)
    )
    values = problem.values(x, state.members)
    return Trial(x, values, verdict_on(values, state, model, predicted, noise, settings))


def _corrected(
    problem: Problem,
    solver: Solver,
    state: State,
    model: Model,
    hessian: Convex,
    forecast: Forecast,
    trial: Trial,
    members: Tensor,
    predicted: Tensor,
    noise: Tensor,
    settings: Settings,
) -> Trial:
    """The second-order correction (4.38): the subproblem again, with the rows as they are at x + s."""
    whole = trial
    if len(members) < len(state.x):
        state = state._replace(curvature=None, judged=None, best=None, watch=None)
        state, model, hessian, forecast, trial, predicted, noise = (
            take(part, members) for part in (state, model, hessian, forecast, trial, predicted, noise)
        )
    low, high = (
        side / state.row_scale + forecast.row_change for side in (trial.values.low, trial.values.high)
    )
    shifted = model._replace(low=low, high=high)
    step = cut_to_radius(trial_step(solver, shifted, state, hessian, settings), shifted, state)
    second = _tried(problem, state, model, step.step, predicted, noise, settings)
    better = second.verdict.ratio > trial.verdict.ratio
    trial = second if bool(better.all()) else choose(better, second, trial)
    return trial if len(members) == len(whole.x) else put(whole, members, trial)


def _advanced(state: State, model: Model, trial: Trial, accepted: Tensor) -> State:
    """Move the `accepted` members to the trial point."""
    here = torch.stack([state.values.loss, model.violation], 1).unsqueeze(2)
    moved = (trial.x, state.x, trial.values, torch.cat([state.recent[:, :, 1:], here], 2))
    if not bool(accepted.all()):
        stayed = (state.x, state.previous_x, state.values, state.recent)
        moved = tuple(choose(accepted, new, old) for new, old in zip(moved, stayed, strict=True))
    curvature = state.curvature
    if curvature.memory.shape[1]:
        curvature = curvature._replace(
            paired=accepted, previous_gradient=lagrangian_gradient(model, state.multipliers * state.row_scale)
        )
    return state._replace(
        x=moved[0],
        previous_x=moved[1],
        values=moved[2],
        recent=moved[3],
        curvature=curvature,
        watch=state.watch._replace(faulty=trial.verdict.ratio == -math.inf),
        arrived=accepted,
        iterations=state.iterations + 1,
    )
