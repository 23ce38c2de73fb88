"""Sets the centres and the widths of the envelopes, for the surveyed members in a `mask`."""

from collections.abc import Callable

import torch
from torch import Tensor

from ...batch import indices, put, take
from ...batch.directions import perturbation_direction
from ...problem.base import Problem
from ...problem.kinks.envelopes import Kink
from ...problem.kinks.sets import BALL
from .survey import Marks, Survey, measure_distances

PROBE = 0.01  # of the variables: the step that shows how fast each z moves
LEAST_SIZE = 0.1  # of what z would move by, if the variables did by their own size
MOST_SIZE = 1e20  # A larger one comes from infinite limits.
MOST_ENTRIES = 2**22  # in one member's centres of an operation. A sort beyond that keeps some ranks sharp.
LEAST_WEIGHT = 1e-9  # of a rank, beside the largest. A smaller one is the rounding of equal weights.
# Of the precision. A gradient of the solution errs by the width, and by the rounding over the width.
STIFF_POWER = 0.45
OVERSHOOT = 8.0  # takes a generic direction to a corner of any set


def open_kinks(here: Survey, probed: Survey, near: Marks, mask: Tensor) -> None:
    """Smooth what is still sharp, as wide as z is large.

    An operation with a kink `near` begins in the middle of its set, where |z| is a square. Any other begins
    at its subgradient, and so stays as it is until it is crossed. Only a 2-norm would change at once, so it
    waits until it is near.
    """
    mask = mask.to(here.members.device)
    for name, (shape, z, weight) in here.sightings.items():
        is_near = near[name].flatten(1).any(1) if name in near else mask & False
        chosen = mask & is_near if shape is BALL else mask
        if not bool(chosen.any()) or (kink := _add_ranks(here, name)) is None:
            continue
        speed = here.measure_movement(name, probed).flatten(1).mean(1) / PROBE
        size = shape.measure_spread(z).maximum(LEAST_SIZE * speed)
        size = kink.size.where(kink.size > 0, size.where((size > 0) & (size < MOST_SIZE), 1.0))
        ranks, is_sharp = kink.ranks[0], kink.width == 0
        centre = shape.find_middle(z, ranks).where(
            is_near.view(-1, 1, 1, 1), shape.find_subgradient(z, ranks)
        )
        centre = centre.where(is_sharp.unsqueeze(-1), kink.centre)
        width = size.view(-1, 1, 1).where(is_sharp, kink.width)
        _store(here, name, Kink(kink.ranks, centre, width, weight[..., ranks - 1] >= 0, size), chosen)


def move_centres(here: Survey, mask: Tensor) -> None:
    """The update of the method of multipliers: each centre goes to its maximiser."""
    for name, (shape, z, weight) in here.sightings.items():
        if (kink := here.get_kink(name)) is not None:
            centre = shape.project(kink.move(shape, z)).where(kink.width.unsqueeze(-1) > 0, kink.centre)
            is_convex = weight[..., kink.ranks[0] - 1] >= 0
            _store(here, name, kink._replace(centre=centre, is_convex=is_convex), mask)


def cross_ridges(here: Survey, ridges: Marks, mask: Tensor, attempts: Tensor) -> None:
    """Put each ridge's centre on one side of it, and at the next attempt on the other."""
    sides = (1 - 2 * (attempts % 2)).to(here.members.device).view(-1, 1, 1, 1)
    for name, marks in ridges.items():
        if (kink := here.get_kink(name)) is None:
            continue
        (shape, z, _), ranks = here.sightings[name], kink.ranks[0]
        # The push only decides among the entries that are tied.
        width, is_ridge = kink.size.view(-1, 1, 1, 1) * here.problem.epsilon**0.25, marks[..., ranks - 1]
        pushed = z + OVERSHOOT * width * sides * perturbation_direction(z.flatten(1)).reshape(z.shape)
        centre = shape.project(shape.move(pushed, shape.find_middle(z, ranks), width, ranks))
        crossed = kink._replace(
            centre=centre.where(is_ridge.unsqueeze(-1), kink.centre),
            width=kink.size.view(-1, 1, 1).where(is_ridge, kink.width),
        )
        _store(here, name, crossed, mask)


def stiffen(here: Survey) -> bool:
    """At solutions: make the envelopes as narrow as rounding allows, and keep their gradients.

    Their curvature then holds z on the active kinks as a constraint would. Returns whether there are any.
    """
    is_active, everyone, sharp = False, here.members >= 0, here.find_sharp()
    for name, (shape, z, weight) in here.sightings.items():
        is_tied = bool((sharp[name] & (measure_distances(here.sightings[name]) == 0)).any())
        if (kink := _add_ranks(here, name) if is_tied else here.get_kink(name)) is None:
            continue
        point, ranks = kink.move(shape, z), kink.ranks[0]
        u, width = shape.project(point), here.measure_size(name) * here.problem.epsilon**STIFF_POWER
        is_free = shape.find_free(point)
        centre = u - (shape.shift(z, ranks) / width.unsqueeze(-1)).where(is_free, 0.0)
        _store(here, name, kink._replace(centre=centre, width=width.expand_as(kink.width)), everyone)
        is_active |= bool((is_free.any(-1) & (weight[..., ranks - 1] != 0)).any())
    here.problem.smoothing.set_damping(here.members, 0.0 * everyone.double())
    return is_active


def change_widths(problem: Problem, members: Tensor, change: Callable[[Tensor, Tensor], Tensor]) -> None:
    """`change` takes the widths of these members, and their sizes. Sharp kinks stay so."""
    kinks, members = problem.smoothing.kinks, members.to(problem.variables.device)
    for name, kink in kinks.items() if len(members) else ():
        width = kink.width[members]
        width = change(width, kink.size[members].view(-1, 1, 1)).where(width > 0, 0.0)
        kinks[name] = kink._replace(width=kink.width.index_copy(0, members, width))
        problem.note_smoothing()


def _add_ranks(here: Survey, name: str) -> Kink | None:
    """The members' kink, after making room in all members' for the ranks that have a weight."""
    (shape, z, weight), kinks = here.sightings[name], here.problem.smoothing.kinks
    (_, entries, _, length), known, size = z.shape, kinks.get(name), here.problem.variables.size
    if known is None:
        none = z.new_zeros(size, entries, 0, length)
        known = Kink(none[:, 0, :, 0].long(), none, none[..., 0], none[..., 0] > 0, z.new_zeros(size))
    # A single rank is taken even without a weight, which may yet come.
    weights = (weight.abs() * measure_distances(here.sightings[name]).isfinite()).sum((0, 1))
    weights += weight.shape[2] == 1
    weights = (weights * (weights > LEAST_WEIGHT * weights.max())).index_fill(0, known.ranks[0] - 1, 0.0)
    room = max(MOST_ENTRIES // (entries * length), 1) - known.ranks.shape[1]
    if len(ranks := 1 + weights.topk(min(room, int(weights.count_nonzero()))).indices):
        middle = shape.find_middle(z[:1], ranks).expand(size, -1, -1, -1)
        kinks[name] = Kink(
            torch.cat([known.ranks, ranks.expand(size, -1)], 1),
            torch.cat([known.centre, middle], 2),
            torch.cat([known.width, torch.zeros_like(middle[..., 0])], 2),
            torch.cat([known.is_convex, middle[..., 0] < 0], 2),
            known.size,
        )
    return here.get_kink(name)


def _store(here: Survey, name: str, kink: Kink, mask: Tensor) -> None:
    kinks, places = here.problem.smoothing.kinks, indices(mask).to(here.members.device)
    if len(places):
        kinks[name] = put(kinks[name], here.members[places], take(kink, places))
        here.problem.note_smoothing()
