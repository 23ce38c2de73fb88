"""One pass of Algorithm 2.1. `settings.rules` says whether a step follows the paper or our default."""

from typing import NamedTuple

from torch import Tensor

from ..batch import choose, largest
from ..problem.base import Problem
from ..qp import Guess, Solver
from .hessian.convex import build_subproblem
from .linearisation import build_model
from .paper.acceptance import Trial, build_merit, evaluate_trial
from .paper.model import Model, Multipliers
from .paper.penalty import predict, update_penalty
from .recovery import recover_or_finish, switch_restoration
from .safeguards.sqp_step import shorten_step
from .state import State
from .stopping import check_termination
from .variants import Settings


class StepReport(NamedTuple):
    """What an iteration did, for the log. The point that it began at is the new state's latest."""

    radius: Tensor  # the Δ that the step was held to
    stepped: Tensor  # False where no step was tried; the fields below then mean nothing
    ratio: Tensor
    length: Tensor  # ‖s‖∞, in the trust region's units
    tau: Tensor
    accepted: Tensor
    corrected: Tensor


def iterate(problem: Problem, solver: Solver, state: State, settings: Settings) -> tuple[State, StepReport]:
    """Advance members that are all running. The pass begins with Step 4, so no derivative outlives it."""
    rules = settings.rules

    # Step 4: the derivatives and B.
    state, model = build_model(problem, switch_restoration(state, settings), settings)
    radius, penalty = state.region.radius, state.penalty.parameter

    # Step 1: the trial step (2.2)-(2.14), unless the member stops.
    subproblem = build_subproblem(solver, model, radius, penalty, Guess(*state.multipliers))
    step = rules.compute_step(subproblem)
    state, status = check_termination(state, model, step, settings)
    stepped, stopped = model.finite, None
    if status is not None:
        stepped = status == 0
        stopped = recover_or_finish(problem, subproblem, state.with_status(status), settings)
        if not bool(stepped.any()):
            return stopped, StepReport(radius, stepped, radius, radius, step.tau, stepped, stepped)
        step = step._replace(vector=step.vector * stepped.unsqueeze(1))
    step = shorten_step(subproblem, step)

    # Step 2: the penalty parameter (2.18)-(2.19).
    prediction = predict(model, step.vector)
    raised = update_penalty(penalty, step, prediction)
    steered, estimate = rules.steer_penalty(state.penalty, raised, model, step, prediction)
    multipliers = Multipliers(estimate / model.row_scale, model.box.to_model(step.bound_multipliers))

    # Step 3: the ratio (2.17) decides on the step, and on the radius (2.20).
    merit = build_merit(model, state.iterate.values.loss, prediction, steered.parameter, multipliers.rows)
    trial = evaluate_trial(problem, model, step.vector, merit)
    trial, ratio, corrections = rules.review_trial(trial, problem, subproblem, step, merit, state.history)
    further, extrapolations = rules.extrapolate(problem, model, merit, trial, state.iterate.last_step)
    accepted, length = stepped & (ratio > 0), largest(step.vector / model.box.shape)
    state = state._replace(
        multipliers=multipliers,
        penalty=steered,
        region=state.region.update(trial, ratio, length),
        counters=state.counters.add(iterations=1, evaluations=corrections + extrapolations + 1),
    )
    if bool(state.region.met_non_finite.any()):
        bounds = problem.bounds(state.members)
        state = state._replace(boundary=state.boundary.note(state.region.met_non_finite, trial.x, bounds))
    state = _accept(state, model, further, accepted)
    report = StepReport(radius, stepped, trial.ratio, length, step.tau, accepted, corrections > 0)
    return state if stopped is None else choose(stepped, state, stopped), report


def _accept(state: State, model: Model, trial: Trial, accepted: Tensor) -> State:
    """Move the `accepted` members to the trial point."""
    quasi_newton = state.quasi_newton
    if quasi_newton.memory.shape[1]:
        quasi_newton = quasi_newton.begin_pair(accepted, model.lagrangian_gradient(state.multipliers.rows))
    history = state.history.append(accepted, state.iterate.values.loss, model.violation)
    moved = state.iterate.move(accepted, trial.x, trial.values)
    return state._replace(iterate=moved, history=history, quasi_newton=quasi_newton)
