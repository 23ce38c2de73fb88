"""What a KKT point must still pass to be OPTIMAL: each way in which its derivatives could have misled."""

from typing import NamedTuple

import torch
from torch import Tensor

from ..batch import combine, indices, largest, take
from ..problem.base import Problem
from ..problem.perturbation import perturb, perturbation_direction
from .paper.model import Model
from .paper.subproblem import Subproblem
from .safeguards import probes, saddles
from .safeguards.phases import PERTURBATION
from .state import State
from .termination.status import SUSPECT_MULTIPLIERS
from .variants import Settings

TINY_LOSS = 1e-6  # stands in for the scale of a loss that has only ever been zero
ASYMMETRY = 0.01  # A direction may keep the symmetry that led to the saddle, so this much is added to it.


class Doubts(NamedTuple):
    shift: Tensor  # (members, n), in the model's units: the way to escape by, or zero
    refuted: Tensor  # whether the values contradict the derivatives
    evaluations: Tensor


def build_site(state: State, model: Model, settings: Settings) -> probes.Site:
    multipliers, unit = state.outcome.latest.multipliers, state.scaling.loss.clamp_max(1.0)
    return probes.build_site(model, state.iterate.values, multipliers, unit, settings.tolerances.acceptable)


def verify(
    problem: Problem,
    subproblem: Subproblem,
    state: State,
    optimal: Tensor,
    settings: Settings,
) -> Doubts:
    """Examine the `optimal` members."""
    model, epsilon = subproblem.model, settings.tolerances.epsilon
    site, spent = build_site(state, model, settings), optimal.long()
    returned = state.recovery.has_returned(site.values.loss, state.scaling.loss)
    refuted, members = torch.zeros_like(optimal), indices(optimal)
    suspects = members[probes.screen(problem, take(site, members), epsilon)]
    direction = torch.zeros_like(model.x)
    if len(suspects):
        part, sizes = take(site, suspects), (model.row_scale * model.box.extent.unsqueeze(1))[suspects]
        direction[suspects], more = probes.find_descent(problem, part, epsilon)
        refuted[suspects] = probes.find_changing(problem, part, sizes, epsilon).any(1)
        refuted |= direction.any(1)
        spent[suspects] += more + 1
    # A lower point nearby counts even against a point that the run has come back to.
    untested = optimal & ~returned
    # Multipliers that mostly cancel each other can balance any gradient, so the loss is let pull once.
    if bool((huge := untested & has_huge_multipliers(state, model)).any()):
        pull = -model.gradient * model.box.magnitude
        direction = (pull / largest(pull).unsqueeze(1)).where(huge.unsqueeze(1), direction)
    uninformed, steps = untested, None
    if settings.hessian.affordable:
        model, known = saddles.fetch_exact_hessian(problem, subproblem, site.multipliers.rows, optimal)
        scale, tolerance = (
            state.scaling.loss.where(state.scaling.loss > 0, TINY_LOSS),
            settings.tolerances.target,
        )
        downhill, doubt = saddles.examine_curvature(model, site.multipliers, scale, tolerance, known)
        side = (1 - 2 * (state.recovery.escapes % 2)).unsqueeze(1)  # Each try takes the other one.
        direction = direction.where(direction.any(1, True), side * downhill)
        flat = (doubt > 0) & ~(direction.any(1) & untested)
        if len(members := indices(flat)):
            exact = take(subproblem._replace(model=model), members)
            parts = take((site, doubt), members)
            steps = torch.zeros_like(direction)
            steps[members], more = saddles.probe_flat_directions(problem, exact, *parts)
            spent[members] += more
        uninformed = untested & (~known | (flat & _is_at_origin(state)))
    generic = perturbation_direction(model.x, state.recovery.escapes)
    direction = (direction + ASYMMETRY * generic) * (direction.any(1) & untested).unsqueeze(1)
    if bool(uninformed.any()):
        unexplored = _find_unexplored(state, model) & (uninformed & ~direction.any(1)).unsqueeze(1)
        if len(members := indices(unexplored.any(1))):
            # Variables that have no effect nearby are left where the user put them.
            part, way = take(site, members), (generic * unexplored)[members]
            x = perturb(problem, part.x, part.members, PERTURBATION * way * part.reach)
            direction[members] = way * (
                probes.measure_change(problem, part, x)[0].abs() > part.noise
            ).unsqueeze(1)
            spent[members] += 1
    shift = PERTURBATION * direction * model.box.magnitude
    return Doubts(shift if steps is None else steps.where(steps.any(1, True), shift), refuted, spent)


def has_huge_multipliers(state: State, model: Model) -> Tensor:
    """Whether the terms that the rows add to ∇L dwarf the gradient."""
    multipliers, steepest = (
        (state.outcome.latest.multipliers.rows * model.row_scale).abs(),
        largest(model.gradient),
    )
    large = multipliers.sum(1) > SUSPECT_MULTIPLIERS * steepest
    if bool(large.any()):  # A row's gradient may have shrunk since it was scaled.
        large &= largest(combine(multipliers, model.jacobian.abs())) > SUSPECT_MULTIPLIERS * steepest
    return large


def _is_at_origin(state: State) -> Tensor:
    return (state.iterate.x == state.recovery.origin).all(1)


def _find_unexplored(state: State, model: Model) -> Tensor:
    """(members, n): the variables of whose curvature the run knows nothing.

    That is all of them if it has not learned from any step, or if its exact Hessian is not finite here.
    Otherwise it is those that no gradient has ever moved.
    """
    learned, at_origin = state.quasi_newton.updates > 0, _is_at_origin(state)
    everything = (at_origin & ~learned) | (model.quasi_newton & ~state.quasi_newton.in_use)
    unmoved = (state.iterate.x == state.recovery.origin) & (model.gradient == 0) & ~at_origin.unsqueeze(1)
    free = (state.outcome.latest.multipliers.bounds == 0) & (model.box.lower != model.box.upper)
    return (everything.unsqueeze(1) | unmoved) & free
