"""A solution stays on its active kinks as the data moves, so each is an equality for its gradient."""

from collections.abc import Iterator
from contextlib import contextmanager, suppress
from typing import NamedTuple

import torch
from torch import Tensor
from torch.nn.functional import pad

from ..algorithm.kinks.solution import find_faces
from ..batch import perturbation_direction
from ..problem.base import Problem
from ..problem.derivatives import Tape
from ..problem.modes import enable_passes
from ..problem.plain import PlainFunctions
from .conditions import KktPoint

CANCELLED_POWER = 0.6  # of the precision: a row that is so much shorter than the longest is mostly rounding


class KinkedTape(NamedTuple):
    tape: Tape
    rows: Tensor  # (members, k), which must stay zero. They are filled up with zeros.
    is_leaving: Tensor  # those of them whose subgradient is at its limit
    is_expanded: bool = False  # whether a spectrum is right only up to its second derivatives


@contextmanager
def record_on_kinks(problem: Problem, functions: PlainFunctions, solution: KktPoint) -> Iterator[KinkedTape]:
    """Give the live tape, with each kink as the smooth piece of its subgradient, as it stays inside."""
    x, members, smoothing = solution.x, solution.members, problem.smoothing
    profile = smoothing.profile
    is_seen = smoothing.kinks or ((profile.has_kinks or profile.has_spectra) and not profile.has_activations)
    if not is_seen or not (faces := find_faces(problem, x, members, solution.multipliers)):
        yield KinkedTape(functions.record_live(x, members), x[:, :0], x[:, :0] > 0)
        return
    with smoothing.hold(faces) as calls:
        tape = functions.record_live(x, members)
        parts = [call.gather_rows() for call in calls.values()]
        width = max(part.rows.shape[1] for part in parts)
        rows, scales, is_leaving = (
            torch.cat([pad(part, (0, width - part.shape[1])) for part in own])
            for own in zip(*parts, strict=True)
        )
        if profile.has_spectra and rows.requires_grad:
            rows = rows * _find_moving(problem, tape, x, torch.stack([rows, scales]))
        yield KinkedTape(tape, rows, is_leaving, profile.has_spectra)


def _find_moving(problem: Problem, tape: Tape, x: Tensor, rows_and_scales: Tensor) -> Tensor | bool:
    """Mark the rows that x can move. A tie that the matrix always has, as a skew one does, needs none."""
    seed = torch.ones_like(rows_and_scales, requires_grad=True)
    # Without second derivatives the gradient is refused later, by name.
    with suppress(RuntimeError), enable_passes():
        found = torch.autograd.grad(rows_and_scales, tape.inputs, seed, create_graph=True, allow_unused=True)
        gradient = problem.functions.differentiator.flatten(tape.inputs, found, len(x))
        rows, scales = torch.autograd.grad(gradient, seed, perturbation_direction(x), retain_graph=True)[
            0
        ].abs()
        return rows >= problem.epsilon**CANCELLED_POWER * scales
    return True


def add_equalities(tape: Tape, solution: KktPoint, rows: Tensor) -> tuple[Tape, KktPoint]:
    """Add the kinks' `rows` as equalities. Their multipliers are zero, as the subgradients carry them."""
    if not (count := rows.shape[1]):
        return tape, solution
    lower, upper, multipliers = (
        pad(part, (0, count)) for part in (tape.lower, tape.upper, solution.multipliers)
    )
    joined = torch.cat([tape.rows, rows - rows.detach()], 1)
    return tape._replace(rows=joined, lower=lower, upper=upper), solution._replace(multipliers=multipliers)


def find_cancelled(lengths: Tensor, count: int, epsilon: float) -> Tensor:
    """Mark the kinks' rows whose gradients are mostly rounding.

    The last `count` rows are the kinks'. One that is built on a held |z| may have next to no gradient.
    """
    own = lengths[:, -count:]
    return pad(own <= epsilon**CANCELLED_POWER * own.amax(1, keepdim=True), (lengths.shape[1] - count, 0))
