"""Sets the centres and the widths of the envelopes, for those members of a detection that are in a `mask`."""

from collections.abc import Callable

import torch
from torch import Tensor

from ...batch import indices, no_one, perturbation_direction, put, take
from ...problem.base import Problem
from ...problem.kinks.envelopes import Kink, get_set
from ...problem.kinks.sets import BALL, Set
from ...problem.kinks.spectra import Spectrum
from .detection import KinkDetection, Marks, measure_distances

PROBE = 0.01  # of the variables: the step that shows how fast each z moves
MIN_KINK_SIZE = 0.1  # of what z would move by, if the variables did by their own size
MAX_KINK_SIZE = 1e20  # A larger one comes from infinite limits.
# In one member's centres of an operation. A sort beyond that keeps some ranks sharp.
MAX_CENTRE_ENTRIES = 2**22
# Each ridge in turn takes one of these, and its side is the parity of the attempt's bits there. So 2, 4 or 8
# attempts try all sides of up to three ridges, and of any two among seven.
SIDE_BITS = 1, 2, 4, 3, 5, 6, 7
OVERSHOOT = 8.0  # takes a generic direction to a corner of any set


def open_kinks(here: KinkDetection, probed: KinkDetection, near: Marks, mask: Tensor) -> None:
    """Smooth what is still sharp, as wide as z is large.

    An operation with a kink `near` begins in the middle of its set, where |z| is a square. Any other begins
    at its subgradient, and so stays as it is until it is crossed. A 2-norm would change at once, so it waits
    until it is near. Spectra wait too, but open together: where the values of one meet, the others' follow.
    """
    if not bool((mask := mask.to(here.members.device)).any()):
        return
    nearness = {
        name: near[name].flatten(1).any(1) if name in near else no_one(mask) for name in here.detected
    }
    has_near_spectrum = no_one(mask)
    for name, (shape, z, weight) in here.detected.items():
        if isinstance(shape, Spectrum):
            is_narrow = (shape.is_narrow(z) & (weight != 0)).flatten(1).any(1)
            has_near_spectrum = has_near_spectrum | nearness[name] | is_narrow
    for name, (shape, z, weight) in here.detected.items():
        is_near = nearness[name]
        chosen = mask & is_near if shape is BALL else mask
        if isinstance(shape, Spectrum):
            chosen = mask & has_near_spectrum
        if not bool(chosen.any()) or (kink := add_ranks(here, name)) is None:
            continue
        speed = here.measure_movement(name, probed).flatten(1).mean(1) / PROBE
        size = shape.measure_spread(z).maximum(MIN_KINK_SIZE * speed)
        size = kink.size.where(kink.size > 0, size.where((size > 0) & (size < MAX_KINK_SIZE), 1.0))
        ranks, is_sharp = kink.ranks[0], kink.width == 0
        centre = shape.find_middle(z, ranks).where(
            is_near.view(-1, 1, 1, 1), shape.find_subgradient(z, ranks)
        )
        centre = centre.where(is_sharp.unsqueeze(-1), kink.centre)
        width = size.view(-1, 1, 1).where(is_sharp, kink.width)
        _store(here, name, Kink(kink.ranks, centre, width, weight[..., ranks - 1] >= 0, size), chosen)


def symmetrise(here: KinkDetection, asymmetric: Marks, mask: Tensor) -> None:
    """Give the `asymmetric` operations a kink, if only a sharp one, so that they take the symmetric part."""
    for name, marks in asymmetric.items():
        chosen = mask.to(marks.device) & marks[:, 0]
        if name in here.detected and bool(chosen.any()) and (kink := add_ranks(here, name, True)):
            _store(here, name, kink._replace(size=here.measure_size(name).flatten()), chosen)


def move_centres(here: KinkDetection, mask: Tensor) -> None:
    """Move each centre to its maximiser, which is the update of the method of multipliers."""
    for name, (shape, z, weight) in here.detected.items():
        if (kink := here.get_kink(name)) is not None:
            centre = kink.find_gradient(shape, z).where(kink.width.unsqueeze(-1) > 0, kink.centre)
            is_convex = weight[..., kink.ranks[0] - 1] >= 0
            _store(here, name, kink._replace(centre=centre, is_convex=is_convex), mask)


def cross_ridges(here: KinkDetection, ridges: Marks, mask: Tensor, attempts: Tensor) -> None:
    """Put each ridge's centre on one side of it, which each attempt chooses anew."""
    device = here.members.device
    attempts, seen = attempts.to(device).unsqueeze(1), torch.zeros_like(here.members).unsqueeze(1)
    for name, marks in ridges.items():
        if (kink := here.get_kink(name)) is None:
            continue
        (shape, z, _), ranks = here.detected[name], kink.ranks[0]
        # With so narrow a width, the push only decides among the entries that are tied.
        width, is_ridge = kink.size.view(-1, 1, 1, 1) * here.problem.epsilon**0.25, marks[..., ranks - 1]
        turns = seen + is_ridge.flatten(1).cumsum(1)
        seen = turns[:, -1:]
        bits = torch.tensor(SIDE_BITS, device=device)[(turns - 1) % len(SIDE_BITS)] & attempts
        is_ahead = ((bits + bits // 2 + bits // 4) % 2 == 1).view(*is_ridge.shape, 1)
        generic = perturbation_direction(z.flatten(1)).reshape(z.shape)
        middle = shape.find_middle(z, ranks)
        ahead, behind = (
            shape.project(shape.move(z + push * width * generic, middle, width, ranks))
            for push in (OVERSHOOT, -OVERSHOOT)
        )
        centre = ahead.where(is_ahead, behind)
        crossed = kink._replace(
            centre=centre.where(is_ridge.unsqueeze(-1), kink.centre),
            width=kink.size.view(-1, 1, 1).where(is_ridge, kink.width),
        )
        _store(here, name, crossed, mask)


def change_widths(
    problem: Problem,
    members: Tensor,
    change: Callable[[Set, Tensor, Tensor], Tensor],
    shrinking: Tensor | float = 1.0,
) -> None:
    """Change the widths of these members' envelopes.

    `change` takes the set, these members' widths, and their sizes after `shrinking`. Sharp kinks stay so.
    """
    kinks, members = problem.smoothing.kinks, members.to(problem.variables.device)
    for name, kink in kinks.items() if len(members) else ():
        width, size = kink.width[members], kink.size[members] * shrinking
        width = change(get_set(name), width, size.view(-1, 1, 1)).where(width > 0, 0.0)
        kinks[name] = kink._replace(
            width=kink.width.index_copy(0, members, width), size=kink.size.index_copy(0, members, size)
        )
        problem.note_smoothing()


def add_ranks(here: KinkDetection, name: str, takes_one: bool = False) -> Kink | None:
    """Give the members' kink, after making room in all members' for the ranks that have a weight.

    If it `takes_one`, it makes a kink even where none has.
    """
    (shape, z, weight), kinks = here.detected[name], here.problem.smoothing.kinks
    (_, entries, _, length), known, size = z.shape, kinks.get(name), here.problem.variables.size
    if known is None:
        none = z.new_zeros(size, entries, 0, length)
        known = Kink(none[:, 0, :, 0].long(), none, none[..., 0], none[..., 0] > 0, z.new_zeros(size))
    # A single rank is taken even without a weight, which may yet come.
    weights = (weight.abs() * measure_distances(here.detected[name]).isfinite()).sum((0, 1))
    weights[0] += weight.shape[2] == 1 or (takes_one and not known.ranks.shape[1] and not bool(weights.any()))
    weights = weights.index_fill(0, known.ranks[0] - 1, 0.0)
    room = max(MAX_CENTRE_ENTRIES // (entries * length), 1) - known.ranks.shape[1]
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


def _store(here: KinkDetection, name: str, kink: Kink, mask: Tensor) -> None:
    kinks, places = here.problem.smoothing.kinks, indices(mask).to(here.members.device)
    if len(places):
        kinks[name] = put(kinks[name], here.members[places], take(kink, places))
        here.problem.note_smoothing()
