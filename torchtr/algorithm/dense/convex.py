"""Subproblems with a positive definite B, which the QP solvers need. The paper lets B be indefinite."""

from torch import Tensor

from ...batch import combine, largest
from ...compiler import fused, surely_holds
from ...linalg import Dense
from ...qp import Guess, Indefinite, Solver
from ...qp.definite import clip_eigenvalues
from ..notation.model import Model
from ..notation.subproblem import Subproblem, choose_least_curvature

NEARLY_LARGEST = 0.99  # of the largest multiplier, which in the L1 norm is that of every violated row


def build_subproblem(
    solver: Solver, model: Model, radius: Tensor, penalty: Tensor, guess: Guess
) -> Subproblem:
    """Build the subproblem for a step that meets the linearised constraints.

    B is first augmented across those that are expected to be active. That leaves the step alone as long as
    they stay so, and Newton's rate survives wherever B is definite along them.
    """
    subproblem = Subproblem(solver, model, radius, penalty, guess, model.hessian, model.finite, None)
    made = solver.convexify(_describe_active(subproblem))
    augmentation = None if surely_holds(made.unchanged) else made.augmentation
    return subproblem._replace(
        hessian=Dense(made.hessian), is_unshifted=made.shift == 0, augmentation=augmentation
    )


def convexify_for_normal_step(subproblem: Subproblem) -> Subproblem:
    """Give the subproblem for a step that cannot meet them.

    Curvature across the rows, or a shift, would hold that step back. But in restoration the run may be
    nearing a least violation, where some rows stay as they are: those can take it.
    """
    if subproblem.augmentation is None:
        return subproblem
    made = subproblem.solver.convexify(describe_least_violation(subproblem))
    return subproblem._replace(hessian=Dense(clip_eigenvalues(made, subproblem.model.box.shape)))


@fused
def _describe_active(subproblem: Subproblem) -> Indefinite:
    model, guess = subproblem.model, subproblem.guess
    active = guess.multipliers.bool() | (model.low == model.high)
    return _describe(subproblem, model.jacobian.to_dense(), active, guess.bound_multipliers.bool())


@fused
def describe_least_violation(subproblem: Subproblem) -> Indefinite:
    """Describe the B to be made convex near a least violation, with the rows that stay as they are.

    In L∞ the active rows stay equally violated. In L1 those with a smaller multiplier stay met.
    """
    model, guess = subproblem.model, subproblem.guess
    no_loss = (largest(model.gradient) == 0).unsqueeze(1)
    sides, rows = guess.multipliers.sign() * no_loss, model.jacobian.to_dense()
    if model.l1:
        weights = (guess.multipliers * model.row_scale).abs()
        sides = sides * (weights < NEARLY_LARGEST * largest(weights).unsqueeze(1))
    else:
        mean = combine(sides, rows) / sides.abs().sum(1, keepdim=True).clamp_min(1)
        rows = rows * sides.unsqueeze(2) - mean.unsqueeze(1)
    return _describe(subproblem, rows, sides.bool(), guess.bound_multipliers.bool() & no_loss)


def _describe(subproblem: Subproblem, rows: Tensor, active_rows: Tensor, active_bounds: Tensor) -> Indefinite:
    model, box = subproblem.model, subproblem.model.box
    active_bounds = active_bounds | (box.lower == box.upper)
    return Indefinite(
        model.hessian.to_dense(),
        choose_least_curvature(subproblem),
        box.shape,
        rows,
        active_rows,
        active_bounds,
    )
