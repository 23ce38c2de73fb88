"""One pass of Algorithm 2.1. `settings.rules` says whether a step follows the paper or our default."""

from typing import NamedTuple

import torch
from torch import Tensor

from ..batch import indices, largest, take
from ..compiler import fused, if_any, needs_torch, when
from ..problem.base import Problem
from ..qp import Guess, Solver
from ..status import Status
from .notation.model import Model, Multipliers
from .notation.subproblem import Step, Subproblem, shorten_step
from .paper.acceptance import GOOD_RATIO
from .paper.penalty import predict, update_penalty
from .recovery import recover_or_finish
from .restoration import switch_restoration
from .safeguards.boundary import Boundary
from .safeguards.steering import Penalty
from .state import State
from .stopping import check_termination
from .trial import Merit, Trial, build_merit, evaluate_trial
from .variants import Settings, Variant


class StepReport(NamedTuple):
    """What an iteration did, for the log. The point that it began at is the new state's latest."""

    radius: Tensor  # the Δ that the step was held to
    stepped: Tensor  # False where no step was tried; the fields below then mean nothing
    ratio: Tensor
    length: Tensor  # ‖s‖∞, in the trust region's units
    tau: Tensor
    accepted: Tensor
    corrected: Tensor
    x: Tensor  # the trial point

    @classmethod
    def of_no_step(cls, state: State, radius: Tensor) -> "StepReport":
        no = torch.zeros_like(state.running)
        return cls(radius, no, radius, radius, radius, no, no, state.iterate.x)


Advanced = tuple[State, StepReport]  # some members after an iteration


class Stopped(NamedTuple):
    """Members that have a status, which `conclude` has yet to confirm or overturn."""

    subproblem: Subproblem
    state: State


def iterate(
    problem: Problem, solver: Solver, state: State, settings: Settings
) -> tuple[Advanced | None, Stopped | None]:
    """Advance members that are all running. Returns those that took a step, and those that stop."""
    state, subproblem, step, status = _find_step(problem, solver, state, settings)
    if not bool(status.any()):
        return _try_step(problem, subproblem, state, step, subproblem.model.finite, settings), None
    stopped = _stop(subproblem, state, status)
    if bool(status.all()):
        return None, stopped
    # Copying the others' derivatives would cost more than a step of zero for these.
    goes_on = status == 0
    step = step._replace(vector=step.vector * goes_on.unsqueeze(1))
    moved = _try_step(problem, subproblem, state, step, goes_on, settings)
    return take(moved, indices(goes_on)), take(stopped, indices(status))


def conclude(problem: Problem, stopped: Stopped, settings: Settings) -> Advanced:
    """End the iteration of these members. Each is then finished, or set to try again."""
    report = StepReport.of_no_step(stopped.state, stopped.subproblem.radius)
    return recover_or_finish(problem, *stopped, settings), report


def iterate_and_conclude(problem: Problem, solver: Solver, state: State, settings: Settings) -> Advanced:
    """Do `iterate` and `conclude` as one rule, for members whose kinks need nothing in between."""
    state, subproblem, step, status = _find_step(problem, solver, state, settings)
    stops = status != 0
    if settings.tests_stalls_for_kinks:
        needs_torch(
            stops & (status != Status.OPTIMAL) if settings.tests_for_kinks else status == Status.STALLED
        )
    stayed = state, StepReport.of_no_step(state, subproblem.radius)
    moved = when(~stops, _try_step, (problem, subproblem, state, step, ~stops, settings), stayed)
    # Those that stop have stayed as they were.
    return when(stops, conclude, (problem, _stop(subproblem, moved[0], status), settings), moved)


def _find_step(
    problem: Problem, solver: Solver, state: State, settings: Settings
) -> tuple[State, Subproblem, Step, Tensor]:
    """Find each member's trial step, or the status that it stops with.

    The pass begins with Step 4, so no derivative outlives a step.
    """
    # Step 4: the derivatives and B.
    state, model = settings.build_model(problem, switch_restoration(state, settings), settings)
    radius, penalty = state.region.radius, state.penalty.parameter

    # Step 1: the trial step (2.2)-(2.14), unless the member stops.
    subproblem = settings.rules.build_subproblem(solver, model, radius, penalty, Guess(*state.multipliers))
    step = settings.rules.compute_step(subproblem)
    state, status = check_termination(state, model, step, settings)
    return state, subproblem, step, status


def _stop(subproblem: Subproblem, state: State, status: Tensor) -> Stopped:
    # The convex B is not needed any more, and so need not be copied.
    return Stopped(
        subproblem._replace(hessian=subproblem.model.hessian, augmentation=None), state.with_status(status)
    )


def _try_step(
    problem: Problem, subproblem: Subproblem, state: State, step: Step, stepped: Tensor, settings: Settings
) -> Advanced:
    """Take the step or reject it. It is zero for the members that have not `stepped`."""
    rules, model, step = settings.rules, subproblem.model, shorten_step(subproblem, step)

    # Step 2: the penalty parameter (2.18)-(2.19).
    steered, multipliers, merit = _choose_penalty(
        model, step, state.penalty, state.iterate.values.loss, rules
    )

    # Step 3: the ratio (2.17) decides on the step, and on the radius (2.20).
    trial = evaluate_trial(problem, model, step.vector, merit, multipliers)
    trial, ratio, corrections, penalty = rules.review_trial(
        trial, problem, subproblem, step, merit, state.history
    )
    further, extrapolations = rules.extrapolate(problem, model, merit, trial, state.iterate)
    state, report = _update_region(
        state._replace(penalty=steered.adopt(penalty)),
        model,
        step,
        stepped,
        trial,
        ratio,
        (corrections, extrapolations),
        rules.damped_reach,
    )
    failed = state.region.met_non_finite
    boundary = if_any(failed, _note_bounds, (problem, state, failed, trial.x), state.boundary)
    return _accept(state._replace(boundary=boundary), model, further, report.accepted), report


def _note_bounds(problem: Problem, state: State, failed: Tensor, x: Tensor) -> Boundary:
    return state.boundary.note(failed, x, problem.bounds.select(state.members))


@fused
def _choose_penalty(
    model: Model, step: Step, penalty: Penalty, loss: Tensor, rules: Variant
) -> tuple[Penalty, Multipliers, Merit]:
    """Choose μₖ₊₁ and the multipliers for the next B, and build the merit function with that μ."""
    prediction = predict(model, step.vector)
    raised = update_penalty(penalty.parameter, step.tau * step.fraction, step.normal.reduction, prediction)
    steered, estimate = rules.steer_penalty(penalty, raised, model, step, prediction)
    multipliers = model.to_user(estimate, step.bound_multipliers)
    row_terms = rules.measure_penalty_terms(model, steered.parameter, multipliers.rows)
    return steered, multipliers, build_merit(model, loss, prediction, steered.parameter, row_terms)


@fused
def _update_region(
    state: State,
    model: Model,
    step: Step,
    stepped: Tensor,
    trial: Trial,
    ratio: Tensor,
    further_trials: tuple[Tensor, Tensor | int],
    damped_reach: float | None,
) -> tuple[State, StepReport]:
    (corrections, extrapolations), radius = further_trials, state.region.radius
    accepted, length = stepped & (ratio > 0), largest(step.vector / model.box.shape)
    reach = length
    if damped_reach is not None:
        is_damped = ~step.normal.consistent & (ratio >= GOOD_RATIO)
        reach = radius.minimum(damped_reach * length).where(is_damped, length)
    state = state._replace(
        region=state.region.update(trial, ratio, reach),
        counters=state.counters.add(iterations=1, evaluations=corrections + extrapolations + 1),
    )
    return state, StepReport(
        radius, stepped, trial.ratio, length, step.tau, accepted, corrections > 0, trial.x
    )


@fused
def _accept(state: State, model: Model, trial: Trial, accepted: Tensor) -> State:
    """Move the accepted members to the trial point."""
    quasi_newton, multipliers = state.quasi_newton, trial.multipliers
    if quasi_newton.memory.shape[1]:
        learns = accepted & model.quasi_newton
        quasi_newton = quasi_newton.begin_pair(learns, model.lagrangian_gradient(multipliers.rows))
    return state._replace(
        iterate=state.iterate.move(accepted, trial.x, trial.values),
        multipliers=multipliers,
        history=state.history.append(accepted, state.iterate.values.loss, model.violation),
        quasi_newton=quasi_newton,
    )
