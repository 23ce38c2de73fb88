"""Collects the batches of the coming step, and keeps the register of the constraints that they bring."""

from collections.abc import Collection, Mapping
from functools import partial

import torch

from ..constraints import Constraint
from ..planning.method import keeps_jacobian
from ..planning.planner import Planner
from ..problem.derivatives import Tape
from ..problem.rows import Block, Rows
from ..stochastic import register
from ..stochastic.jacobian_rule import JacobianRule
from ..stochastic.layout import Layout
from ..stochastic.product_rule import ProductRule
from ..stochastic.ratios import RatioSums
from ..stochastic.sample import Accumulator, Pass
from ..stochastic.training import RowRule, Training
from ..storage import check_layout

_JACOBIAN_RULE, _PRODUCT_RULE = JacobianRule(), ProductRule()


def get_rule(training: Training) -> RowRule:
    return _JACOBIAN_RULE if training.keeps_jacobian else _PRODUCT_RULE


class Intake:
    """`rows` is the register: the constraints that the training is about."""

    def __init__(self, planner: Planner, layout: Layout) -> None:
        self._planner, self._problem, self._layout = planner, planner.problem, layout
        self.rows, self.ratios = Rows(None, [], self._problem.variables.batched), RatioSums()
        self.has_varied = False  # whether any batch has had other constraints than the register
        self.is_loaded = False  # whether the register has yet to meet the constraints
        self.clear()

    def clear(self) -> None:
        """Forget the batches that no step has used."""
        self.pending: Accumulator | None = None
        self.constraints: Mapping[str, Constraint] = {}  # of the latest batch, as the user gave them
        self._batches: list[Rows] = []

    def begin(self, training: Training) -> Training:
        """Make a new run's register from the batch that has just been evaluated, or check a loaded one."""
        if not self.is_loaded:
            self.rows, self.ratios, self.has_varied = Rows(None, [], self.rows.batched), {}, False
            self._batches = [self._problem.rows]
            training, self._batches = self._revise(training, ()), []
            return training
        batch, shapes = self._problem.rows, {block.name: block.shape for block in self.rows.blocks}
        shared = [shapes[block.name] == block.shape for block in batch.blocks if block.name in shapes]
        if not all(shared) or not (shared or self.has_varied):
            check_layout(self.rows.layout, batch.layout, "the loaded state")
        self.is_loaded = False
        return self._adopt(training, self.rows)

    def add(
        self, training: Training, steps: int, tape: Tape | None, constraints: Mapping[str, Constraint]
    ) -> None:
        """Take in a batch for the step after so many. With no tape, the functions have refused the point."""
        multipliers = training.rows.multipliers
        pending = self.pending or Accumulator(
            self._layout, multipliers.shape[1], self.ratios, partial(self._choose_passes, training, steps)
        )
        self.pending = None  # Half of a batch would spoil the sums.
        if tape is None:
            pending.add_blank(multipliers)
        else:
            batch = self._problem.rows
            pending.add(tape, constraints, register.locate(self.rows, batch, multipliers.device))
            self._batches += [] if self._batches and self._batches[-1] is batch else [batch]
        self.pending, self.constraints = pending, constraints

    def review(self, training: Training) -> Training:
        """Add the step's new constraints to the register, and drop those that have stayed away.

        A new one has thus sat its first step out, which spares the processes an exchange for each batch.
        """
        self._planner.plan_minibatches(self.rows.count, training.rows.limits)
        if keeps_jacobian(self._planner.facts) != training.keeps_jacobian:
            training = self._adopt(training, self.rows)
        is_same = all(batch is self.rows or batch.blocks == self.rows.blocks for batch in self._batches)
        if not self._problem.processes.holds_anywhere(not is_same):
            return training
        self.has_varied, has_expired = True, training.rows.attendance.has_expired
        expired = register.find_expired(self.rows, has_expired) if bool(has_expired.any()) else set()
        is_due = bool(expired) or register.has_news(self.rows, self._batches)
        return self._revise(training, expired) if self._problem.processes.holds_anywhere(is_due) else training

    def _revise(self, training: Training, expired: Collection[Block]) -> Training:
        processes, batches = self._problem.processes, self._batches
        if not processes.is_alone:
            found = processes.gather([batch.save() for batch in batches])
            batches = [Rows.restore(stored, self.rows.batched) for own in found for stored in own]
        return self._adopt(training, register.revise(self.rows, batches, expired))

    def _adopt(self, training: Training, rows: Rows) -> Training:
        self._planner.plan_minibatches(rows.count, training.rows.limits)
        places, self.rows = register.locate(rows, self.rows, training.iterate.device), rows
        return training.rearrange(places, max(rows.count, 1), keeps_jacobian(self._planner.facts))

    def _choose_passes(self, training: Training, steps: int, presence: torch.Tensor) -> dict[str, Pass]:
        if (
            not self._problem.processes.is_alone
        ):  # All must make the same passes, whatever their batches have.
            presence = training.rows.attendance.frequency
        return get_rule(training).choose_passes(training, presence, steps)
