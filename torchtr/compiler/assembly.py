"""Gives the values of a block their places in the frame, and turns its lines into instructions."""

from __future__ import annotations

from collections import defaultdict
from collections.abc import Sequence
from typing import Any, NamedTuple

import torch

from . import operations as op
from .backend import layout
from .backend.layout import FRAME_HEADER, VECTOR_WIDTH, Buffer, Instruction
from .program import BOOLEAN, INTEGER, REAL, Block, Program, Value

LOADS = {BOOLEAN: layout.LOAD_BOOLEAN, INTEGER: layout.LOAD_INTEGER, REAL: layout.LOAD_REAL}
STORES = {BOOLEAN: layout.STORE_BOOLEAN, INTEGER: layout.STORE_INTEGER, REAL: layout.STORE_REAL}
# These write whole vectors from the start of each row, and so may go beyond the end of the last one.
ROW_WRITERS = {op.PRODUCT, op.TRANSPOSED_PRODUCT, op.REPEAT, op.TILE, op.JOIN}


class Pool:
    """The constants, the shared numbers and the counters of a program. They lie below its frame."""

    def __init__(self) -> None:
        self.numbers: list[float] = []  # from the frame downwards
        self._buffers: dict[Value, Buffer] = {}

    def place(self, value: Value) -> Buffer:
        if (buffer := self._buffers.get(value)) is None:
            numbers = value.detail if value.operation == op.CONSTANT else None
            self._buffers[value] = buffer = Buffer(self.add(numbers or (0.0,)), value.width, numbers)
        return buffer

    def add(self, numbers: Sequence[float]) -> int:
        self.numbers += numbers[::-1]
        return -len(self.numbers)


class Site(NamedTuple):
    """A branch or a loop, with all that its body needs to know of the block around it."""

    line: Value
    captures: dict[Value, Buffer]
    outputs: list[Buffer]
    top: int  # The frame is free from here on.
    counter: int  # the place in the pool that counts how often the body runs


class Assembler:
    """Assembles one block. A value's buffer is free again after the last line that reads it."""

    def __init__(self, pool: Pool, top: int = FRAME_HEADER, lanes: int = 1) -> None:
        self.instructions: list[Instruction] = []
        self.top, self._pool, self._lanes = top, pool, lanes
        self._buffers: dict[Value, Buffer] = {}
        self._sizes: dict[Buffer, int] = {}  # of those that this block has allocated
        self._free = defaultdict[int, list[int]](list)  # the offsets, by size

    def assemble_rule(self, program: Program, dtypes: Sequence[torch.dtype]) -> None:
        """Load the member's rows, run the lines, and store the results in tensors of these `dtypes`."""
        for place, value in enumerate(program.loads):
            self._buffers[value] = buffer = self._allocate(value.width)
            self._emit(LOADS[value.dtype], buffer, (), value.width, place)
        results = self._assemble_lines(program.block)
        for place, (buffer, dtype) in enumerate(zip(results, dtypes, strict=True), len(program.loads)):
            self._emit(STORES[dtype], None, (buffer,), buffer.width, place)
        self._emit(layout.FINISH, None, ())

    def assemble_function(self, program: Program) -> list[int]:
        """Run the lines for a member in each lane, and give the results' offsets. Parameters lie first."""
        for value in (value for operand in program.parameters for value in operand):
            self._buffers[value] = self._allocate(self._lanes)
        results = self._assemble_lines(program.block)
        spread = {
            buffer: buffer
            if buffer in self._sizes and buffer.width == self._lanes
            else self._allocate(self._lanes)
            for buffer in results
        }
        for source, target in spread.items():
            if source is not target:
                self._emit(layout.FILL, target, (source,), self._lanes)
        self._emit(layout.FINISH, None, list(spread.values()))
        return [spread[buffer].offset for buffer in results]

    def assemble_body(self, site: Site) -> None:
        """Run the lines of a branch or a loop, copy its results to its outputs, and jump back."""
        self._buffers.update(site.captures)
        self._buffers.update(zip(site.line.outputs, site.outputs, strict=True))
        results = self._assemble_lines(site.line.detail.open())
        moves = [
            (target, source)
            for target, source in zip(site.outputs, results, strict=True)
            if target is not source
        ]
        # All outputs change at once, so one that is also a result must be saved first.
        written = {target for target, _ in moves}
        saved = {source: self._copy(source) for _, source in moves if source in written}
        for target, source in moves:
            self._emit(layout.COPY, target, (saved.get(source, source),), target.width)
        self._emit(layout.JUMP, None, site.outputs)

    def _assemble_lines(self, block: Block) -> list[Buffer]:
        last_reads = {value: line for line in block.lines for value in line.list_reads()}
        for value in block.results:
            last_reads.pop(value, None)
        results = set(block.results)
        for line in block.lines:
            # Not a set, whose order would vary. A driver finds a kernel in its cache by the very text.
            ending = {value: None for value in line.list_reads() if last_reads.get(value) is line}
            if line.operation in op.ENTRYWISE:
                sources = list(
                    map(self._find, line.operands)
                )  # In a function, each has its lanes or is shared.
                self._buffers[line] = target = self._allocate(max([source.width for source in sources]))
                self._emit(line.operation, target, sources, target.width)
            elif line.operation in (op.BRANCH, op.LOOP):
                self._assemble_branch(line, ending)
            elif line.operation in (op.CALL, op.LEAVE):
                self._buffers.update({output: self._allocate(output.width) for output in line.outputs})
                buffers = list(map(self._find, (*line.operands, *line.outputs)))
                self._emit(line.operation, None, buffers, len(line.operands), detail=line.detail)
            else:
                self._assemble_rows(line)
            # Only now, so that no instruction writes over its own operands.
            unused = [value for value in line.outputs if value not in last_reads and value not in results]
            for value in (*ending, *unused):
                if (buffer := self._buffers.pop(value, None)) in self._sizes:
                    self._free[self._sizes.pop(buffer)].append(buffer.offset)
        return list(map(self._find, block.results))

    def _assemble_branch(self, line: Value, ending: dict[Value, None]) -> None:
        """Put what holds otherwise into the outputs. One that nothing else needs is in its place already."""
        is_loop, body = line.operation == op.LOOP, line.detail
        captures, mask = {value: self._find(value) for value in body.captures}, self._find(line.operands[0])
        outputs: list[Buffer] = []
        for value in line.operands[0 if is_loop else 1 :]:
            buffer = self._find(value)
            # A loop writes its outputs between its turns, when it may still read what it has captured.
            if value in ending and buffer in self._sizes and not (is_loop and value in captures):
                del ending[value]
                outputs.append(buffer)
            else:
                outputs.append(self._copy(buffer))
        self._buffers.update(zip(line.outputs, outputs, strict=True))
        site = Site(line, captures, outputs, self.top, self._pool.add((0.0,)))
        reads = [outputs[0] if is_loop else mask, *outputs, *captures.values()]
        self._emit(line.operation, None, reads, detail=site)

    def _assemble_rows(self, line: Value) -> None:
        operation, width, sources = line.operation, line.width, list(map(self._find, line.operands))
        self._buffers[line] = target = self._allocate(width, operation in ROW_WRITERS)
        first = sources[0].width
        if operation == op.JOIN:
            start = 0
            for source in sources:
                self._emit(layout.COPY, target, (source,), source.width, detail=(start, 0))
                start += source.width
        elif operation == op.SLICE:
            self._emit(layout.COPY, target, sources, width, detail=(0, line.detail))
        elif operation in (op.PRODUCT, op.TRANSPOSED_PRODUCT):
            self._emit(operation, target, sources, width // line.detail, first // line.detail, line.detail)
        elif operation in (op.REPEAT, op.TILE) and first == 1:
            self._emit(layout.FILL, target, sources, width)
        elif operation in (op.REPEAT, op.TILE):
            self._emit(operation, target, sources, first, width // first)
        else:
            self._emit(operation, target, sources, width, first // width, line.detail)

    def _find(self, value: Value) -> Buffer:
        if (buffer := self._buffers.get(value)) is not None:
            return buffer
        if value.operation == op.INTERRUPTED:
            return Buffer(layout.INTERRUPTION, 1)
        return self._pool.place(value)

    def _allocate(self, width: int, overruns: bool = False) -> Buffer:
        size = width + overruns * (VECTOR_WIDTH - 1)
        size += -size % VECTOR_WIDTH if size > 1 else 0
        if not (free := self._free[size]):
            # Single numbers are taken a vector at a time, so that all vectors stay aligned.
            free += reversed(range(self.top, self.top + VECTOR_WIDTH)) if size == 1 else [self.top]
            self.top += max(size, VECTOR_WIDTH)
        buffer = Buffer(free.pop(), width)
        self._sizes[buffer] = size
        return buffer

    def _copy(self, source: Buffer) -> Buffer:
        self._emit(layout.COPY, target := self._allocate(source.width), (source,), source.width)
        return target

    def _emit(
        self,
        operation: str,
        target: Buffer | None,
        sources: Sequence[Buffer],
        count: int = 0,
        inner: int = 0,
        detail: Any = None,
    ) -> None:
        self.instructions.append(Instruction(operation, target, sources, count, inner, detail))
