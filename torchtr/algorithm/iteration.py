"""Algorithm 2.1."""

from __future__ import annotations

import math
from typing import NamedTuple

import torch
from torch import Tensor

from ..batch import choose, largest
from ..problem.base import Problem
from ..qp import Solver
from .convex import convex
from .merit import forecast_of, updated_radius, with_penalty, yardstick_for
from .model import Model, lagrangian_gradient, linearised
from .recovery import concluded, with_restoration
from .settings import Settings
from .state import State
from .steps import shortened, trial_step
from .stopping import judged
from .trial import Trial, corrected, tried


class Record(NamedTuple):
    """What an iteration did, for the log. The point that it began at is the new state's `judged`."""

    radius: Tensor  # the Δ that the step was held to
    stepped: Tensor  # False where no step was tried; the fields below then mean nothing
    ratio: Tensor
    length: Tensor  # ‖s‖∞, in the trust region's units
    tau: Tensor
    accepted: Tensor
    corrected: Tensor


def iterate(problem: Problem, solver: Solver, state: State, settings: Settings) -> tuple[State, Record]:
    """One pass for members that are all running. It begins with Step 4, so no derivative outlives it."""
    state = with_restoration(state, settings)
    state, model = linearised(problem, state, settings)  # Step 4
    hessian = convex(solver, model, state.radius, state.penalty, state.guess)
    step = trial_step(solver, model, hessian, state.radius, state.penalty, state.guess, settings)  # Step 1

    state, status = judged(state, model, step, settings)
    radius, stepped, halted = state.radius, model.finite, None
    if status is not None:
        stepped, halted = status == 0, concluded(problem, state, model, hessian, status, settings)
        if not bool(stepped.any()):
            return halted, Record(radius, stepped, radius, radius, step.tau, stepped, stepped)
        step = step._replace(step=step.step * stepped.unsqueeze(1))

    step = shortened(step, model, radius)
    forecast = forecast_of(model, step.step, settings)  # (2.15)
    state = with_penalty(state, model, step, forecast, settings)  # Step 2: (2.18)-(2.19)

    yardstick = yardstick_for(state, model, forecast, settings)
    trial = tried(problem, state.x, state.members, model, step.step, yardstick, settings)  # Step 3: (2.17)
    trial, corrections = corrected(
        problem, solver, state, model, hessian, step, forecast, yardstick, trial, settings
    )  # (4.38)
    accepted, length = stepped & (trial.lenient_ratio > 0), largest(step.step / model.shape)
    state = _advanced(state, model, trial, accepted)._replace(
        radius=updated_radius(
            radius, trial.lenient_ratio, length if model.pace is None else length / model.pace
        ),  # (2.20)
        evaluations=state.evaluations + 1 + corrections,
    )
    record = Record(radius, stepped, trial.ratio, length, step.tau, accepted, corrections > 0)
    return state if halted is None else choose(stepped, state, halted), record


def _advanced(state: State, model: Model, trial: Trial, accepted: Tensor) -> State:
    """Move the `accepted` members to the trial point."""
    here = torch.stack([state.values.loss, model.violation], 1).unsqueeze(2)
    x, previous_x, values, recent = choose(
        accepted,
        (trial.x, state.x, trial.values, torch.cat([state.recent[:, :, 1:], here], 2)),
        (state.x, state.previous_x, state.values, state.recent),
    )
    curvature = state.curvature
    if curvature.memory.shape[1]:
        gradient = lagrangian_gradient(model, state.multipliers * state.row_scale)
        curvature = curvature._replace(paired=accepted, previous_gradient=gradient)
    return state._replace(
        x=x,
        previous_x=previous_x,
        values=values,
        recent=recent,
        curvature=curvature,
        watch=state.watch._replace(faulty=trial.ratio == -math.inf),
        arrived=accepted,
        iterations=state.iterations + 1,
    )
