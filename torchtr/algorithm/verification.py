"""What a KKT point must still pass to be OPTIMAL: each way in which its derivatives could have misled."""

from __future__ import annotations

from typing import NamedTuple

import torch
from torch import Tensor

from ..batch import largest, perturbation_direction
from ..compiler import fused, if_any, may_hold, when
from ..problem.base import Problem
from .notation.model import Model
from .notation.subproblem import Subproblem
from .safeguards import probes
from .safeguards.curvature import CurvatureFindings, CurvatureTest
from .safeguards.phases import PERTURBATION
from .state import State
from .termination.optimality import Tolerances
from .termination.status import SUSPECT_MULTIPLIERS
from .variants import Settings, Variant

TINY_LOSS = 1e-6  # stands in for the scale of a loss that has only ever been zero
MIN_RESIDUAL = 1e-8  # A smaller one may be luck.


class FailedChecks(NamedTuple):
    shift: Tensor  # (members, n), in the model's units: the way to escape by, or zero
    refuted: Tensor  # whether the values contradict the derivatives
    evaluations: Tensor

    @classmethod
    def none(cls, model: Model) -> FailedChecks:
        return cls(torch.zeros_like(model.x), torch.zeros_like(model.finite), torch.zeros_like(model.members))


def build_site(state: State, model: Model, settings: Settings) -> probes.Site:
    multipliers, unit = state.outcome.latest.multipliers, state.scaling.loss.clamp_max(1.0)
    values, tolerance = state.iterate.values, settings.tolerances.acceptable
    return probes.build_site(model, values, multipliers, unit, tolerance)


def verify(
    problem: Problem, subproblem: Subproblem, state: State, optimal: Tensor, settings: Settings
) -> FailedChecks:
    """Examine the `optimal` members."""
    return when(
        optimal, _examine, (problem, subproblem, state, settings), FailedChecks.none(subproblem.model)
    )


def _examine(problem: Problem, subproblem: Subproblem, state: State, settings: Settings) -> FailedChecks:
    model = subproblem.model
    site = build_site(state, model, settings)
    direction, refuted, spent = _compare_values(problem, model, site)
    # A lower point nearby counts even against a point that the run has come back to. No other check does.
    test = _prepare_curvature_test(state, model, direction, settings.rules, settings.tolerances)
    direction, untested = test.direction, test.untested
    uninformed, steps = untested, torch.zeros_like(direction)
    if settings.hessian.affordable:
        direction, steps, uninformed, more = settings.rules.examine_curvature(problem, subproblem, site, test)
        spent = spent + more
    findings = CurvatureFindings(direction, steps, uninformed, spent)
    passed = FailedChecks(steps, refuted, spent)
    arguments = problem, model, state, site, findings, untested, refuted
    return if_any(direction.any(1) | uninformed, _choose_way_out, arguments, passed, is_rare=True)


def _choose_way_out(
    problem: Problem,
    model: Model,
    state: State,
    site: probes.Site,
    findings: CurvatureFindings,
    untested: Tensor,
    refuted: Tensor,
) -> FailedChecks:
    """Choose the shift by which to leave a point that may be no minimum."""
    direction, steps, uninformed, spent = findings
    generic = perturbation_direction(model.x, state.recovery.escapes)
    direction = direction * untested.unsqueeze(1)
    unexplored = _find_unexplored(state, model) & (uninformed & ~direction.any(1)).unsqueeze(1)
    explores = unexplored.any(1)
    direction = when(explores, _keep_if_effective, (problem, site, generic * unexplored), direction)
    shift = steps.where(steps.any(1, True), PERTURBATION * direction * model.box.magnitude)
    return FailedChecks(shift, refuted, spent + explores)


def _keep_if_effective(problem: Problem, site: probes.Site, way: Tensor) -> Tensor:
    """Give the `way`, or zero. Variables that have no effect nearby are left where the user put them."""
    x = problem.bounds.perturb(site.x, site.members, PERTURBATION * way * site.reach)
    return way * (probes.measure_change(problem, site, x)[0].abs() > site.noise).unsqueeze(1)


@fused
def _prepare_curvature_test(
    state: State, model: Model, direction: Tensor, rules: Variant, tolerances: Tolerances
) -> CurvatureTest:
    untested, direction = _let_loss_pull(state, model, direction, rules)
    scale, tolerance = _measure_accuracy(state, model, tolerances)
    side = 1 - 2 * (state.recovery.escapes % 2)  # Each try takes the other one.
    return CurvatureTest(scale, tolerance, direction, side, untested, _is_at_origin(state))


@fused
def _let_loss_pull(state: State, model: Model, direction: Tensor, rules: Variant) -> tuple[Tensor, Tensor]:
    """Point the members with huge multipliers down their loss.

    Multipliers that mostly cancel each other can balance any gradient, so the loss is let pull once. Returns
    the members that have not come back to their point, and the directions.
    """
    untested = ~state.recovery.has_returned(state.iterate.values.loss, state.scaling.loss)
    if may_hold(huge := untested & has_huge_multipliers(state, model, rules)):
        pull = -model.gradient * model.box.magnitude
        direction = (pull / largest(pull).unsqueeze(1)).where(huge.unsqueeze(1), direction)
    return untested, direction


@fused
def _measure_accuracy(state: State, model: Model, tolerances: Tolerances) -> tuple[Tensor, Tensor]:
    """Measure the scale of the loss, and how stationary the point is beside that.

    A loose tolerance is mostly far exceeded, and going by it would make many a clear minimum look flat.
    """
    scale = state.scaling.loss.where(state.scaling.loss > 0, TINY_LOSS)
    reached = state.outcome.latest.stationarity * largest(model.box.to_user(model.box.magnitude)) / scale
    return scale, reached.clamp_min(max(tolerances.epsilon, MIN_RESIDUAL)).clamp_max(tolerances.target)


def _compare_values(problem: Problem, model: Model, site: probes.Site) -> FailedChecks:
    """Test the gradient against values nearby. The shift is a way down that the gradient does not show."""
    arguments = problem, site, model.row_scale * model.box.extent.unsqueeze(1), model.epsilon
    found = when(
        probes.screen(problem, site, model), _probe_further, arguments, FailedChecks.none(model), is_rare=True
    )
    return found._replace(evaluations=found.evaluations + 1)


def _probe_further(problem: Problem, site: probes.Site, row_sizes: Tensor, epsilon: float) -> FailedChecks:
    direction, spent = probes.find_descent(problem, site, epsilon)
    is_changing = probes.find_changing(problem, site, row_sizes, epsilon).any(1)
    return FailedChecks(direction, is_changing | direction.any(1), spent + 1)


@fused
def has_huge_multipliers(state: State, model: Model, rules: Variant) -> Tensor:
    """Tell whether the terms that the rows add to ∇L dwarf the gradient."""
    multipliers = (state.outcome.latest.multipliers.rows * model.row_scale).abs()
    least = SUSPECT_MULTIPLIERS * rules.measure_force(model)
    large = multipliers.sum(1) > least
    if may_hold(large):  # A row's gradient may have shrunk since it was scaled.
        large &= largest(model.jacobian.abs().transposed_times(multipliers)) > least
    return large


def _is_at_origin(state: State) -> Tensor:
    return (state.iterate.x == state.recovery.origin).all(1)


def _find_unexplored(state: State, model: Model) -> Tensor:
    """Find the variables of whose curvature the run knows nothing, as (members, n).

    That is all of them if it has not learned from any step, or if its exact Hessian is not finite here.
    Otherwise it is those that no gradient has ever moved.
    """
    learned, at_origin = state.quasi_newton.updates > 0, _is_at_origin(state)
    everything = (at_origin & ~learned) | (model.quasi_newton & ~state.quasi_newton.in_use)
    unmoved = (state.iterate.x == state.recovery.origin) & (model.gradient == 0) & ~at_origin.unsqueeze(1)
    free = (state.outcome.latest.multipliers.bounds == 0) & (model.box.lower != model.box.upper)
    return (everything.unsqueeze(1) | unmoved) & free
