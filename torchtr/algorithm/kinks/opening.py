"""Begins to smooth a member's kinks, once they have got in its way, and begins each further round."""

import math

import torch
from torch import Tensor

from ...batch import TINY, everyone, largest, perturbation_direction
from ...problem.domain import try_values
from ...problem.kinks.sets import Set
from ...problem.kinks.spectra import Spectrum
from ...status import Status
from ..recovery import reopen
from ..state import State
from ..termination.optimality import X_ROUNDINGS, Tolerances
from ..variants import Settings
from . import centres
from .detection import KinkDetection, Marks
from .record import RoundState, RoundStates, change_some, count_calls

# A step's model errs by crossed kinks alone if they hold the run back. So much may be the smooth curvature's.
OTHER_SHARE = 0.3
FIRST_DAMPING = 1.0
STALE_WIDTH = 0.04  # of the size. The old centres are a good start, but other data has other kinks active.
MIN_EXTENT = 0.01  # A run that is stuck beside a kink at zero does not show how large its variables are.
MAX_RIDGES = 3  # whose sides are tried in every combination
LOSS_FLOOR = 1e-3  # of the largest loss so far, or of 1: a loss near zero is no unit for its own error


def smooth_at_step(rounds: RoundStates, state: State, trial: Tensor, settings: Settings) -> State:
    """Begin where kinks have spoilt the step to the `trial` point."""
    x, multipliers = state.outcome.latest.x, state.multipliers.rows
    here, there = (KinkDetection(rounds.problem, point, state.members, multipliers) for point in (x, trial))
    crossed = here.find_crossed(there)
    rounds.write(state, rounds.read(state)._replace(began=state.counters.iterations))
    starts = (here.measure_share(crossed, there) - 1).abs() <= OTHER_SHARE
    if not bool(starts.any()):
        return count_calls(state, 2)
    state = forget_spoilt_units(rounds, state, starts)
    found = detect_in_all_rows(rounds, state, x), detect_nearby(rounds, state, x)
    state = open_all(rounds, state, found, crossed, starts)
    return change_some(
        count_calls(state, 2 + 2 * starts), starts, lambda part: _begin_wide(rounds, part, settings)
    )


def smooth_at_tie(rounds: RoundStates, state: State, settings: Settings) -> State:
    """Begin where values are tied both here and nearby, as in a matrix that always has a low rank."""
    x = state.iterate.x
    here, probed = detect_in_all_rows(rounds, state, x), detect_nearby(rounds, state, x)
    nearby = probed.find_ties()
    ties = {name: marks & nearby[name] for name, marks in here.find_ties().items() if name in nearby}
    return change_some(
        count_calls(state, 2), here.find_members(ties), lambda part: smooth_at_failure(rounds, part, settings)
    )


def smooth_at_failure(rounds: RoundStates, state: State, settings: Settings) -> State:
    """Begin where a run has ended on a kink."""
    state = forget_spoilt_units(rounds, state, everyone(state.members))
    here = detect_in_all_rows(rounds, state, state.iterate.x)
    probed = detect_nearby(rounds, state, state.iterate.x)
    near = here.find_near(probed, rounds.problem.epsilon**0.25)
    # A probe that breaks a matrix's symmetry contradicts torch's gradient, even at a solution.
    asymmetric = probed.find_asymmetric()
    starts = here.find_members(near) | here.find_members(asymmetric)
    here.note_asymmetry()
    state = open_all(rounds, state, (here, probed), near, here.find_members(near))
    centres.symmetrise(here, asymmetric, starts)
    return change_some(count_calls(state, 2), starts, lambda part: _begin_wide(rounds, part, settings))


def forget_spoilt_units(rounds: RoundStates, state: State, mask: Tensor) -> State:
    """Forget units learnt where values met, as at a start of low rank. Its curvature is no guide."""
    mask = mask & (state.scaling.units != 1).any(1)
    if not (rounds.problem.smoothing.profile.has_spectra and bool(mask.any())):
        return state
    first = detect_in_all_rows(rounds, state, state.recovery.origin)
    touched = {
        name: first.find_touched(name)
        for name, found in first.detected.items()
        if isinstance(found.shape, Spectrum)
    }
    return count_calls(state, mask).forget_units(mask & first.find_members(touched))


def open_all(
    rounds: RoundStates, state: State, found: tuple[KinkDetection, KinkDetection], near: Marks, mask: Tensor
) -> State:
    """Open the kinks that were `found` at the point and nearby.

    The envelope of a later operation spreads its weight over the values of a spectrum, so a second look
    finds more of its ranks.
    """
    here, probed = found
    centres.open_kinks(here, probed, near, mask)
    if len(here.detected) == 1 or not rounds.problem.smoothing.profile.has_spectra or not bool(mask.any()):
        return state
    centres.open_kinks(detect_in_all_rows(rounds, state, here.x), probed, near, mask)
    return count_calls(state, mask)


def smooth_at_success(rounds: RoundStates, state: State, settings: Settings) -> State:
    """Begin to smooth where a run has ended on a ridge.

    Autograd's derivative at a kink is a subgradient, so the point stands unless it lies on a ridge.
    """
    point, state = state.outcome.best, count_calls(state, 1)
    here = KinkDetection(rounds.problem, point.x, state.members, point.multipliers.rows, True)
    if bool((is_weightless := here.find_members(here.find_weightless())).any()):
        # A product of kinks weighs nothing where they meet, though it may be a ridge on every side.
        here.adopt_weights(detect_nearby(rounds, state, point.x, point.multipliers.rows))
        state = count_calls(state, is_weightless)
    if not any(bool((found_kink.weight < 0).any()) for found_kink in here.detected.values()):
        return state
    own, ridges, crosses = plan_crossing(rounds.read(state), here, state, point.loss, settings.tolerances)
    state = state.with_status(state.outcome.status.masked_fill(crosses, Status.MAX_ITER))
    if not bool((crosses := crosses & state.counters.has_time).any()):
        return state
    centres.open_kinks(here, detect_nearby(rounds, state, point.x), ridges, crosses)
    centres.cross_ridges(here, ridges, crosses, own.crossings)
    rounds.write(state, own)
    counters = state.counters.add(evaluations=crosses, iterations=crosses)
    state = state._replace(iterate=state.iterate.jump(crosses, point.x), counters=counters)
    return change_some(state, crosses, lambda part: _begin(rounds, part, settings))


def plan_crossing(
    own: RoundState, here: KinkDetection, state: State, loss: Tensor, tolerances: Tolerances
) -> tuple[RoundState, Marks, Tensor]:
    """Give the ridges, and the members that have yet to try a side of theirs.

    A convex kink in the same place may outweigh a ridge, as in 2|x| − |x|. Then all tries lead back.
    """
    least = tolerances.acceptable * measure_scale(state, loss, tolerances)
    ridges, is_lower = here.find_ridges(least), loss < own.crossed_loss - least
    crossings = own.crossings * ~is_lower
    count = here.count(ridges).long()
    crosses = (count > 0) & (crossings < 2 ** count.clamp_max(MAX_RIDGES))
    own = own._replace(
        crossings=(crossings + 1).where(crosses, own.crossings),
        crossed_loss=loss.where(crosses & is_lower, own.crossed_loss),
        least_error=own.least_error.masked_fill(crosses, math.inf),
    )
    return own, ridges, crosses


def measure_scale(state: State, loss: Tensor, tolerances: Tolerances) -> Tensor:
    """Measure what an error in the loss is compared with."""
    most, rounding = state.scaling.loss.nan_to_num(0.0), X_ROUNDINGS * tolerances.epsilon / tolerances.target
    return loss.abs().maximum(LOSS_FLOOR * most.clamp_max(1.0)).maximum(rounding * most).clamp_min(TINY)


def detect_in_all_rows(rounds: RoundStates, state: State, x: Tensor) -> KinkDetection:
    """Detect the kinks with a weight on every row, of the sign that its multiplier has or would have."""
    multipliers, high = state.multipliers.rows, state.iterate.values.high
    signs = multipliers.sign().where(multipliers.abs() > 0, 2.0 * (high < math.inf) - 1)
    return KinkDetection(rounds.problem, x, state.members, signs * perturbation_direction(high).abs(), True)


def detect_nearby(
    rounds: RoundStates, state: State, x: Tensor, multipliers: Tensor | None = None
) -> KinkDetection:
    """Detect the kinks a short step away, under these `multipliers` or with a weight on every row."""
    size = largest(state.scaling.to_model(x.abs().maximum((x - state.recovery.origin).abs()))).unsqueeze(1)
    shift = centres.PROBE * perturbation_direction(x) * size.where(size > 0, 1.0).clamp_min(MIN_EXTENT)
    shift = shift * state.scaling.units
    x = rounds.problem.bounds.perturb(x, state.members, shift)
    if multipliers is None:
        return detect_in_all_rows(rounds, state, x)
    return KinkDetection(rounds.problem, x, state.members, multipliers, True)


def widen(rounds: RoundStates, state: State) -> State:
    """Begin anew on another problem."""
    centres.change_widths(
        rounds.problem, state.members, lambda _, width, size: width.maximum(STALE_WIDTH * size)
    )
    state = state._replace(region=state.region.reset(everyone(state.members)))
    return begin_round(rounds, state, torch.full_like(state.region.radius, FIRST_DAMPING))


def begin_round(rounds: RoundStates, state: State, damping: Tensor) -> State:
    """Go on from the same point, with the envelopes as they are now."""
    problem, x, all_members = rounds.problem, state.iterate.x, everyone(state.members)
    problem.smoothing.set_damping(state.members, damping)
    problem.note_smoothing()
    values, state = try_values(problem, x, state.members), count_calls(state, 1)
    own = rounds.read(state)._replace(began=state.counters.iterations)
    rounds.write(state, own._replace(stationarity=0 * damping, is_stale=~all_members))
    state = state.forget_progress(all_members).with_status(torch.zeros_like(state.members))
    return state._replace(
        iterate=state.iterate.restart(x, values, ~all_members, all_members),
        recovery=state.recovery.reset(all_members),
        outcome=state.outcome.forget_best(all_members),
        quasi_newton=state.quasi_newton.drop_pair(all_members),
        penalty=state.penalty.allow_decreases(all_members),
    )


def _begin_wide(rounds: RoundStates, state: State, settings: Settings) -> State:
    def change(shape: Set, width: Tensor, _: Tensor) -> Tensor:
        return shape.choose_first_width(settings.hessian.kind == "exact", settings.is_network) * width

    centres.change_widths(rounds.problem, state.members, change)
    return _begin(rounds, state, settings)


def _begin(rounds: RoundStates, state: State, settings: Settings) -> State:
    """Begin the first round, with a new radius, μ and B, since the sharp kinks have spoilt those."""
    all_members, kind = everyone(state.members), settings.hessian.kind
    rounds.write(state, rounds.read(state)._replace(is_smoothed=all_members, best=state.outcome.best))
    state = reopen(state, all_members)
    quasi_newton = state.quasi_newton.reset(all_members, torch.full_like(all_members, kind != "exact"))
    # torch has no second derivatives for some kinked functions, such as cdist, but their rules do.
    rounds.problem.functions.differentiator.second_order_error = None
    damping = torch.full_like(state.region.radius, FIRST_DAMPING)
    return begin_round(rounds, state._replace(quasi_newton=quasi_newton), damping)
