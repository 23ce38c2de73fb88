"""The method of both torch back ends: active-set passes, led by a guess or by an interior-point method.

Every answer comes from a face, so it is exact to rounding. The schedule is the same for all members,
and each leaves the working batch as soon as it is settled, so none depends on its neighbours.
"""

import torch
from torch import Tensor

from ..batch import Batched, choose, indices, put, take
from ..batch.clock import check_clock
from . import interior
from .check import proves_infeasible
from .faces import Face, try_face
from .newton import Newton
from .program import FAILED, INFEASIBLE, SOLVED, Guess, Program, Solution

# Interior-point iterations before each attempt to finish on a face.
ITERATIONS_BY_ROUND = (6, 3, 3, 3, 3, 4, 4, 4, 5, 5, 10, 10, 10)
FINISHING_PASSES = 3  # If its face needs more, more interior-point iterations are cheaper.
# A pass that changes more limits than this, and than the pass before it, has lost its way.
FEW_CHANGES = 8


def solve(program: Program, guess: Guess, newton: type[Newton], spare: int = 0) -> Solution:
    """Solve the members, with `newton` for the linear algebra. The last `spare` may be left FAILED."""
    origin = Guess(torch.zeros_like(program.row_lower), torch.zeros_like(program.lower))
    row_sides, bound_sides = (field.sign().nan_to_num() for field in guess)
    face = Face(row_sides, bound_sides, origin.bound_multipliers, origin.multipliers)
    solution = _run_passes(program, face, newton, newton.passes, guessed=True)
    if (solution.outcome == SOLVED).all():
        return solution
    members = indices(solution.outcome == FAILED)
    if len(members) > spare:
        solution = _solve_by_interior_point(_select(program, members), members, solution, newton, spare)
    blank = Solution(origin.bound_multipliers, *origin, solution.outcome)
    return choose(solution.outcome == SOLVED, solution, blank)


def _run_passes(program: Program, face: Face, newton: type[Newton], count: int, guessed: bool) -> Solution:
    """Go from face to face, at most `count` times, and while the faces draw closer."""
    members = torch.arange(len(face.step), device=face.step.device)
    last_changes = torch.full_like(members, torch.iinfo(members.dtype).max)
    part, following = try_face(program, face, newton, guessed)
    solution = part
    for _ in range(count - 1):
        check_clock()
        going = part.outcome == FAILED
        if not going.any():
            break
        changes = (following.row_sides != face.row_sides).sum(-1)
        changes += (following.bound_sides != face.bound_sides).sum(-1)
        remaining = indices(going & (changes <= last_changes.clamp(min=FEW_CHANGES)))
        if not len(remaining):
            break
        program, face = _select(program, remaining), _select(following, remaining)
        members, last_changes = members[remaining], changes[remaining]
        part, following = try_face(program, face, newton, guessed)
        solution = put(solution, members, part)
    return solution


def _solve_by_interior_point(
    program: Program, members: Tensor, solution: Solution, newton: type[Newton], spare: int
) -> Solution:
    """Fill in `members` of `solution`, which `program` holds, by the interior-point method."""
    iterate = interior.start(program)
    for iterations in ITERATIONS_BY_ROUND:
        for _ in range(iterations):
            check_clock()
            iterate = interior.advance(program, iterate, newton)
        infeasible = proves_infeasible(program, iterate.multipliers)
        infeasible |= proves_infeasible(program, iterate.drift)
        part = _run_passes(program, interior.predict_face(iterate), newton, FINISHING_PASSES, guessed=False)
        part.outcome.masked_fill_(infeasible & (part.outcome == FAILED), INFEASIBLE)
        solution = put(solution, members, part)
        going = indices((part.outcome == FAILED) & iterate.step.isfinite().all(-1))
        if len(going) <= spare:
            break
        program, iterate, members = _select(program, going), _select(iterate, going), members[going]
    return solution


def _select(record: Batched, members: Tensor) -> Batched:
    """Take sorted members, without copying a large program that stays whole."""
    return record if len(members) == len(record[-1]) else take(record, members)  # type: ignore[index]
