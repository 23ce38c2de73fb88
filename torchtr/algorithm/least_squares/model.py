"""Step 4 for a sum of squares: B is 2AᵀA, and the exact Hessian only where that has predicted better."""

import math

import torch
from torch import Tensor

from ...batch import apply, choose, combine, dot, largest
from ...compiler import fused, may_hold, needs_torch, when
from ...linalg import Dense
from ...problem.base import Problem
from ...problem.domain import try_derivatives, try_misfit
from ...problem.squares.residuals import Misfit
from ..linearisation import assemble_model, build_model, find_derivatives
from ..notation.model import Fit, Model
from ..paper.penalty import ROUNDING_ERRORS
from ..safeguards.backtracking import Evaluation
from ..state import State
from ..termination.status import ACCEPTABLE_ITERATIONS
from ..variants import Settings
from .plateaus import SINGULAR

# While a step removes this share of the loss, the residuals may yet vanish (Fletcher and Xu, 1987).
QUICK_DECREASE = 0.2
# Otherwise the exact Hessian is taken if its error over the last step was at most this share of the other's
# (after Dennis, Gay and Welsch, 1981). In a curved valley both are far off, and 2AᵀA is then the safer.
NEWTON_ERROR = 0.5
CRAWL = 1e-3  # of the loss: the most that a step gains if B's rounding holds it back
MIN_SHAPE = 1e-12  # of the largest variable, so that no side of the region closes
MAX_SHARE = 0.7  # of the variables' sizes: the largest radius, so that none leaps over a pole at zero


def build_gauss_newton_model(problem: Problem, state: State, settings: Settings) -> tuple[State, Model]:
    """Take the derivatives at x and the residuals' Jacobian, and bring the scales and B up to date."""
    x, members = state.iterate.x, state.members
    if (fit := _linearise(problem, x, members)) is None:
        return build_model(problem, state, settings)
    is_slow, weights = _weigh_hessian(state, fit.squares)
    # With no weight at all there is no Hessian to take, which spares autograd its dearest passes.
    is_needed = may_hold(weights)
    moved, found = find_derivatives(problem, state, weights if is_needed else None)
    if found.x is not x and not found.x.equal(x):
        fit = _linearise(problem, found.x, members)
    if fit is None or (is_needed and found.derivatives.hessian is None):
        return build_model(problem, state, settings)
    hessian, is_exact, reach = _choose_hessian(problem, moved, found, fit.normal, (is_slow, weights))
    derivatives = found.derivatives._replace(hessian=Dense(hessian), is_finite=False)
    state, model = assemble_model(problem, moved, found._replace(derivatives=derivatives), settings)
    if not problem.functions.squares.is_affine:  # A linear model has no pole and no plateau to keep from.
        state, model = _shape_region(state, model, fit.squares, fit.normal, reach, is_exact)
    return state, model._replace(fit=fit)


def _linearise(problem: Problem, x: Tensor, members: Tensor) -> Fit | None:
    if (misfit := try_misfit(problem, x, members, True)) is None:
        return None
    fit = _summarise(misfit, x)
    if needs_torch(~fit.squared_terms.isfinite()):
        fit = _summarise(Misfit(*(part.nan_to_num(0.0, 0.0, 0.0) for part in misfit)), x)
    return fit


@fused
def _summarise(misfit: Misfit, x: Tensor) -> Fit:
    (residuals, jacobian), terms = misfit, misfit.measure_terms(x)
    normal = 2 * (jacobian.mT @ jacobian)
    return Fit(
        misfit,
        dot(residuals, residuals),
        normal,
        dot(residuals.abs(), terms),
        dot(terms, terms),
        2 * combine(terms, jacobian.abs()),
    )


@fused
def _weigh_hessian(state: State, squares: Tensor) -> tuple[Tensor, Tensor]:
    """Mark the members whose loss has fallen slowly, and give the weights that take it in only for them."""
    decrease = state.history.latest_loss - state.iterate.values.loss
    is_slow = (decrease < QUICK_DECREASE * (squares + decrease)) & ~state.recovery.restoring
    return is_slow, torch.cat([is_slow.unsqueeze(1), state.multipliers.rows], 1)


def _choose_hessian(
    problem: Problem, state: State, found: Evaluation, normal: Tensor, taken: tuple[Tensor, Tensor]
) -> tuple[Tensor, Tensor, Tensor]:
    """Give B with the rows' curvature, the members for which it is exact, and how far the model is linear."""
    is_slow, weights = taken
    if may_hold(state.recovery.restoring):
        normal = normal * ~state.recovery.restoring.view(-1, 1, 1)
    if found.derivatives.hessian is None:
        return normal, is_slow, torch.zeros_like(found.x)
    hessian = found.derivatives.hessian.to_dense()
    rows = hessian.masked_fill(is_slow.view(-1, 1, 1), 0.0)
    is_mixed, arguments = is_slow & weights[:, 1:].any(1), (problem, found.x, state.members, weights, rows)
    rows = when(is_mixed, _take_rows_apart, arguments, rows, is_rare=True)
    return _compare_models(state, found, (hessian, normal, rows), is_slow)


def _take_rows_apart(problem: Problem, x: Tensor, members: Tensor, weights: Tensor, none: Tensor) -> Tensor:
    """Take the Hessian of the rows alone."""
    hessian = try_derivatives(problem, x, members, torch.nn.functional.pad(weights[:, 1:], (1, 0)))[1].hessian
    return none if hessian is None else hessian.to_dense()


@fused
def _compare_models(
    state: State, found: Evaluation, matrices: tuple[Tensor, Tensor, Tensor], is_slow: Tensor
) -> tuple[Tensor, Tensor, Tensor]:
    """Choose the Hessian whose model here better predicts the loss at the last point.

    The exact one also shows how far each variable can go before its own curvature changes its slope.
    """
    (hessian, normal, rows), step, loss = matrices, state.iterate.last_step, found.values.loss
    bend = state.history.latest_loss - loss + dot(found.derivatives.gradient, step)
    exact, approximate = (
        (bend - dot(step, apply(part, step)) / 2).abs() for part in (hessian - rows, normal)
    )
    noise = ROUNDING_ERRORS * torch.finfo(torch.float64).eps * loss.abs()
    # A model with a parameter too many leaves 2AᵀA singular, and the gradient's rounding then sends each step
    # far along the valley. That shows as a pause in the progress.
    has_paused = state.progress.idle >= ACCEPTABLE_ITERATIONS
    is_exact = is_slow & ((exact <= NEWTON_ERROR * approximate + noise) | has_paused)
    own = (hessian - rows - normal).diagonal(dim1=1, dim2=2).abs()
    reach = (found.derivatives.gradient.abs() / own).nan_to_num(0.0, math.inf)
    reach = reach.where((is_slow & (state.recovery.restarts == 0)).unsqueeze(1), 0.0)
    return choose(is_exact, hessian, normal + rows), is_exact, reach


@fused
def _shape_region(
    state: State, model: Model, squares: Tensor, normal: Tensor, reach: Tensor, is_exact: Tensor
) -> tuple[State, Model]:
    """Let each variable move by a share of its own size, and note a run that only crawls.

    Moré's scaling by the columns alone (1978) would let a variable with little effect leap to where it has
    none. Here they only say how far a variable that is near zero may go.
    """
    box, iterate = model.box, state.iterate
    diagonal = normal.diagonal(dim1=1, dim2=2)
    span = box.to_model((2 * squares.unsqueeze(1) / diagonal).sqrt()).nan_to_num(math.inf, math.inf)
    start = box.to_model(state.recovery.origin).abs()
    reach = box.to_model(reach).maximum(start.where(start > 0, box.magnitude))
    lengths = box.to_model(model.x).abs().maximum(span.minimum(reach))
    shape = (lengths / box.extent.unsqueeze(1)).clamp(MIN_SHAPE, 1.0)
    shape = shape.where((diagonal > 0) & ~model.restoring.unsqueeze(1), box.shape)
    # The radius is measured by the largest variable, and must stay the same share of it.
    growth = box.extent / largest(box.to_model(iterate.previous_x)).clamp_min(1.0)
    is_kept = iterate.is_new & (state.history.latest_loss == state.history.latest_loss)
    radius = state.region.radius * growth.where(is_kept, 1.0)
    most = MAX_SHARE * box.extent
    region = state.region.reset(radius == radius, radius.minimum(most))
    # Steps that only B's rounding holds back would gain a little for ever. They count as no progress.
    step = iterate.last_step
    crawls = iterate.is_new & (dot(step, apply(normal, step)) < SINGULAR**2 * dot(step.square(), diagonal))
    crawls &= state.history.latest_loss - iterate.values.loss < CRAWL * squares
    progress = state.progress.discount(crawls, iterate.values.loss)
    return state._replace(region=region, progress=progress), model._replace(
        box=box._replace(shape=shape), quasi_newton=model.quasi_newton | ~is_exact
    )
