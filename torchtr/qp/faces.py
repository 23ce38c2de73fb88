"""One primal-dual active-set pass: minimise on a face, then let the signs name the next face."""

from typing import NamedTuple

import torch
from torch import Tensor

from ..batch import largest
from ..linalg.dense import BLOCK_COLUMNS
from .check import Terms, compute_terms, is_optimal, lagrangian_gradient, proves_infeasible, row_tolerance
from .newton import ROW_NOISE, Newton, least_regularisation
from .program import FAILED, INFEASIBLE, SOLVED, Program, Solution

REFINEMENTS = 5  # Each gains several digits, or none.
# A correction that leaves less than this share of an entry was aiming at zero.
CANCELLED = 0.25


class Face(NamedTuple):
    """The limits taken as met (+1 upper, −1 lower, 0 neither), and a point to start from.

    Where the face leaves the step or the multipliers open, they stay near this point.
    """

    row_sides: Tensor  # (batch, m)
    bound_sides: Tensor  # (batch, n)
    step: Tensor
    multipliers: Tensor


def active_limits(program: Program, sides: Tensor) -> Tensor:
    """Give the limit that each active row meets, and zero for the others."""
    return torch.where(sides > 0, program.row_upper, torch.where(sides < 0, program.row_lower, 0.0))


def next_row_sides(program: Program, sides: Tensor, terms: Terms) -> Tensor:
    """Add the rows that are violated, and drop those whose multiplier has the wrong sign."""
    low, high = program.row_lower, program.row_upper
    above = terms.values > high + row_tolerance(program, terms, high, 10 * ROW_NOISE)
    below = terms.values < low - row_tolerance(program, terms, low, 10 * ROW_NOISE)
    stays = (sides * terms.multipliers >= 0) | (low == high)
    return torch.where(sides == 0, above.to(sides.dtype) - below.to(sides.dtype), sides * stays)


def try_face(program: Program, face: Face, newton: type[Newton], guessed: bool) -> tuple[Solution, Face]:
    """Give the checked answer on `face`, and the face to try next where that is FAILED.

    A `guessed` face has zero multipliers, and the back end may choose other rows for it.
    """
    equal, fixed = program.row_lower == program.row_upper, program.lower == program.upper
    sides = torch.where(equal, 1.0, face.row_sides)
    sides = torch.where(active_limits(program, sides).isfinite(), sides, 0.0)
    least = torch.where(face.bound_sides > 0, program.upper, program.lower)
    most = torch.where(face.bound_sides < 0, program.lower, program.upper)
    pinned = least == most

    step, multipliers = face.step.clamp(least, most), face.multipliers * sides.abs()
    if guessed and step.shape[-1] > BLOCK_COLUMNS and not largest(step).any():
        # Wide matrices are slow to read, and at the origin every product is zero.
        terms = Terms(step, multipliers, step, step, multipliers, multipliers)
    else:
        terms = compute_terms(program, step, multipliers)
    system = newton(program, torch.zeros_like(least).masked_fill_(pinned, torch.inf))
    if guessed:
        sides = system.choose_rows(terms, sides)
    terms = _minimise(program, system, terms, sides, pinned)

    balance = lagrangian_gradient(program, terms).neg_()
    holds = (face.bound_sides * balance > 0) | fixed
    bound_multipliers = torch.where(holds, balance, 0.0)
    step = terms.step.clamp(program.lower, program.upper)
    multipliers = torch.where((sides * terms.multipliers > 0) | equal, terms.multipliers, 0.0)
    overshoot = terms.step - step
    bound_sides = torch.where(holds, face.bound_sides, overshoot.sign())
    # The multipliers of a contradictory face are huge, and dependent rows would keep them so.
    following = Face(next_row_sides(program, sides, terms), bound_sides, step, face.multipliers)

    trimmed = (largest(overshoot) > 0) | (multipliers != terms.multipliers).any(-1)
    answer = compute_terms(program, step, multipliers) if trimmed.any() else terms
    solved = is_optimal(program, answer, bound_multipliers)
    outcome = torch.where(solved, SOLVED, FAILED)
    if not solved.all():
        outcome = outcome.masked_fill(~solved & proves_infeasible(program, terms.multipliers), INFEASIBLE)
    return Solution(step, multipliers, bound_multipliers, outcome), following


def _minimise(program: Program, system: Newton, terms: Terms, sides: Tensor, pinned: Tensor) -> Terms:
    """Solve the face's equations, and refine each member while that pays."""
    active, limit = sides != 0, active_limits(program, sides)
    system.factor(torch.where(active, least_regularisation(program, terms, limit), torch.inf))
    force = lagrangian_gradient(program, terms).neg_()
    move, change = system.solve(force, torch.where(active, limit - terms.values, 0.0))
    terms = compute_terms(program, terms.step + move, terms.multipliers + change)

    gradient_size = largest(program.gradient)
    last_errors = gradient_size.new_full((2, len(sides)), torch.inf)
    for _ in range(REFINEMENTS):
        # Correcting noise would make new noise, which swamps the rows whose terms are tiny.
        force = lagrangian_gradient(program, terms).neg_().masked_fill_(pinned, 0.0)
        force *= (largest(force) > ROW_NOISE * (gradient_size + largest(terms.curvature)))[:, None]
        gap = torch.where(active, limit - terms.values, 0.0)
        gap *= gap.abs() > row_tolerance(program, terms, limit, 10 * ROW_NOISE) / 2
        errors = torch.stack([largest(force), largest(gap)])
        falling = (errors > 0) & (errors < last_errors / 2)
        if not falling.any():
            break
        last_errors = torch.where(errors > 0, errors, torch.inf)
        move, change = system.solve(force * falling[0, :, None], gap * falling.any(0)[:, None])
        # A row such as d₁ = 0 is met, beside its terms, by nothing but zero.
        step = terms.step + move
        step.masked_fill_(step.abs() < CANCELLED * move.abs(), 0.0)
        terms = compute_terms(program, step, terms.multipliers + change)
    return terms
