"""After a step within a round: the damping of the Hessian, and whether the round has gone far enough."""

import torch
from torch import Tensor

from ...batch import largest
from ...problem.kinks import DAMPING_DECAY
from ..iteration import StepReport
from ..notation.model import norm
from ..paper.penalty import ROUNDING_ERRORS
from ..state import State
from ..variants import Settings
from .opening import measure_scale
from .record import RoundState, RoundStates

# The damping follows the ratio as a Levenberg-Marquardt parameter does, within limits after a poor step.
DAMPING_RISE_RATIO, DAMPING_FALL_RATIO = 0.25, 0.5
DAMPING_GROWTH, MIN_DAMPING, MAX_DAMPING = 4.0, 0.1, 100.0
# A round is solved well enough at this share of its worst stationarity. The last rounds, from an error of so
# many tolerances on, are solved to the end.
STATIONARITY_SHARE, MIN_ERROR = 0.2, 100.0
VIOLATION_SHARE = 1e-2  # of the last error: the violation at which a round ends when the iterations run out
QUASI_NEWTON_SHARE = 0.02  # Its next step does not finish the work, as Newton's does.
# Newton's last step must also have gained no more than this share of the error. Along a flat valley the
# gradient is small at once, and envelopes that narrow there leave the rest of the way to ever shorter steps.
GAIN_SHARE = 1e-3
MAX_ROUND_ITERATIONS = 60  # A round that is held up by a kink which is still sharp must end, to open that.
MAX_TERMS = 30.0  # times the largest loss so far. The steepest variable is seldom the largest too.


def adapt(rounds: RoundStates, state: State, report: StepReport, mask: Tensor, settings: Settings) -> State:
    """Adapt the damping to the step that the smoothed members in `mask` have made."""
    problem, (x, _, values, _) = rounds.problem, state.iterate
    # An envelope's gradient is a sum of large terms that cancel, and its value has their rounding errors.
    terms = (state.scaling.gradient * state.scaling.to_model(x).abs().sum(1)).minimum(
        MAX_TERMS * state.scaling.loss
    )
    noise = ROUNDING_ERRORS * problem.epsilon * terms
    # Steps that may rise by more would zigzag across the kinks.
    violation = norm(values.violations / state.scaling.rows, settings.norm)
    state = state._replace(history=state.history.hold(mask, values.loss + noise, violation))
    mask = mask & ~state.quasi_newton.in_use & ~(report.ratio >= DAMPING_FALL_RATIO)
    if not bool(mask.any()):
        return state
    # The problem has relaxed the damping in the hope of a good step.
    relaxed, is_poor = problem.smoothing.get_damping(state.members), ~(report.ratio >= DAMPING_RISE_RATIO)
    used = relaxed / DAMPING_DECAY
    damping = (DAMPING_GROWTH * used).clamp(MIN_DAMPING, MAX_DAMPING).where(is_poor, used)
    problem.smoothing.set_damping(state.members, damping.where(mask, relaxed))
    problem.note_smoothing()
    # The damping shortens the step only across the kinks, so it has its turn before the radius.
    keeps = mask & is_poor & (damping < MAX_DAMPING) & ~state.region.met_non_finite
    return state._replace(region=state.region.reset(keeps, state.region.radius.maximum(report.length)))


def review_round(
    own: RoundState, state: State, report: StepReport, settings: Settings
) -> tuple[RoundState, Tensor, Tensor]:
    """Note a step's stationarity. Also marks the rounds that are solved well enough, and those too long."""
    stationarity, counters = state.outcome.latest.stationarity, state.counters
    own = own._replace(stationarity=torch.maximum(own.stationarity, stationarity))
    violation = largest(state.iterate.values.violations / state.scaling.rows)
    share = torch.where(state.quasi_newton.in_use, QUASI_NEWTON_SHARE, STATIONARITY_SHARE)
    is_solved = (stationarity <= share * own.stationarity) & (report.ratio >= DAMPING_FALL_RATIO)
    loss = state.iterate.values.loss
    gain = (state.outcome.latest.loss - loss) / measure_scale(state, loss, settings.tolerances)
    is_solved &= (gain <= GAIN_SHARE * own.least_error.clamp_max(1.0)) | state.quasi_newton.in_use
    is_solved &= own.least_error > MIN_ERROR * settings.tolerances.target
    # The last iterations are for reaching a feasible point, which only narrow envelopes can show.
    is_unmet = largest(own.true_values.violations) > settings.tolerances.feasibility
    is_late = is_unmet & (counters.iterations > counters.reserve)
    is_solved |= is_late & (violation <= VIOLATION_SHARE * own.least_error)
    return own, is_solved, counters.iterations >= own.began + MAX_ROUND_ITERATIONS
