"""Which of the paper's outcomes a member has reached, or else why it cannot go on."""

from typing import NamedTuple

import torch
from torch import Tensor

from ...batch import TINY, choose, dot, largest
from ...compiler import may_hold, surely_holds
from ...status import Status
from ..notation.model import Model
from ..notation.subproblem import NormalProgress
from .optimality import Tolerances
from .outcome import Outcome, Residuals
from .progress import Counters

ACCEPTABLE_ITERATIONS = 4  # Idle ones. Fewer would end runs that a rejected step or two have held up.
STALL_ITERATIONS = 25  # Idle ones. By then the radius has shrunk by a factor of float64's precision.
# A run that stays this many tolerances from feasible for this many iterations seldom arrives.
HOPELESS_VIOLATION, HOPELESS_ITERATIONS = 1e3, 150
DIVERGENCE = 1e18  # An x this large counts as infinite. Its square is still a float32.
# Multipliers over the gradient. Beyond the first they cancel it only within their own rounding. Beyond the
# second they explain a feasible stall, and beyond the third they are suspect.
UNBOUNDED_MULTIPLIERS, LARGE_MULTIPLIERS, SUSPECT_MULTIPLIERS = 1e12, 1e5, 1e4
# The violation is stationary where its relative slope is below this, or this many rounding errors.
FLAT_SLOPE, FLAT_ROUNDINGS = 1e-6, 1e3


class Limits(NamedTuple):
    """The reasons to stop that say nothing about optimality."""

    spent: Tensor  # The iterations have run out.
    stalled: Tensor
    settled: Tensor  # One of those holds or progress has paused, so the acceptable tolerance counts.
    diverged: Tensor


def find_limits(
    residuals: Residuals,
    model: Model,
    radius: Tensor,
    idle: Tensor,
    spent: Tensor,
    hopeless: Tensor | bool,
    origin: Tensor,
) -> Limits:
    collapsed = (radius < TINY) | hopeless
    settled = collapsed | spent | (idle >= ACCEPTABLE_ITERATIONS)
    # The rows alone may send x far out, so the loss must be falling that way too.
    is_far = largest(model.x) > DIVERGENCE * largest(origin).clamp_min(1.0)
    if may_hold(is_far):
        is_far &= dot(model.loss_gradient, model.box.to_model(model.x - origin)) < 0
    diverged = is_far | (residuals.point.loss < -(DIVERGENCE**2))
    return Limits(spent, collapsed | (idle >= STALL_ITERATIONS), settled, diverged)


def find_hopeless(counters: Counters, outcome: Outcome, tolerances: Tolerances) -> Tensor | bool:
    """Find the members that have long failed to come near any feasible point."""
    if not may_hold(counters.iterations >= HOPELESS_ITERATIONS):
        return False
    far = outcome.best.violation > HOPELESS_VIOLATION * tolerances.feasibility
    return far & (counters.age >= HOPELESS_ITERATIONS)


def are_multipliers_suspect(residuals: Residuals) -> Tensor:
    """Mark the members whose multipliers are large.

    A loose tolerance is met on the way to a Fritz John point, before they look unbounded.
    """
    return largest(residuals.scaled_multipliers) > SUSPECT_MULTIPLIERS * residuals.steepest


def allow_for_rounding(residuals: Residuals, steepest: Tensor, epsilon: float, last: Tensor) -> Residuals:
    """Give the residuals to judge the multipliers by, where the gradient is lost beside the `steepest` one.

    Multipliers of the size of its rounding are not large. On the way to a Fritz John point the gradient may
    vanish too, and the multipliers with it. So those of the `last` step count, if they dwarf every gradient.
    """
    rounding = epsilon * steepest
    were_huge = (residuals.steepest < rounding) & (largest(last) > UNBOUNDED_MULTIPLIERS * steepest)
    multipliers = choose(were_huge, last, residuals.scaled_multipliers)
    return residuals._replace(steepest=residuals.steepest.maximum(rounding), scaled_multipliers=multipliers)


def is_violation_stationary(model: Model, normal: NormalProgress, penalty: Tensor) -> Tensor:
    """Mark the members whose normal step finds no way down (Lemma 3.4)."""
    if surely_holds(normal.consistent):
        return ~normal.consistent
    flat = max(FLAT_SLOPE, FLAT_ROUNDINGS * model.epsilon)
    level = normal.slope <= flat * model.violation.clamp_max(1.0)
    return ~normal.consistent & level & (normal.reduction <= flat * penalty * model.violation)


class Findings(NamedTuple):
    """What holds at a point."""

    kkt: Tensor
    resolved: Tensor  # whether it is accurate enough for its small rows and variables too
    feasible: Tensor
    stationary_violation: Tensor
    suspect_multipliers: Tensor | bool


def decide_status(
    findings: Findings, limits: Limits, residuals: Residuals, model: Model, tolerance: float
) -> Tensor:
    """Give each member its status. A later line overrules an earlier. `tolerance` is that of feasibility."""
    kkt, resolved, feasible, stationary_violation, suspect = findings
    unbounded = largest(residuals.scaled_multipliers) > UNBOUNDED_MULTIPLIERS * residuals.steepest
    unbounded |= kkt & suspect
    status = torch.zeros_like(model.members)
    for mask, outcome in (
        (limits.spent, Status.MAX_ITER),
        (limits.stalled, Status.STALLED),
        (limits.diverged & (model.violation <= tolerance * model.box.extent), Status.UNBOUNDED),
        ((limits.settled | kkt) & feasible & unbounded, Status.FRITZ_JOHN),  # Lemma 3.5
        (~feasible & stationary_violation, Status.INFEASIBLE),  # Lemma 3.4
        (kkt & resolved & ~unbounded & ~model.restoring, Status.OPTIMAL),  # Theorem 3.6
        (~model.finite, Status.NON_FINITE),
    ):
        status.masked_fill_(mask, outcome)
    return status


def explain_failures(
    outcome: Outcome,
    model: Model,
    force: Tensor,
    relative_penalty: Tensor,
    met_non_finite: Tensor,
    was_feasible: Tensor,
    tolerances: Tolerances,
) -> Outcome:
    """Name each final failure as exactly as can be, and report the point that shows it.

    `force` is what the multipliers must balance, and `relative_penalty` is μ over the largest force so far.
    """
    status, point, best, _ = outcome
    stalled = status == Status.STALLED
    # Close to a Fritz John point the multipliers swing with the rounding, so the best point counts too.
    large, was_large = (
        (largest(seen.multipliers.rows * model.row_scale) > LARGE_MULTIPLIERS * force)
        & (seen.violation <= tolerances.feasibility)
        for seen in (point, best)
    )
    if model.norm != "squared":
        # Just outside the rows both may be zero, but an exact penalty function's μ has followed earlier ones.
        is_at_limit = (point.violation > 0) & (point.violation <= tolerances.feasibility)
        large |= is_at_limit & (relative_penalty > LARGE_MULTIPLIERS)
    status = status.masked_fill(stalled & (large | was_large), Status.FRITZ_JOHN)
    status = status.masked_fill(stalled & met_non_finite, Status.NON_FINITE)
    # A run that has seen a feasible point cannot call the problem infeasible.
    status = status.masked_fill((status == Status.INFEASIBLE) & was_feasible, Status.STALLED)
    here = (status == Status.UNBOUNDED) | (status == Status.FRITZ_JOHN)
    # Functions that have turned NaN all around are no reason to move the point.
    here |= (status == Status.NON_FINITE) & (best.violation.isinf() | ~model.finite)
    return outcome.with_status(status).report_latest(here)
