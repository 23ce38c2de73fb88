"""The user's nested constraints as one row vector for each member, and back."""

from __future__ import annotations

import math
from collections.abc import Callable, Mapping, Sequence
from functools import cached_property
from itertools import accumulate
from typing import Any, NamedTuple

import numpy as np
import torch
from torch import Tensor

from ..constraints import Constraint
from .graph import depends_on, mark_own

MEAN_VIOLATION = "le(torch.relu(t - limit).mean(), 1e-3)"


class Block(NamedTuple):
    """The rows of one constraint."""

    name: str
    shape: tuple[int, ...]
    # Two limits that move with the variables have different gradients, so each takes its own rows.
    doubled: bool

    @property
    def width(self) -> int:
        return math.prod(self.shape) * (1 + self.doubled)


def gather(output: Any, separate: Any) -> tuple[Any, Any, dict[str, Constraint]]:
    """Gather the loss, the nesting of the constraints with names for leaves, and the constraints by name."""
    loss, shared = output if isinstance(output, tuple) and len(output) == 2 else (output, None)
    if shared is None or separate is None:
        tree = separate if shared is None else shared
    elif (
        isinstance(shared, Mapping) and isinstance(separate, Mapping) and not shared.keys() & separate.keys()
    ):
        tree = {**shared, **separate}
    else:
        tree = [shared, separate]
    found: dict[str, Constraint] = {}
    return loss, None if tree is None else _name_constraints(tree, "", found), found


def _name_constraints(tree: Any, path: str, found: dict[str, Constraint]) -> Any:
    if isinstance(tree, Constraint):
        name = path or "constraint"
        while name in found:
            name += "'"
        found[name] = tree
        return name
    if isinstance(tree, Mapping):
        prefix = f"{path}." if path else ""
        return {key: _name_constraints(item, f"{prefix}{key!s}", found) for key, item in tree.items()}
    if isinstance(tree, list | tuple):
        path = path or "constraints"
        items = [_name_constraints(item, f"{path}[{place}]", found) for place, item in enumerate(tree)]
        return items if isinstance(tree, list) else tuple(items)
    label = f'constraint "{path}"' if path else "the constraint"
    if isinstance(tree, bool) or (isinstance(tree, Tensor) and tree.dtype == torch.bool):
        raise TypeError(
            f"{label} is a boolean comparison, which has no gradient; "
            "write eq(a, b), le(a, b) or ge(a, b) for a == b, a <= b or a >= b"
        )
    if isinstance(tree, Tensor):
        raise TypeError(
            f"{label} is a bare tensor, so its sense is unknown; wrap it as eq(t, 0), le(t, 0) or ge(t, 0)"
        )
    raise TypeError(f"{label} is {tree!r}; return eq(a, b), le(a, b), ge(a, b) or between(a, lower, upper)")


def map_nesting(nesting: Any, leaf: Callable[[str], Any]) -> Any:
    """Give the user's containers, with `leaf(name)` in the place of each constraint."""
    if isinstance(nesting, dict):
        return {key: map_nesting(item, leaf) for key, item in nesting.items()}
    if isinstance(nesting, list | tuple):
        return type(nesting)(map_nesting(item, leaf) for item in nesting)
    return None if nesting is None else leaf(nesting)


class _Limits(NamedTuple):
    """Limits that were all numbers, kept with their tensors for the next call."""

    given: list[Any]
    lower: Tensor
    upper: Tensor


class Rows:
    """The layout of the constraints. A problem with none has one row with no limits, so m ≥ 1."""

    def __init__(self, nesting: Any, blocks: Sequence[Block], batched: bool) -> None:
        self.nesting = nesting
        self.blocks = list(blocks)
        self.batched = batched
        self.count = sum(block.width for block in blocks)
        # What stored state must share with these constraints. The keys are stored too.
        shapes = [[block.name, list(block.shape)] for block in blocks]
        self.layout = {"constraints": shapes, "row count": self.count}
        self._numbers: _Limits | None = None

    @cached_property
    def starts(self) -> dict[Block, int]:
        """The first row of each constraint."""
        return dict(
            zip(self.blocks, accumulate((block.width for block in self.blocks), initial=0), strict=False)
        )

    @classmethod
    def of(cls, nesting: Any, found: dict[str, Constraint], inputs: Sequence[Tensor], batched: bool) -> Rows:
        """Give the layout of these constraints, which were computed from `inputs`."""
        blocks = []
        for name, constraint in found.items():
            limits = [limit for limit in (constraint.lower, constraint.upper) if isinstance(limit, Tensor)]
            doubled = _sole_limit(constraint) is None and any(depends_on(limit, inputs) for limit in limits)
            blocks.append(Block(name, tuple(constraint.value.shape[batched:]), doubled))
        return cls(nesting, blocks, batched)

    def describe_doubled(self) -> dict[str, Any]:
        """Give what `layout` leaves out of where each row lies."""
        return {"doubled constraints": [block.name for block in self.blocks if block.doubled]}

    def save(self) -> dict[str, Any]:
        return {"nesting": self.nesting, "blocks": [tuple(block) for block in self.blocks]}

    @classmethod
    def restore(cls, stored: Mapping[str, Any], batched: bool) -> Rows:
        return cls(stored["nesting"], [Block(*block) for block in stored["blocks"]], batched)

    def flatten(
        self, found: dict[str, Constraint], size: int, device: torch.device
    ) -> tuple[list[Tensor], Tensor, Tensor]:
        """Give the rows in parts that join to (members, m), and their limits, which broadcast to that."""
        if list(found) != [block.name for block in self.blocks]:
            raise ValueError(
                f"the constraints changed from {[block.name for block in self.blocks]} to {list(found)} "
                "between two points; return the same ones at every point"
            )
        pieces: list[Constraint] = []
        for block, constraint in zip(self.blocks, found.values(), strict=True):
            self._check(block, constraint.value, size, device)
            pieces += _fix_limits(constraint, block.doubled)
        if not self.count:
            nothing = torch.zeros(size, 1, dtype=torch.float64, device=device)
            pieces = [Constraint(nothing, -math.inf, math.inf)]
        values = [piece.value.reshape(size, math.prod(piece.value.shape[self.batched :])) for piece in pieces]
        limits = [limit for piece in pieces for limit in (piece.lower, piece.upper)]
        if all(isinstance(limit, float) for limit in limits):
            if self._numbers is None or self._numbers.given != limits:
                sides = np.repeat([limits[::2], limits[1::2]], [value.shape[1] for value in values], 1)
                self._numbers = _Limits(limits, *(torch.tensor(side[None], device=device) for side in sides))
            return values, self._numbers.lower, self._numbers.upper
        lower, upper = (
            concatenate(list(map(_spread_limit, limits[side::2], pieces, values))) for side in (0, 1)
        )
        return values, lower, upper

    def split(self, flat: Tensor) -> dict[str, Tensor]:
        """Split (members, m) into (members, *shape) by name. The two halves of a doubled block add up."""
        size, parts = len(flat), {}
        for block, start in self.starts.items():
            part = flat if block.width == flat.shape[1] else flat[:, start : start + block.width]
            parts[block.name] = (
                part.reshape(size, 2, *block.shape).sum(1)
                if block.doubled
                else part.reshape(size, *block.shape)
            )
        return parts

    def join_marks(self, marks: Mapping[str, Tensor | None], device: torch.device) -> Tensor:
        """Join marks on the entries of some constraints, and mark all rows of the others.

        The result broadcasts to (members, m).
        """
        parts = {
            block: part.reshape(-1, math.prod(block.shape)).tile(1 + block.doubled)
            for block in self.blocks
            if (part := marks[block.name]) is not None and block.width
        }
        joined = torch.ones(
            max(map(len, parts.values()), default=1), max(self.count, 1), dtype=torch.bool, device=device
        )
        for block, part in parts.items():
            joined[:, self.starts[block] : self.starts[block] + block.width] = part
        return joined

    def _check(self, block: Block, value: Tensor, size: int, device: torch.device) -> None:
        if self.batched and value.shape[:1] != (size,):
            raise ValueError(
                f'with batched=True constraint "{block.name}" needs the shape ({size}, ...), but has '
                f"{tuple(value.shape)}; keep the batch dimension when you reduce"
            )
        if value.shape[self.batched :] != block.shape:
            raise ValueError(
                f'constraint "{block.name}" changed its shape from {block.shape} to '
                f"{tuple(value.shape[self.batched :])}; keep it fixed, with a mask, or with one row "
                f"for all samples, as in {MEAN_VIOLATION}"
            )
        if value.device != device:
            raise ValueError(
                f'constraint "{block.name}" is on {value.device} but the parameters are on {device}; '
                "compute it there"
            )


def _spread_limit(limit: Tensor | float, piece: Constraint, rows: Tensor) -> Tensor:
    """Give a limit for each of a piece's `rows`."""
    if not isinstance(limit, Tensor):
        return torch.full(rows.shape, limit, dtype=torch.float64, device=rows.device)
    if limit.shape != piece.value.shape or limit.device != rows.device:
        limit = limit.to(rows.device).expand(piece.value.shape)
    return limit.reshape(*rows.shape).double()


def concatenate(parts: list[Tensor]) -> Tensor:
    return parts[0] if len(parts) == 1 else torch.cat(parts, 1)


def _sole_limit(constraint: Constraint) -> Tensor | float | None:
    """Give the limit of an equality or of a one-sided constraint; None if there are two."""
    lower, upper = constraint.lower, constraint.upper
    if lower is upper or (isinstance(upper, float) and upper == math.inf):
        return lower
    return upper if isinstance(lower, float) and lower == -math.inf else None


def _fix_limits(constraint: Constraint, doubled: bool) -> list[Constraint]:
    """Give the same constraint, with any limit that has a gradient moved into the value."""
    value, lower, upper = constraint.value, constraint.lower, constraint.upper
    if doubled:
        halves = Constraint(value, lower, math.inf), Constraint(value, -math.inf, upper)
        return [piece for half in halves for piece in _fix_limits(half, False)]
    limit = _sole_limit(constraint)
    if not (isinstance(limit, Tensor) and limit.requires_grad):
        return [constraint]
    infinite = limit.isinf()
    rest = torch.where(infinite, limit.detach(), 0.0)
    finite = torch.where(infinite, 0.0, limit)
    mark_own(finite)
    value = value - finite
    return [Constraint(value, rest if lower is limit else lower, rest if upper is limit else upper)]
