"""A dual active-set method for a whole batch, in few tensor operations for each pass.

Bounds and rows are treated alike, as the limits lower ≤ Gd ≤ upper with multipliers y. Given qpth's
R = GB⁻¹Gᵀ, their values are Gd = v − Ry, where v are those of the step with no limits. So a pass needs no
more than one factorisation of a part of R. The dual objective falls at each pass, which rules out cycles.
"""

from typing import NamedTuple

import torch
from torch import Tensor

from ..batch import UNDERFLOW, apply, choose, combine, indices, put, take
from ..batch.clock import check_clock
from ..linalg import times
from .check import proves_infeasible, verify
from .definite import is_definite
from .newton import ROW_NOISE, make_identity, safe_lu
from .program import FAILED, INFEASIBLE, Guess, Program, Solution
from .qpth_routines import pre_factor, solve_kkt

# The passes between two tests of which members are settled. Each test makes a device wait.
EXCHANGES_BY_ROUND = (1, 1, 2, 2, 2, 2, 3, 3, 4, 4, 6, 10)
# Many limits join in one pass, but only from this share of the worst violation: the others tend to leave.
JOINING = 0.2


class Dual(NamedTuple):
    """The dual of a program, with each limit scaled so that R has a unit diagonal."""

    matrix: Tensor  # R: (batch, n + m, n + m)
    unlimited: Tensor  # v
    lower: Tensor
    upper: Tensor
    tolerance: Tensor  # A smaller violation is rounding.
    turns: Tensor  # −1 for an inequality, whose multiplier may not change its sign, and else 0


class DualPoint(NamedTuple):
    multipliers: Tensor  # y, with the signs of their sides
    sides: Tensor  # +1 for a limit that is active at its upper end, −1 at its lower end, and else 0
    limits: Tensor  # that end, for the active ones
    values: Tensor  # v − Ry

    @property
    def face(self) -> tuple[Tensor, ...]:
        return self.multipliers, self.sides, self.limits


def solve(program: Program, guess: Guess, spare: int) -> Solution:
    """Solve the members that come easily, and stop once only `spare` are left. The others are FAILED."""
    given = program.hessian.to_dense()
    identity = make_identity(given)
    # qpth raises for the whole batch if one B is singular. Such a member fails its check instead.
    hessian = choose(is_definite(given), given, identity)
    normals = torch.cat([identity, program.rows], 1)
    *factors, _, matrix = pre_factor(hessian, normals)
    # A zero row keeps its zeros, and any violation makes its multiplier huge.
    scales = matrix.diagonal(dim1=1, dim2=2).rsqrt().nan_to_num_(1.0, 1.0)
    matrix *= scales.unsqueeze(1) * scales.unsqueeze(2)
    matrix.diagonal(dim1=1, dim2=2).add_(ROW_NOISE)  # The shift lets active limits depend on each other.
    normals *= scales.unsqueeze(2)
    unlimited = apply(normals, torch.linalg.lu_solve(*factors, -program.gradient.unsqueeze(2)).squeeze(2))
    lower = torch.cat([program.lower, program.row_lower], 1).mul_(scales)
    upper = torch.cat([program.upper, program.row_upper], 1).mul_(scales)
    tolerance = scales * program.rounding.unsqueeze(1)
    equal = lower == upper
    dual = Dual(matrix, unlimited, lower, upper, tolerance.add_(UNDERFLOW), equal.double().sub_(1))

    sides = torch.cat([guess.bound_multipliers, guess.multipliers], 1).sign_().masked_fill_(equal, 1.0)
    limits = upper.where(sides > 0, lower)
    absent = limits.abs() == torch.inf
    start = DualPoint(
        torch.zeros_like(sides), sides.masked_fill_(absent, 0), limits.masked_fill_(absent, 0), unlimited
    )
    return _finish(program, dual, _search(dual, start, spare), (factors, normals, scales))


def _search(dual: Dual, iterate: DualPoint, spare: int) -> tuple[Tensor, ...]:
    """Find the multipliers, sides and limits at which each member has settled, or stands."""
    found, members, identity = iterate.face, None, make_identity(dual.matrix)[:1]
    for passes in EXCHANGES_BY_ROUND:
        for _ in range(passes):
            check_clock()
            sides, iterate = iterate.sides, _advance(dual, iterate, identity)
        unsettled = (iterate.sides != sides).any(1)
        left = indices(unsettled)
        is_over = len(left) <= spare or passes == EXCHANGES_BY_ROUND[-1]
        # A smaller batch saves arithmetic, but taking it costs operations.
        if not is_over and 2 * len(left) >= len(unsettled):
            continue
        found = iterate.face if members is None else put(found, members, iterate.face)
        if is_over:
            break
        (dual, iterate), members = take((dual, iterate), left), left if members is None else members[left]
    return found


def _advance(dual: Dual, iterate: DualPoint, identity: Tensor) -> DualPoint:
    """Make one pass."""
    (y, sides, limits, values), active = iterate, iterate.sides.abs()
    gap = (values - limits).mul_(active)
    (move,) = safe_lu(_solve_linear, identity.lerp(dual.matrix, active.unsqueeze(2)), gap)
    # The move stops where the first multiplier would change its sign, and that limit leaves.
    sizes, growth = y * sides, move.mul_(sides)
    room = (sizes / (growth * dual.turns).clamp_min_(0)).nan_to_num_(2.0, 2.0, 2.0)
    length = room.amin(1, keepdim=True).clamp_max_(1.0)
    sides = sides.masked_fill(room <= length, 0.0)
    y = sizes.addcmul_(length, growth).mul_(sides)

    # After a whole move, which reaches the least point of the face, violated limits join it.
    values = torch.baddbmm(dual.unlimited.unsqueeze(1), y.unsqueeze(1), dual.matrix, alpha=-1).squeeze(1)
    nearest = values.clamp(dual.lower, dual.upper)
    excess = (values - nearest).masked_fill_(length - active < 1, 0.0)
    violation = excess.abs()
    joins = violation >= dual.tolerance.add(violation.amax(1, keepdim=True), alpha=JOINING)
    return DualPoint(y, excess.sign_().where(joins, sides), nearest.where(joins, limits), values)


def _finish(
    program: Program, dual: Dual, found: tuple[Tensor, ...], parts: tuple[list[Tensor], Tensor, Tensor]
) -> Solution:
    """Give the step on the face that was found, and the verdict on it."""
    (ray, sides, limits), (factors, normals, scales), n = found, parts, program.rows.shape[2]
    active = sides.abs()
    block = make_identity(dual.matrix).lerp(dual.matrix, active.unsqueeze(2))
    schur, face = safe_lu(_factor, block), normals.mul_(active.unsqueeze(2))
    # R has the condition of B, so the answer is refined on B itself.
    limits = limits * active
    step, y = solve_kkt(factors, face, schur, program.gradient, -limits)
    force = program.gradient + times(program.hessian, step) + combine(y, face)
    move, change = solve_kkt(factors, face, schur, force, apply(face, step) - limits)
    step, y = step + move, y + change

    # Rounding must leave no multiplier on the wrong side of zero, and no variable off its active bound.
    y = (y * scales).mul_(active).masked_fill_((y * sides).mul_(dual.turns) > 0, 0.0)
    at_bound = sides[:, :n]
    step = step.clamp(
        program.upper.where(at_bound > 0, program.lower), program.lower.where(at_bound < 0, program.upper)
    )
    failed = ~verify(program, Solution(step, y[:, n:], y[:, :n], sides))
    outcome = failed * FAILED
    if bool(failed.any()):
        # Where the limits contradict each other, the multipliers have grown along a Farkas ray.
        outcome.masked_fill_(failed & proves_infeasible(program, (ray * scales)[:, n:]), INFEASIBLE)
        for field in (step, y):
            field.masked_fill_(failed.unsqueeze(1), 0.0)
    return Solution(step, y[:, n:], y[:, :n], outcome)


def _factor(matrix: Tensor) -> tuple[Tensor, ...]:
    return torch.linalg.lu_factor_ex(matrix)[:2]


def _solve_linear(matrix: Tensor, vector: Tensor) -> tuple[Tensor]:
    return (torch.linalg.solve_ex(matrix, vector.unsqueeze(2)).result.squeeze(2),)
