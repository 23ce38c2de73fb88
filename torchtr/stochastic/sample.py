"""What the batches of one step tell: the values, and the gradients of a few sums of the loss and the rows."""

import math
from collections.abc import Callable, Mapping, Sequence
from contextlib import ExitStack
from typing import Any, NamedTuple

import torch
from torch import Tensor

from ..compiler import fused
from ..constraints import Constraint
from ..internals.nodes import PLAIN_BACKWARD, get_leaf, name_operation
from ..problem.base import Processes
from ..problem.derivatives import Gradients, Tape
from ..problem.graph import nodes
from ..problem.modes import enable_passes
from .absolute import find_absolute_values, unfold
from .layout import Layout
from .ratios import RatioSums, find_ratios, linearise, merge_sums
from .register import Places


class Pass(NamedTuple):
    """One backward pass: of the loss, of the weighted rows, or of the sum of the two."""

    with_loss: bool
    weights: Tensor | None  # (members, m)


class Reading(NamedTuple):
    """The values. A row is measured from its one finite limit, or from the middle of two."""

    loss: Tensor  # (members,): NaN if it was not told
    rows: Tensor  # (members, m): NaN for one that is missing
    limits: Tensor  # (members, 2, m): the lower and the upper
    folded: Tensor  # (members, m): the sign of an absolute value that was taken off the row, or zero
    presence: Tensor  # (members, m): the share of the step's batches that have the row


class Sample(NamedTuple):
    reading: Reading
    passes: dict[str, Pass]
    # (members, n), for each pass. The rows' part is a mean over the batches, with zero where one is missing.
    gradients: dict[str, Tensor]
    reached: list[bool]  # the parameters that have any gradient
    is_usable: Tensor  # (members,): whether the loss and the gradients are finite


class Accumulator:
    """Adds up the batches of one step. `choose` names its passes, from the rows that the first one has."""

    def __init__(self, layout: Layout, m: int, ratios: RatioSums, choose: Callable[[Tensor], Any]) -> None:
        self._layout, self._m, self.ratios, self._choose = layout, m, dict(ratios), choose
        self._readings: list[Reading] = []
        self._passes: dict[str, Pass] = {}
        self._gradients: dict[str, Tensor] = {}
        self._reached = [False] * len(layout.widths)
        self._loss: Tensor | None = None  # the sum of those that were told

    def add(self, tape: Tape, constraints: Mapping[str, Constraint], places: Places | None) -> None:
        """Take a batch's rows, and its loss's gradient unless the tape says where else that is.

        Only a step's sole batch may leave the loss to these passes, since their sum is divided.
        """
        with enable_passes(), ExitStack() as hooks:
            absolutes, folded = find_absolute_values(tape.rows), None
            ratios = find_ratios(tape, constraints, absolutes)
            if absolutes:
                tape, folded = unfold(tape, absolutes)
            if ratios:
                tape = linearise(tape, ratios, self.ratios, hooks)
            reading = _read(tape, folded)
            present = reading.presence
            self._note(reading if places is None else self._spread(reading, places))
            if not (is_whole := bool(present.all())):
                _drop_nan(tape.rows, hooks)
            for name, (with_loss, weights) in self._passes.items():
                if weights is not None:
                    weights = weights if places is None else places.to_batch(weights, present)
                    weights = weights if is_whole else weights * present
                self._add_gradient(name, _differentiate(tape, with_loss and tape.gradient is None, weights))

    def add_blank(self, like: Tensor) -> None:
        """Take a batch on which the functions have refused the point. `like` is (members, m)."""
        nothing = torch.full_like(like, math.nan)
        self._note(
            Reading(nothing[:, 0], nothing, torch.stack([nothing] * 2, 1), nothing, torch.zeros_like(like))
        )
        self.add_loss(nothing[:, 0])

    def add_loss(self, loss: Tensor) -> None:
        loss = loss.detach().double()
        self._loss = loss if self._loss is None else self._loss + loss

    @property
    def has_loss(self) -> bool:
        return self._loss is not None

    def finish(self, gradient: Gradients | None, processes: Processes) -> Sample:
        """Give the step's sample over all processes, with the loss's `gradient` if no pass has taken that."""
        count, found = len(self._readings), self._gradients
        for total in found.values() if count > 1 else ():
            total /= count
        for name, (with_loss, _) in self._passes.items():
            self._add_gradient(name, gradient if with_loss else None)
            if name not in found:
                found[name] = self._get_room(name).zero_()
        reading, reached = self._readings[0], self._reached
        loss = torch.zeros_like(reading.loss) if self._loss is None else self._loss
        if count > 1 or not processes.is_alone:
            totals = torch.stack(list(map(_stack_present, self._readings))).mean(0)
            flags = loss.new_tensor([*reached, bool(self.ratios)])
            loss, totals, flags = processes.mean([loss, totals, flags])
            *reached, has_ratios = (flags > 0).tolist()
            if has_ratios:
                self.ratios = merge_sums(processes.gather(self.ratios))
            means = totals / totals[:, -1:]
            reading = Reading(loss, means[:, 0], means[:, 1:3], means[:, 3].sign(), totals[:, -1])
        gradients = dict(
            zip(self._passes, processes.mean([found[name] for name in self._passes]), strict=True)
        )
        is_usable = (loss + self._layout.run(_add_up, *gradients.values())[0]).abs_() < math.inf
        reading = reading._replace(loss=loss if self.has_loss else loss + math.nan)
        return Sample(reading, self._passes, gradients, reached, is_usable)

    def _note(self, reading: Reading) -> None:
        if not self._readings:
            self._passes = self._choose(reading.presence)
        self._readings.append(reading)

    def _spread(self, reading: Reading, places: Places) -> Reading:
        rows, limits, folded = (
            places.to_register(part, self._m, math.nan)
            for part in (reading.rows, reading.limits, reading.folded)
        )
        return Reading(reading.loss, rows, limits, folded, places.to_register(reading.presence, self._m, 0.0))

    def _add_gradient(self, name: str, parts: Gradients | None) -> None:
        if parts is None:
            return
        self._reached = [old or part is not None for old, part in zip(self._reached, parts, strict=True)]
        if name in self._gradients:
            self._layout.add(parts, self._gradients[name])
        else:
            self._gradients[name] = self._layout.gather(parts, self._get_room(name))

    def _get_room(self, name: str) -> Tensor:
        return self._layout.get_room(list(self._passes).index(name))


def _add_up(*gradients: Tensor) -> list[Tensor]:
    return [sum(gradients[1:], gradients[0])]


def _read(tape: Tape, folded: Tensor | None) -> Reading:
    rows = tape.rows.detach().double()
    lower, upper = tape.lower.detach().expand_as(rows), tape.upper.detach().expand_as(rows)
    return _centre(rows, lower, upper, folded)


@fused
def _centre(rows: Tensor, lower: Tensor, upper: Tensor, folded: Tensor | None) -> Reading:
    """Measure the rows from their limits. A limit may come from the batch too, and then its noise counts."""
    low, high = lower.nan_to_num(math.nan, 0.0, 0.0), upper.nan_to_num(math.nan, 0.0, 0.0)
    origin = (low + high) / (lower.isfinite().double() + upper.isfinite().double()).clamp_min(1.0)
    rows, zeros = rows - origin, torch.zeros_like(rows)
    return Reading(
        zeros[:, 0],
        rows.where(rows.isfinite(), math.nan),
        torch.stack([lower - origin, upper - origin], 1),
        zeros if folded is None else folded,
        rows.isfinite().double(),
    )


def _stack_present(reading: Reading) -> Tensor:
    """Stack the rows, their limits, their folds and ones, with zeros for the missing: (members, 5, m)."""
    rows, folded, presence = (part.unsqueeze(1) for part in (reading.rows, reading.folded, reading.presence))
    return torch.cat([rows, reading.limits, folded, presence], 1).where(presence > 0, 0.0)


def _differentiate(tape: Tape, with_loss: bool, weights: Tensor | None) -> Sequence[Tensor | None] | None:
    """Give the gradient of the loss, of the weighted rows, or of the sum of the two. None is zero."""
    pairs = [(tape.loss, torch.ones_like(tape.loss))] if with_loss else []
    pairs += [] if weights is None else [(tape.rows, weights.to(tape.rows.dtype))]
    if not (pairs := [pair for pair in pairs if pair[0].requires_grad]):
        return None
    outputs, seeds = zip(*pairs, strict=True)
    return torch.autograd.grad(outputs, tape.inputs, seeds, retain_graph=True, allow_unused=True)


def _drop_nan(rows: Tensor, hooks: ExitStack) -> None:
    """Drop NaN from the backward passes, for as long as the `hooks` last.

    A missing row has the weight zero, but 0·NaN in its backward pass would spoil all the others.
    """

    def mend(gradients: Sequence[Tensor | None], _: object) -> tuple[Tensor | None, ...]:
        return tuple(None if part is None else part.nan_to_num(0.0, 0.0, 0.0) for part in gradients)

    for node in nodes([rows]):
        if get_leaf(node) is None and name_operation(node) not in PLAIN_BACKWARD:
            hooks.enter_context(node.register_hook(mend))
