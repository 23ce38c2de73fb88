"""A typed program for one member, in which each value is assigned once.

A block sees the values of the blocks around it. Equal expressions are one value, and `prune` drops those that
nothing needs.
"""

from __future__ import annotations

from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass, field
from typing import Any, NamedTuple

import torch

from . import operations as op

BOOLEAN, INTEGER, REAL = PROMOTION_ORDER = torch.bool, torch.int64, torch.float64


class Value:
    """The result of an operation. A mask may stand for an integer, and either for a real number."""

    __slots__ = ("detail", "dtype", "operands", "operation", "outputs", "width")

    def __init__(
        self, operation: str, operands: tuple[Value, ...], dtype: torch.dtype, width: int, detail: Any = None
    ) -> None:
        self.operation, self.operands, self.dtype, self.width = operation, operands, dtype, width
        self.detail = detail
        self.outputs: Sequence[Value] = ()  # A branch, a loop or a call has these, and no entries of its own.

    def list_reads(self) -> Sequence[Value]:
        """List the values that must be at hand on this line."""
        has_body = self.operation in (op.BRANCH, op.LOOP)
        return (*self.operands, *self.detail.captures) if has_body else self.operands


class Block:
    """Lines that run one after another, and the values that they hand back."""

    def __init__(self, outer: Block | None = None) -> None:
        self.lines: list[Value] = []
        self.results: list[Value] = []
        self.has_effect = False  # whether it may leave or write, which counts even if no result is needed
        self._known: dict[tuple[Any, ...], Value] = {}
        self._scopes: list[dict[tuple[Any, ...], Value]] = [self._known, *(outer._scopes if outer else ())]

    def add(
        self, operation: str, operands: tuple[Value, ...], dtype: torch.dtype, width: int, detail: Any = None
    ) -> Value:
        """Give the value of an expression, on a new line unless it is known already."""
        key = operation, operands, dtype, width, detail
        for scope in self._scopes:
            if (value := scope.get(key)) is not None:
                return value
        self._known[key] = value = Value(*key)
        self.lines.append(value)
        return value

    def add_control(
        self, operation: str, operands: Sequence[Value], outputs: Sequence[Value], detail: Any
    ) -> None:
        """Add a branch, a loop, a call or a way to leave."""
        line = Value(operation, tuple(operands), BOOLEAN, 0, detail)
        line.outputs = outputs
        self.has_effect |= _has_effect(line)
        self.lines.append(line)


@dataclass(eq=False)
class Body:
    """What a branch or a loop runs. That of a rare branch has no block until a member takes it."""

    name: str
    block: Block | None
    captures: Sequence[Value] = ()  # the values around it that it reads
    record: Callable[[], Block] | None = None
    may_leave: bool = False  # whether LEAVE ends this loop
    kept: list[int] = field(default_factory=list)  # the places of the results that `prune` has left

    def open(self) -> Block:
        """Give the block, and record it if that has yet to be done."""
        if self.block is None:
            assert self.record is not None
            block = self.record()
            block.results = [block.results[place] for place in self.kept]
            prune(block)
            self.block = block
        return self.block


class Kernel(NamedTuple):
    """Compiled code from `compile_kernel`. It is given the `sizes`, and the addresses of float64 rows."""

    name: str
    load: Callable[[str], Any]  # gives it by its name
    sizes: tuple[int, ...]
    room: int  # the numbers that it needs for its work


class Program:
    """A rule, which loads rows of tensors and stores its results; or a function, for a rule to call.

    A function has no control flow, and each of its values is one number.
    """

    def __init__(self, name: str) -> None:
        self.name, self.block = name, Block()
        self.loads: list[Value] = []
        self.parameters: list[list[Value]] = []  # of a function: the numbers in each operand of its call
        self.shared: list[Value] = []
        self.tables: list[int] = []  # of a function: how many of its results go into each output
        self._constants: dict[tuple[Any, ...], Value] = {}

    def constant(self, numbers: Sequence[float], dtype: torch.dtype = REAL) -> Value:
        key = dtype, *map(float.hex, numbers)  # As numbers, NaN would equal nothing, and −0 would equal 0.
        if (value := self._constants.get(key)) is None:
            self._constants[key] = value = Value(op.CONSTANT, (), dtype, len(numbers), tuple(numbers))
        return value

    def walk(self, is_complete: bool = False) -> Iterator[Value]:
        """Give the lines of all recorded blocks. If it `is_complete`, the rare ones are recorded first."""
        blocks = [self.block]
        for block in blocks:
            for line in block.lines:
                yield line
                if line.operation in (op.BRANCH, op.LOOP) and (is_complete or line.detail.block):
                    blocks.append(line.detail.open())


def prune(block: Block) -> dict[Value, None]:
    """Drop the lines that the results do not need, and give the values that are read from outside."""
    needed, lines = dict.fromkeys(block.results), []
    for line in reversed(block.lines):
        if line not in needed and needed.keys().isdisjoint(line.outputs) and not _has_effect(line):
            continue
        if line.operation in (op.BRANCH, op.LOOP):
            _prune_body(line, needed)
        for value in line.outputs or (line,):
            needed.pop(value, None)
        for value in line.list_reads():
            needed[value] = None
        lines.append(line)
    block.lines = lines[::-1]
    return needed


def _has_effect(line: Value) -> bool:
    if line.operation in (op.BRANCH, op.LOOP):
        return line.detail.block is not None and line.detail.block.has_effect
    return line.operation == op.LEAVE or (line.operation == op.CALL and not line.outputs)


def _prune_body(line: Value, needed: dict[Value, None]) -> None:
    body, (mask, *defaults) = line.detail, line.operands
    if line.operation == op.BRANCH:  # A loop's next turn may need any of its outputs.
        body.kept = [place for place, output in enumerate(line.outputs) if output in needed]
        line.outputs = [line.outputs[place] for place in body.kept]
        line.operands = (mask, *(defaults[place] for place in body.kept))
        if body.block is not None:
            body.block.results = [body.block.results[place] for place in body.kept]
    if body.block is not None:
        own = set(line.outputs)
        body.captures = [value for value in prune(body.block) if value not in own]
