"""A program's instructions in the form that the interpreter reads.

An image never changes, since other threads may be running it. A new block makes a new image.
"""

from __future__ import annotations

from collections.abc import Sequence
from functools import cache
from typing import Any, NamedTuple

import numpy as np

from . import operations as op
from .assembly import Assembler, Pool, Site
from .backend import layout
from .backend.layout import INSTRUCTION_FIELDS, VECTOR_WIDTH, Instruction
from .program import Kernel


class Piece(NamedTuple):
    """The instructions of one block."""

    start: int
    instructions: Sequence[Instruction]
    counter: int | None  # the place in the pool that counts how often it runs; None for the outermost


class Gap(NamedTuple):
    """A body that has no instructions yet."""

    site: Site
    branch: int  # the instruction that jumps to it
    way_out: int | None  # the instruction that LEAVE jumps to


class Image(NamedTuple):
    code: np.ndarray  # (instructions, INSTRUCTION_FIELDS)
    pool: np.ndarray
    frame_size: int
    pieces: tuple[Piece, ...]
    gaps: dict[int, Gap]  # by the place of the RECORD that stands in for each
    callees: tuple[Kernel | str, ...]
    signatures: frozenset[tuple[str, tuple[int, ...], tuple[int, ...]]]  # of the calls: the widths in and out
    kept: tuple[Any, ...]  # what the code holds addresses of


EMPTY_IMAGE = Image(np.zeros((0, INSTRUCTION_FIELDS), np.int32), np.zeros(0), 0, (), {}, (), frozenset(), ())


@cache
def _load_handlers() -> dict[tuple[Any, ...], int]:
    from .backend.handlers import find_handlers

    return find_handlers()


def narrow_to_one_lane(image: Image) -> Image:
    """Give a function's image with the handlers for single numbers, which compute the same."""
    handlers, code = _load_handlers(), image.code.copy()
    single = {
        address: handlers[(form[0], *[True] * len(form[1:]))] if form[0] in op.ENTRYWISE else address
        for form, address in handlers.items()
    }
    code.view(np.int64)[:, 0] = list(map(single.__getitem__, code.view(np.int64)[:, 0].tolist()))
    return image._replace(code=code)


class Encoder:
    """Makes a new image from an old one and further blocks."""

    def __init__(self, image: Image, pool: Pool) -> None:
        self._image, self._pool, self._handlers = image, pool, _load_handlers()
        self._fields: list[int] = []  # of the new instructions, with a whole address in the first of each
        self._tables: dict[int, np.ndarray] = {}  # by the place of their instruction
        self._jumps: dict[int, int] = {}
        self._pieces, self._gaps, self._callees = list(image.pieces), dict(image.gaps), list(image.callees)
        self._signatures, self._top = set(image.signatures), image.frame_size

    @property
    def _end(self) -> int:
        return len(self._image.code) + len(self._fields) // INSTRUCTION_FIELDS

    def add_block(self, assembler: Assembler, gap: Gap | None = None) -> None:
        """Add an assembled block, which fills this `gap`, and then the recorded bodies inside it."""
        start, way_out, inner = self._end, None if gap is None else gap.way_out, []
        self._pieces.append(Piece(start, assembler.instructions, None if gap is None else gap.site.counter))
        self._top, refusals = max(self._top, assembler.top), []
        for place, instruction in enumerate(assembler.instructions, start):
            self._encode(instruction)
            if instruction.operation in (op.BRANCH, op.LOOP):
                site = instruction.detail
                inner.append(Gap(site, place, place + 1 if site.line.detail.may_leave else way_out))
            elif instruction.operation == op.LEAVE and way_out is not None:
                self._jumps[place] = way_out
            elif instruction.operation == op.LEAVE:
                refusals.append(place)
        if gap is not None:  # A loop goes back to its test.
            self._jumps[gap.branch] = start
            self._jumps[self._end - 1] = gap.branch + (gap.site.line.operation == op.BRANCH)
        for place in refusals:
            self._add_stand_in(place, layout.REFUSE)
        for other in inner:
            if other.site.line.detail.block is None:
                self._gaps[self._end] = other
                self._add_stand_in(other.branch, layout.RECORD)
            else:
                self._add_body(other)

    def fill_gap(self, place: int) -> None:
        self._add_body(self._gaps.pop(place))

    def leave_at_gap(self, place: int) -> None:
        """Have the members that come to a gap leave the program there."""
        gap = self._gaps.pop(place)
        self._add_stand_in(gap.branch, layout.REFUSE)
        if gap.way_out is not None:
            self._jumps[gap.branch] = gap.way_out

    def finish(self) -> Image:
        image, rows = self._image, np.array(self._fields, np.int64).reshape(-1, INSTRUCTION_FIELDS)
        code = np.concatenate([image.code, rows.astype(np.int32)])
        addresses = code.view(np.int64)
        addresses[len(image.code) :, 0] = rows[:, 0]
        for place, table in self._tables.items():
            addresses[place, layout.SECOND_FIELD // 2] = table.ctypes.data
        for place, target in self._jumps.items():
            code[place, layout.COUNT_FIELD] = target - place
        added = self._pool.numbers[len(image.pool) :]  # The old part has been counting.
        return Image(
            code,
            np.concatenate([added[::-1], image.pool]),
            self._top,
            tuple(self._pieces),
            self._gaps,
            tuple(self._callees),
            frozenset(self._signatures),
            (*image.kept, *self._tables.values()),
        )

    def _add_body(self, gap: Gap) -> None:
        assembler = Assembler(self._pool, gap.site.top)
        assembler.assemble_body(gap.site)
        self.add_block(assembler, gap)

    def _add_stand_in(self, branch: int, operation: str) -> None:
        self._jumps[branch] = self._end
        self._encode(Instruction(operation, None, (), 0, 0, None))

    def _encode(self, instruction: Instruction) -> None:
        operation, target, sources, count, inner, detail = instruction
        form, places = instruction.form, [source.offset for source in sources[:3]]
        row = [0, 0, 0 if target is None else target.offset, *places, *[0] * (3 - len(places)), count, inner]
        if operation in op.ENTRYWISE:
            pass
        elif operation == layout.COPY and detail is not None:
            row[layout.TARGET_FIELD] += detail[0]
            row[layout.FIRST_FIELD] += detail[1]
        elif operation in (op.PRODUCT, op.TRANSPOSED_PRODUCT):
            row[layout.THIRD_FIELD] = detail
        elif operation == op.MOVE:
            self._tables[self._end] = np.array(detail + detail[-1:] * (-count % VECTOR_WIDTH), np.int64)
        elif operation in (op.BRANCH, op.LOOP, op.LEAVE):
            form = (op.BRANCH,)
            row[layout.TARGET_FIELD] = detail.counter if detail else self._pool.add((0.0,))
        elif operation in layout.RETURNING:
            row[layout.TARGET_FIELD] = layout.RETURNING.index(operation)
        if operation == op.CALL:
            self._tables[self._end] = self._describe_call(instruction)
        row[0] = self._handlers[form]
        self._fields += row

    def _describe_call(self, instruction: Instruction) -> np.ndarray:
        callee, buffers, count = instruction.detail, instruction.sources, instruction.count
        if callee not in self._callees:
            self._callees.append(callee)
        if isinstance(callee, str):
            widths = tuple(buffer.width for buffer in buffers)
            self._signatures.add((callee, widths[:count], widths[count:]))
        elif len(callee.sizes) + len(buffers) > layout.MAX_KERNEL_ARGUMENTS or not callee.sizes:
            raise ValueError(
                f"the kernel {callee.name} needs a size, and at most {layout.MAX_KERNEL_ARGUMENTS} arguments"
            )
        places = [number for buffer in buffers for number in (buffer.offset, buffer.width)]
        return np.array([self._callees.index(callee), count, len(buffers), *places], np.int64)
