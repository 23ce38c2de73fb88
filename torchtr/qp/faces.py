"""One primal-dual active-set pass: minimise on a face, then let the signs name the next face."""

from __future__ import annotations

from typing import NamedTuple

import torch
from torch import Tensor

from ..batch import largest
from .check import Terms, is_optimal, proves_infeasible, row_allowance, terms_at
from .newton import NOISE, Newton, least_softness
from .program import FAILED, INFEASIBLE, SOLVED, Program, Solution

_REFINEMENTS = 6
# A correction that leaves less than this share of an entry was aiming at zero.
_CANCELLED = 1e-7


class Face(NamedTuple):
    """The limits taken as met (+1 upper, −1 lower, 0 neither), and a point to start from.

    Where the face leaves the step or the multipliers open, they stay near this point.
    """

    row_sides: Tensor  # (batch, m)
    bound_sides: Tensor  # (batch, n)
    step: Tensor
    multipliers: Tensor


def active_limits(program: Program, sides: Tensor) -> Tensor:
    """The limit that each active row meets, and zero for the others."""
    return torch.where(sides > 0, program.row_upper, torch.where(sides < 0, program.row_lower, 0.0))


def next_row_sides(program: Program, sides: Tensor, terms: Terms) -> Tensor:
    """Add the rows that are violated, and drop those whose multiplier has the wrong sign."""
    low, high = program.row_lower, program.row_upper
    above = terms.values > high + row_allowance(program, terms, high, 10 * NOISE)
    below = terms.values < low - row_allowance(program, terms, low, 10 * NOISE)
    stays = (sides * terms.multipliers >= 0) | (low == high)
    return torch.where(sides == 0, above.to(sides.dtype) - below.to(sides.dtype), sides * stays)


def try_face(program: Program, face: Face, newton: type[Newton], guessed: bool) -> tuple[Solution, Face]:
    """The checked answer on `face`, and the face to try next where that is FAILED."""
    equal, fixed = program.row_lower == program.row_upper, program.lower == program.upper
    sides = torch.where(equal, 1.0, face.row_sides)
    sides = torch.where(active_limits(program, sides).isfinite(), sides, 0.0)
    least = torch.where(face.bound_sides > 0, program.upper, program.lower)
    most = torch.where(face.bound_sides < 0, program.lower, program.upper)
    pinned = least == most

    terms = terms_at(program, face.step.clamp(least, most), face.multipliers * sides.abs())
    # Without this weight, noise in the gradient would carry a flat direction out of a small box.
    damping = NOISE * largest(program.gradient)[:, None] / (most - least)
    system = newton(program, damping.masked_fill_(pinned, torch.inf))
    if guessed:
        sides = system.choose_rows(terms, sides)
    terms = _minimise(program, system, terms, sides, pinned)

    balance = -(program.gradient + terms.curvature + terms.pull)
    holds = (face.bound_sides * balance > 0) | fixed
    bound_multipliers = torch.where(holds, balance, 0.0)
    step = terms.step.clamp(program.lower, program.upper)
    multipliers = torch.where((sides * terms.multipliers > 0) | equal, terms.multipliers, 0.0)
    overshoot = terms.step - step
    bound_sides = torch.where(holds, face.bound_sides, overshoot.sign())
    # The multipliers of a contradictory face are huge, and dependent rows would keep them so.
    following = Face(next_row_sides(program, sides, terms), bound_sides, step, face.multipliers)

    trimmed = (largest(overshoot) > 0) | (multipliers != terms.multipliers).any(-1)
    answer = terms_at(program, step, multipliers) if trimmed.any() else terms
    solved = is_optimal(program, answer, bound_multipliers)
    outcome = torch.where(solved, SOLVED, FAILED)
    if not solved.all():
        outcome = outcome.masked_fill(~solved & proves_infeasible(program, terms.multipliers), INFEASIBLE)
    return Solution(step, multipliers, bound_multipliers, outcome), following


def _minimise(program: Program, system: Newton, terms: Terms, sides: Tensor, pinned: Tensor) -> Terms:
    """Solve the face's equations, and refine each member until only noise is left."""
    active, limit = sides != 0, active_limits(program, sides)
    system.factor(torch.where(active, least_softness(program, terms, limit), torch.inf))
    stale = terms.multipliers.masked_fill(active, 0.0)
    if stale.any():
        terms = terms_at(program, terms.step, terms.multipliers - stale)
    gradient_size = largest(program.gradient)
    for refinement in range(_REFINEMENTS):
        force = -(program.gradient + terms.curvature + terms.pull).masked_fill_(pinned, 0.0)
        gap = torch.where(active, limit - terms.values, 0.0)
        if refinement:
            unbalanced = largest(force) > NOISE * (gradient_size + largest(terms.curvature))
            missed = gap.abs() > row_allowance(program, terms, limit, 10 * NOISE) / 2
            rough = unbalanced | missed.any(-1)
            if not rough.any():
                break
            # Correcting noise would make new noise, which swamps the rows whose terms are tiny.
            force, gap = force * unbalanced[:, None], gap * missed
        move, change = system.solve(force, gap)
        step = terms.step + move
        if refinement:
            # A row such as d₁ = 0 is met, beside its terms, by nothing but zero.
            step.masked_fill_(step.abs() < _CANCELLED * move.abs(), 0.0)
        terms = terms_at(program, step, terms.multipliers + change)
    return terms
