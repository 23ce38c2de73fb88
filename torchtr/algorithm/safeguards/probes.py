"""Tests the derivatives at a point against the values nearby, which a cut graph or a kink cannot fool."""

import math
from typing import NamedTuple

import torch
from torch import Tensor

from ...batch import choose, dot, perturbation_direction
from ...compiler import fused, repeat, surely_holds
from ...linalg import Hessian, times
from ...problem.base import Problem
from ...problem.domain import try_values
from ...problem.values import Values
from ...text.messages import Cause
from ..notation.model import Box, Model, Multipliers

# The relative lengths of the differences, as powers of the precision. The first probe is so short that
# curvature seldom shows in it. The others are longer, so that noise does not.
SCREENING_POWER, CONFIRMING_POWER = 0.44, 0.32
# A true slope is the same at these shares of a length, to within this share. Noise and curvature are not.
SHARES, AGREEMENT = (1.0, 1 / 3, 1 / 9), 0.25
NOISE_ROUNDINGS = 10.0  # A change counts from this many rounding errors,
REPEAT_NOISE = 10.0  # and one between two calls from this many times more, since sums may be reordered.


class Site(NamedTuple):
    """Some members at their points, in the user's units."""

    members: Tensor
    x: Tensor
    values: Values
    multipliers: Multipliers
    gradient: Tensor  # of the Lagrangian of the rows
    pressure: Tensor  # the part of the loss's gradient that the rows balance, in the model's units
    reach: Tensor  # (members, n): each variable's magnitude, or zero if it is fixed
    least_slope: Tensor  # of the Lagrangian over a step of `reach`, that contradicts the KKT conditions
    noise: Tensor  # in the Lagrangian


class _Descent(NamedTuple):
    """The test of one direction, at shorter and shorter lengths."""

    falls: Tensor  # at each so far
    share: Tensor  # of the longest, for the next
    first: Tensor  # the slope at the longest
    spent: Tensor


@fused
def build_site(
    model: Model, values: Values, multipliers: Multipliers, unit: Tensor, tolerance: float
) -> Site:
    """Describe the points to be probed, with the least slope and the noise that count there.

    `unit` is the size of the loss that the `tolerance` of stationarity was applied to.
    """
    box, gradient = model.box, model.gradient.abs()
    reach = box.magnitude.masked_fill(box.lower == box.upper, 0.0)
    free, whole = multipliers.bounds == 0, model.lagrangian_gradient(multipliers.rows)
    terms = (tolerance * gradient + AGREEMENT * box.to_user(whole).abs()) * free
    least_slope = dot(terms, reach) + tolerance * unit
    forces = (multipliers.rows * model.row_scale).abs().sum(1) * box.extent
    noise = NOISE_ROUNDINGS * model.epsilon * (values.loss.abs() + dot(gradient, reach) + forces)
    return Site(
        model.members,
        model.x,
        values,
        multipliers,
        whole,
        model.gradient - box.to_user(whole),
        box.to_user(reach),
        least_slope,
        noise,
    )


def measure_change(problem: Problem, site: Site, x: Tensor) -> tuple[Tensor, Values]:
    """Measure the change in the Lagrangian of the rows from the site to `x`, and the values there."""
    values = try_values(problem, x, site.members)
    return subtract_lagrangians(values, site.values, site.multipliers.rows), values


@fused
def subtract_lagrangians(new: Values, old: Values, weights: Tensor) -> Tensor:
    rows = torch.where(weights > 0, old.high - new.high, old.low - new.low)
    return new.loss - old.loss + dot(weights, rows.where(weights != 0, 0.0))


def screen(problem: Problem, site: Site, model: Model) -> Tensor:
    """Tell whether one difference disagrees with the Lagrangian's gradient, and its Hessian if exact."""
    length = model.epsilon**SCREENING_POWER
    hessian = None if surely_holds(model.quasi_newton) else model.hessian
    x = problem.bounds.perturb(site.x, site.members, length * _choose_direction(site.x) * site.reach)
    change = measure_change(problem, site, x)[0]
    return _disagrees(site, (hessian, ~model.quasi_newton), model.box, x, change, length)


@fused
def _disagrees(
    site: Site, curvature: tuple[Hessian | None, Tensor], box: Box, x: Tensor, change: Tensor, length: float
) -> Tensor:
    step, slope, (hessian, is_exact) = x - site.x, site.gradient, curvature
    if hessian is not None:
        half = box.to_model(step) * is_exact.unsqueeze(1) / 2
        slope = slope + box.to_model(times(hessian, half)).nan_to_num_(0, 0, 0)
    return (change - dot(slope, step)).abs() > length * site.least_slope + site.noise


def find_descent(problem: Problem, site: Site, epsilon: float) -> tuple[Tensor, Tensor]:
    """Find a direction in which the Lagrangian falls by more than its gradient says, or zero.

    Also returns the evaluations spent.
    """
    direction, free = _choose_direction(site.x), site.multipliers.bounds == 0
    found, spent = torch.zeros_like(site.x), torch.zeros_like(site.members)
    for candidate in (direction * free, -direction * free, direction * ~free):
        one = torch.ones_like(site.noise)
        descent = _Descent(candidate.any(1) & ~found.any(1), one, one, spent)
        descent = repeat(len(SHARES), _probe_slope, descent, (problem, site, candidate, epsilon))
        found, spent = choose(descent.falls, candidate, found), descent.spent
    return found, spent


def _probe_slope(
    descent: _Descent, problem: Problem, site: Site, candidate: Tensor, epsilon: float
) -> _Descent:
    length = descent.share * epsilon**CONFIRMING_POWER
    x = problem.bounds.perturb(site.x, site.members, length.unsqueeze(1) * candidate * site.reach)
    slope = (measure_change(problem, site, x)[0] - dot(site.gradient, x - site.x).clamp_max(0.0)) / length
    first = slope.where(descent.share == 1, descent.first)
    falls = (slope < -site.least_slope - site.noise / length) & _agree(slope, first)
    return _Descent(falls, SHARES[1] * descent.share, first, descent.spent + 1)


def find_changing(problem: Problem, site: Site, row_sizes: Tensor, epsilon: float) -> Tensor:
    """Find which of the loss and the rows have another value at the same point now, as (members, 1 + m)."""
    problem.evaluator.forget()
    changes = subtract_values(try_values(problem, site.x, site.members), site.values).abs()
    return changes > REPEAT_NOISE * torch.column_stack([site.noise, NOISE_ROUNDINGS * epsilon * row_sizes])


def diagnose(problem: Problem, model: Model, site: Site) -> tuple[Tensor, Tensor]:
    """Give a Cause for each member, and the place of its culprit among the loss and the rows.

    It takes 1 + 2·len(SHARES) evaluations.
    """
    row_sizes = model.row_scale * model.box.extent.unsqueeze(1)
    changing = find_changing(problem, site, row_sizes, model.epsilon)
    (lower, upper), errors = problem.bounds.select(site.members), []
    shift = model.epsilon**CONFIRMING_POWER * _choose_direction(site.x) * site.reach
    shift = shift * ((site.x - shift.abs() >= lower) & (site.x + shift.abs() <= upper))

    for share in (*SHARES, *(-share for share in SHARES)):
        x = problem.bounds.project(site.x + share * shift, site.members)
        change = subtract_values(try_values(problem, x, site.members), site.values)
        step = model.box.to_model(x - site.x)
        predicted = torch.column_stack(
            [dot(model.loss_gradient, step), model.jacobian.times(step) * model.row_scale]
        )
        errors.append((change - predicted) / share)
    # A wrong derivative errs alike on both sides, and a kink does not.
    noise = torch.column_stack([site.noise, NOISE_ROUNDINGS * model.epsilon * row_sizes])
    wrong = _is_steady(errors, noise)
    # On one side of a kink the slope errs by as much at any length, which neither curvature nor noise does.
    ahead, behind = errors[: len(SHARES)], errors[len(SHARES) :]
    kinked = _is_steady(ahead, noise) | _is_steady(behind, noise)
    cause, culprits = torch.zeros_like(site.members), torch.zeros_like(wrong)
    for found, name in (
        (kinked, Cause.KINK),
        (wrong, Cause.WRONG_DERIVATIVE),
        (changing, Cause.CHANGING_FUNCTION),
    ):
        cause, culprits = cause.masked_fill(found.any(1), name), found.where(found.any(1, True), culprits)
    return cause, culprits.long().argmax(1)


def _is_steady(errors: list[Tensor], least: Tensor) -> Tensor:
    """Tell whether the errors exceed the `least`, and all agree with the first."""
    agree = _agree(torch.stack(errors, 1), errors[0].unsqueeze(1)).all(1)
    return agree & (errors[0].abs() > least)


def _choose_direction(x: Tensor) -> Tensor:
    """Choose the direction of a probe.

    Errors in many entries of a gradient would cancel along a random direction, so it leans along x.
    """
    direction = perturbation_direction(x) / 3
    return (2 * direction.abs()).copysign(x) + direction


def subtract_values(new: Values, old: Values) -> Tensor:
    """Give the changes of the loss and of the rows."""
    rows = torch.where(old.low > -math.inf, old.low - new.low, old.high - new.high)
    return torch.column_stack([new.loss - old.loss, rows]).nan_to_num_(0.0, 0.0, 0.0)


def _agree(slope: Tensor, first: Tensor) -> Tensor:
    return (slope - first).abs() <= AGREEMENT * first.abs()
