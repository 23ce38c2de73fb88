"""A projected Newton method on the dual, which changes the active set in few tensor operations.

Bounds and rows are treated alike, as the limits lower ≤ Gd ≤ upper with multipliers y. Given qpth's
R = GB⁻¹Gᵀ, their values are Gd = v − Ry, where v are those of the step with no limits. So a pass needs no
more than one factorisation of a part of R. The dual objective falls at each pass, which rules out cycles.
"""

from typing import NamedTuple

import torch
from torch import Tensor

from ..batch import UNDERFLOW, apply, combine, indices, put, take
from .check import proves_infeasible, verify
from .newton import NOISE, safe_lu
from .program import FAILED, INFEASIBLE, SOLVED, Guess, Program, Solution
from .qpth_routines import pre_factor, solve_kkt

MOST_LIMITS = 128  # With more, the factors of R cost more than the operations that they save.
# The passes between two looks at which members are settled. A look makes a device wait.
ROUNDS = (1, 1, 2, 2, 2, 2, 3, 3, 4, 4, 6, 10)
REFINEMENTS = 3


class Dual(NamedTuple):
    """Each limit is scaled so that R has a unit diagonal."""

    matrix: Tensor  # R: (batch, n + m, n + m)
    unlimited: Tensor  # v
    lower: Tensor
    upper: Tensor
    tolerance: Tensor  # A smaller violation is rounding.
    is_inequality: Tensor


class Iterate(NamedTuple):
    multipliers: Tensor  # y, with the signs of their sides
    sides: Tensor  # +1 for a limit that is active at its upper end, −1 at its lower end, and else 0


def solve(program: Program, guess: Guess, spare: int) -> Solution:
    """Solve the members that come easily, and stop once only `spare` are left. The others are FAILED."""
    assert isinstance(program.hessian, Tensor)
    size, _, n = program.rows.shape
    identity = torch.eye(n, dtype=torch.float64, device=program.rows.device).expand(size, n, n)
    # qpth raises for the whole batch if one B is singular. Such a member fails its check instead.
    hessian = program.hessian.where(
        (torch.linalg.cholesky_ex(program.hessian).info == 0).view(-1, 1, 1), identity
    )
    normals = torch.cat([identity, program.rows], 1)
    *factors, _, matrix = pre_factor(hessian, normals)
    # A zero row keeps its zeros, and any violation makes its multiplier huge.
    scales = matrix.diagonal(dim1=1, dim2=2).add(UNDERFLOW).rsqrt_().nan_to_num_(1.0)
    scales = scales.where(normals.any(2), 1.0)
    matrix *= scales.unsqueeze(1) * scales.unsqueeze(2)
    normals *= scales.unsqueeze(2)
    unlimited = apply(normals, torch.linalg.lu_solve(*factors, -program.gradient.unsqueeze(2)).squeeze(2))
    lower = torch.cat([program.lower, program.row_lower], 1).mul_(scales)
    upper = torch.cat([program.upper, program.row_upper], 1).mul_(scales)
    tolerance = (scales * program.rounding.unsqueeze(1)).add_(unlimited.abs(), alpha=NOISE / 100)
    dual = Dual(matrix, unlimited, lower, upper, tolerance, lower != upper)

    sides = torch.cat([guess.bound_multipliers, guess.multipliers], 1).sign_()
    sides = sides.where(_select_limits(dual, sides).abs() < torch.inf, 0.0).where(dual.is_inequality, 1.0)
    found = _search(dual, Iterate(torch.zeros_like(sides), sides), n, spare)
    return _finish(program, dual, found, (factors, normals, scales))


def _search(dual: Dual, iterate: Iterate, n: int, spare: int) -> Iterate:
    found, members = iterate, None
    for passes in ROUNDS:
        for _ in range(passes):
            iterate, unsettled = _advance(dual, iterate, n)
        found = iterate if members is None else put(found, members, iterate)
        if len(left := indices(unsettled)) <= spare:
            break
        # A smaller batch saves arithmetic, but taking it costs operations.
        if 4 * len(left) < 3 * len(unsettled):
            (dual, iterate), members = take((dual, iterate), left), left if members is None else members[left]
    return found


def _advance(dual: Dual, iterate: Iterate, n: int) -> tuple[Iterate, Tensor]:
    """One pass, and the members whose active set it has changed."""
    (y, sides), active = iterate, iterate.sides.bool()
    gap = (_measure_values(dual, y) - _select_limits(dual, sides)).where(active, 0.0)
    (move,) = safe_lu(_solve_linear, _restrict(dual.matrix, active), gap)
    # How much of the move each multiplier can take before it changes its sign.
    room = (y / -move).where(((y + move) * sides < 0) & dual.is_inequality, 2.0)
    # Either stop at the first such change, or go all the way and keep those multipliers at zero.
    first = room.amin(1, keepdim=True)
    short, whole = move * first.clamp_max(1.0), move * room.clamp_max(1.0)
    both = torch.stack([short, whole], 1)
    gains = torch.baddbmm(gap.unsqueeze(1), both, dual.matrix, alpha=-0.5).mul_(both).sum(2, keepdim=True)
    goes_on = gains[:, 1] >= gains[:, 0]
    stays = room > first.masked_fill(goes_on, 1.0).clamp_max_(1.0)
    y = (y + whole.where(goes_on, short)).mul_(stays)

    # At the least point of a face the violated limits join it: all of them, if they leave a free direction.
    values = _measure_values(dual, y)
    excess = values - values.clamp(dual.lower, dual.upper)
    violation = excess.abs()
    joins = (violation > dual.tolerance) & (first > 1) & ~active
    violation *= joins
    is_roomy = (joins | active).sum(1, keepdim=True) < n
    joins &= is_roomy | (violation == violation.amax(1, keepdim=True))
    following = excess.sign_().where(joins, sides * stays)
    return Iterate(y, following), (following != sides).any(1)


def _finish(
    program: Program, dual: Dual, found: Iterate, parts: tuple[list[Tensor], Tensor, Tensor]
) -> Solution:
    """The step on the face that was found, refined on B itself since R has its condition, and the verdict."""
    assert isinstance(program.hessian, Tensor)
    (factors, normals, scales), active, n = parts, found.sides.bool(), program.rows.shape[2]
    schur = safe_lu(lambda matrix: torch.linalg.lu_factor_ex(matrix)[:2], _restrict(dual.matrix, active))
    limits, face = _select_limits(dual, found.sides).where(active, 0.0), normals.mul_(active.unsqueeze(2))
    step, y = solve_kkt(factors, face, schur, program.gradient, -limits)
    for _ in range(REFINEMENTS - 1):
        force = program.gradient + combine(step, program.hessian) + combine(y, face)
        move, change = solve_kkt(factors, face, schur, force, apply(face, step) - limits)
        step, y = step + move, y + change

    at_bound, y = found.sides[:, :n], (y * scales).where((y * found.sides > 0) | ~dual.is_inequality, 0.0)
    step = step.clamp(
        program.lower.where(at_bound <= 0, program.upper), program.upper.where(at_bound >= 0, program.lower)
    )
    solved = verify(program, Solution(step, y[:, n:], y[:, :n], active))
    outcome = torch.where(solved, SOLVED, FAILED)
    if bool(solved.all()):
        return Solution(step, y[:, n:], y[:, :n], outcome)
    outcome.masked_fill_(
        ~solved & proves_infeasible(program, (found.multipliers * scales)[:, n:]), INFEASIBLE
    )
    step, y = step.where(solved.unsqueeze(1), 0.0), y.where(solved.unsqueeze(1), 0.0)
    return Solution(step, y[:, n:], y[:, :n], outcome)


def _measure_values(dual: Dual, y: Tensor) -> Tensor:
    return torch.baddbmm(dual.unlimited.unsqueeze(1), y.unsqueeze(1), dual.matrix, alpha=-1).squeeze(1)


def _select_limits(dual: Dual, sides: Tensor) -> Tensor:
    return dual.upper.where(sides > 0, dual.lower)


def _restrict(matrix: Tensor, active: Tensor) -> Tensor:
    """The block of the active limits, within the identity. The shift lets them depend on each other."""
    block = matrix * (active.unsqueeze(1) & active.unsqueeze(2))
    block.diagonal(dim1=1, dim2=2).fill_(1 + NOISE)
    return block


def _solve_linear(matrix: Tensor, vector: Tensor) -> tuple[Tensor]:
    return (torch.linalg.solve_ex(matrix, vector.unsqueeze(2)).result.squeeze(2),)
