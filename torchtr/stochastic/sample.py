"""What one call of the closure tells: the values on one batch, and some of their gradients."""

import math
from collections.abc import Iterator, Sequence
from contextlib import ExitStack, contextmanager, nullcontext
from typing import NamedTuple

import torch
from torch import Tensor

from ..batch import combine
from ..internals.nodes import get_leaf
from ..problem.derivatives import Tape
from ..problem.graph import nodes
from ..problem.modes import enable_passes
from .absolute import unfold
from .layout import Layout

# Each gradient costs a backward pass, so on a large graph the loss and the rows take turns: this many of
# them in a step, or this share if that is more.
MIN_PASSES, MIN_SHARE = 3, 1 / 8
# In entries of a graph: work that is small beside the rest of a step, and the overhead of one pass.
CHEAP_PASS_ENTRIES, PASS_OVERHEAD = 2**19, 2**14


class Sample(NamedTuple):
    """A row is measured from its one finite limit, or from the middle of two. A missing one is NaN."""

    values: Tensor  # (members, 1 + m): the loss and the rows
    limits: Tensor  # (members, 2, m): the lower and the upper
    folded: Tensor  # (members, m): the sign of an absolute value that was taken off the row, or zero
    gradients: Tensor  # (members, turn, n): of those among the loss and the rows whose turn it is
    lagrangian: Tensor  # (members, n): its gradient


def choose_turn(step: int, count: int, entries: int) -> range:
    """Choose which of the loss and the rows, `count` in all, are differentiated apart in this step."""
    passes = max(MIN_PASSES, math.ceil(MIN_SHARE * count), CHEAP_PASS_ENTRIES // (entries + PASS_OVERHEAD))
    if count <= passes + 1:  # The Lagrangian then needs no pass of its own.
        return range(count)
    turns = math.ceil(count / passes)
    return range(count * (step % turns) // turns, count * (step % turns + 1) // turns)


def take_sample(tape: Tape, layout: Layout, turn: range, multipliers: Tensor, jacobian: Tensor) -> Sample:
    """Take the values and the gradients of one batch.

    The average `jacobian` stands in for a missing row, as that of a group which the batch lacks.
    """
    with enable_passes():
        tape, folded = unfold(tape)
        values, limits = _measure(tape)
        present = values[:, 1:].isfinite()
        is_whole, multipliers = bool(present.all()), multipliers.to(layout.dtype)
        gradients, units = layout.allocate(len(turn)), torch.eye(1 + present.shape[1], device=present.device)
        with nullcontext() if is_whole else _drop_nan(tape.rows):
            for place, output in enumerate(turn):
                seed = units[output, 1:] * present if output else None
                _differentiate(tape, layout, not output, seed, gradients[:, place])
            if not is_whole:
                first = max(turn.start, 1)
                own, rows = gradients[:, first - turn.start :], slice(first - 1, turn.stop - 1)
                own.copy_(own.where(present[:, rows, None], jacobian[:, rows]))
            if len(turn) == len(units):
                lagrangian = combine(multipliers, gradients[:, 1:]).add_(gradients[:, 0])
            else:
                lagrangian = _differentiate(tape, layout, True, multipliers * present, layout.allocate())
                if not is_whole:
                    lagrangian += combine(multipliers * ~present, jacobian)
    return Sample(
        values, limits, torch.zeros_like(limits[:, 0]) if folded is None else folded, gradients, lagrangian
    )


def make_blank_sample(layout: Layout, turn: range, multipliers: Tensor) -> Sample:
    """Make the sample for a point outside the domain of the functions."""
    size, m = multipliers.shape
    values, limits = multipliers.new_full((size, 1 + m), math.nan), multipliers.new_zeros(size, 2, m)
    return Sample(values, limits, limits[:, 0], layout.allocate(len(turn)).zero_(), layout.allocate().zero_())


def _measure(tape: Tape) -> tuple[Tensor, Tensor]:
    """Measure the batch's values and limits.

    A limit may come from the batch too, and its noise is then that of the row.
    """
    rows = tape.rows.detach().double()
    limits = torch.stack([tape.lower.detach().expand_as(rows), tape.upper.detach().expand_as(rows)], 1)
    origin = limits.nan_to_num(math.nan, 0.0, 0.0).sum(1) / (limits.abs() < math.inf).sum(1).clamp_min(1)
    values = torch.cat([tape.loss.detach().double().unsqueeze(1), rows - origin], 1)
    return values.nan_to_num(math.nan, math.nan, math.nan), limits - origin.unsqueeze(1)


def _differentiate(tape: Tape, layout: Layout, with_loss: bool, seed: Tensor | None, out: Tensor) -> Tensor:
    """Give the gradient of the loss, of the rows weighted by `seed`, or of the sum of the two."""
    pairs = [(tape.loss, torch.ones_like(tape.loss))] * with_loss
    pairs += [] if seed is None else [(tape.rows, seed.to(tape.rows.dtype))]
    found: Sequence[Tensor | None] = [None] * len(tape.inputs)
    if pairs := [pair for pair in pairs if pair[0].requires_grad]:
        outputs, seeds = zip(*pairs, strict=True)
        found = torch.autograd.grad(outputs, tape.inputs, seeds, retain_graph=True, allow_unused=True)
    if not with_loss or tape.gradient is None:
        return layout.gather(found, out)
    layout.gather(tape.gradient, out)  # The loss left no graph, but called backward().
    return out.add_(layout.gather(found, layout.allocate())) if pairs else out


@contextmanager
def _drop_nan(rows: Tensor) -> Iterator[None]:
    """Drop NaN from the backward passes inside.

    A missing row has the weight zero, but 0·NaN in its backward pass would spoil all the others.
    """

    def mend(gradients: Sequence[Tensor | None], _: object) -> tuple[Tensor | None, ...]:
        return tuple(None if part is None else part.nan_to_num(0.0, 0.0, 0.0) for part in gradients)

    with ExitStack() as stack:
        for node in nodes([rows]):
            if get_leaf(node) is None:
                stack.enter_context(node.register_hook(mend))
        yield
