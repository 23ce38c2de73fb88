"""What users get back."""

from __future__ import annotations

from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any

import torch
from torch import Tensor
from torch.utils._pytree import tree_map_only

from .status import Status
from .storage import add_version, migrate, schema, store
from .text.messages import write_message
from .text.summary import summarise


@dataclass(eq=False, repr=False)
class Result:
    """A point, its residuals in the user's units, and how the run stands.

    In a batch every field down to `gradient_evaluations` has one entry for each member. Multipliers
    follow L = loss + Σ λ·(a − b), so λ ≥ 0 at an upper limit and λ ≤ 0 at a lower one.
    `torch.save` and `torch.load` store a Result, without its graph.
    """

    x: Any
    loss: Tensor
    status: Any  # a Status; in a batch, an integer tensor
    violation: Tensor  # the largest violation of a constraint
    stationarity: Tensor  # the largest entry of ∇L
    multipliers: Any
    bound_multipliers: Any
    iterations: Any
    evaluations: Any
    gradient_evaluations: Any
    qp_solves: int
    qp_rescues: int
    seconds: dict[str, float]
    # Tensors in the next three always have the members first.
    _violations: dict[str, Tensor]  # each constraint's violation, by name
    _named_multipliers: dict[str, Tensor]
    _warm: dict[str, Any]  # what a warm start takes over
    _layout: dict[str, Any]

    @property
    def success(self) -> Any:
        """Whether the status is OPTIMAL."""
        return self.status == Status.OPTIMAL

    @cached_property
    def message(self) -> Any:
        """What happened, which constraints are at fault, and what to try. In a batch, a list."""
        columns = [self.loss, self.violation, self.stationarity]
        numbers = zip(*(column.detach().reshape(-1).tolist() for column in columns), strict=True)
        statuses = self.status.tolist() if self._batched else [self.status]
        messages = [
            write_message(Status(status), own, self._violations, self._named_multipliers, member)
            for member, (status, own) in enumerate(zip(statuses, numbers, strict=True))
        ]
        return messages if self._batched else messages[0]

    def best(self) -> Result:
        """The success with the lowest loss in a batch, as the Result of one problem."""
        if not bool(torch.as_tensor(self.success, device=self.loss.device).any()):
            raise ValueError("no member of this Result succeeded, so there is no best; see its `message`")
        if not self._batched:
            return self
        member = int(self.loss.detach().masked_fill(~self.success, torch.inf).argmin())
        changes = {
            name: tree_map_only(Tensor, lambda tensor: tensor[member], getattr(self, name))
            for name in ("x", "loss", "violation", "stationarity", "multipliers", "bound_multipliers")
        }
        for name in ("iterations", "evaluations", "gradient_evaluations"):
            changes[name] = int(getattr(self, name)[member])
        for name in ("_violations", "_named_multipliers", "_warm"):
            changes[name] = tree_map_only(Tensor, lambda tensor: tensor[member, None], getattr(self, name))
        return replace(self, status=Status.OPTIMAL, _layout={**self._layout, "batch size": None}, **changes)

    @property
    def _batched(self) -> bool:
        return isinstance(self.status, Tensor)

    def __repr__(self) -> str:
        return summarise(self)

    def __getstate__(self) -> dict[str, Any]:
        content = store(self, schema.RESULT) | {"status": self.status if self._batched else int(self.status)}
        return add_version(tree_map_only(Tensor, lambda tensor: tensor.detach().clone(), content))

    def __setstate__(self, stored: dict[str, Any]) -> None:
        content = migrate(stored, "a saved Result")
        vars(self).update({name: content[key] for name, key in schema.RESULT.items()})
        self.status = self.status if self._batched else Status(self.status)


# So that torch.load opens a Result with its default weights_only=True.
torch.serialization.add_safe_globals([Result])
