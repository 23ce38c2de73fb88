"""Writes the entrywise instructions of a thread, so that their values stay in registers as far as they can.

A read from a device's memory takes hundreds of cycles. So instructions that follow each other on vectors of
one length share a loop, and only what is read elsewhere is stored.
"""

from collections.abc import Callable, Iterator, Sequence
from functools import partial
from typing import Any

from .. import operations as op
from ..backend.entries import DOUBLE, Entries
from ..backend.instructions import FORMULAS, Index, Writer, apply_formula
from ..backend.layout import Buffer, Instruction
from .library import call_library
from .memory import Interleaved, read_given

MAX_PART = 200  # instructions in one of LLVM's functions, which bounds both its time and a thread's stack
CONTROL = op.BRANCH, op.LOOP, op.LEAVE


def is_entrywise(instruction: Instruction) -> bool:
    """Tell whether an instruction is. A copy that shifts a vector is not."""
    operation, _, _, count, _, shifts = instruction
    return (operation in FORMULAS or operation in op.TRANSCENDENTAL) and (count == 1 or shifts is None)


def split_parts(instructions: Sequence[Instruction]) -> list[Sequence[Instruction]]:
    return [instructions[first : first + MAX_PART] for first in range(0, len(instructions), MAX_PART)]


def split_stretches(part: Sequence[Instruction]) -> Iterator[list[Instruction]]:
    """Give each instruction alone, or with the entrywise ones that can share its loop."""
    stretch, length = list[Instruction](), 1
    for instruction in part:
        # One number of a vector must wait for the whole loop.
        is_alone = not is_entrywise(instruction) or instruction.detail is not None
        has_other_length = length > 1 and instruction.count not in (1, length)
        if stretch and (is_alone or has_other_length):
            yield stretch
            stretch, length = [], 1
        if is_alone:
            yield [instruction]
        else:
            stretch.append(instruction)
            length = max(length, instruction.count)
    if stretch:
        yield stretch


def find_stored(instructions: Sequence[Instruction]) -> set[Buffer]:
    """Find the buffers of a block that are read where they are in no register."""
    stored = set[Buffer]()
    for part in split_parts(instructions):
        held = set[Buffer]()
        for stretch in split_stretches(part):
            for instruction in stretch:
                is_written_here, target = is_entrywise(instruction), instruction.target
                stored |= {
                    source for source in instruction.sources if not (is_written_here and source in held)
                }
                if is_written_here and target is not None and target.width == instruction.count:
                    held.add(target)
            held = {buffer for buffer in held if buffer.width == 1 and stretch[0].operation not in CONTROL}
    return stored


class Registers:
    """The single numbers that a part of a rule, or of a traced function, has computed so far."""

    def __init__(self, code: Any, stored: set[Buffer], is_rule: bool) -> None:
        self._code, self._stored, self._is_rule = code, stored, is_rule
        self._frame, self._known = Interleaved(code, code.function.args[0]), dict[Buffer, Entries]()

    def forget(self) -> None:
        self._known.clear()

    def write(self, stretch: Sequence[Instruction]) -> None:
        """Write the instructions on single numbers, and then the loop for the others."""
        looped = []
        for instruction in stretch:
            if instruction.count > 1:  # Its single operands may be overwritten before the loop.
                looped.append(
                    (instruction, {part: self._read(part) for part in instruction.sources if part.width == 1})
                )
                continue
            target_shift, source_shift = instruction.detail or (0, 0)
            self._compute(instruction, partial(self._read, shift=source_shift), target_shift, self._known)

        def write_entry(place: Entries, _: None) -> None:
            known: dict[Buffer, Entries] = {}

            def read(singles: dict[Buffer, Entries], part: Buffer) -> Entries:
                if part.width == 1:
                    return singles[part]
                return known[part] if part in known else self._frame.get_entry(place + part.offset)

            for instruction, singles in looped:
                self._compute(instruction, partial(read, singles), place, known)

        if looped:
            Writer(self._code).loop(looped[0][0].count, 1, write_entry)

    def _read(self, source: Buffer, shift: int = 0) -> Entries:
        if source.numbers is not None:
            return Entries(self._code, DOUBLE(source.numbers[shift]))
        if source.offset < 0 and not self._is_rule:
            return read_given(self._code, self._code.function.args[1], -1 - source.offset).convert(
                "bitcast", DOUBLE
            )
        return self._known[source] if source in self._known else self._frame.get_entry(source.offset + shift)

    def _compute(
        self,
        instruction: Instruction,
        read: Callable[..., Entries],
        place: Index,
        known: dict[Buffer, Entries],
    ) -> None:
        operation = instruction.operation
        target = instruction.target
        operands = list(map(read, instruction.sources))
        assert target is not None
        if operation in op.TRANSCENDENTAL:
            result = call_library(operation, *(operand.to_real() for operand in operands))
        else:
            result = apply_formula(operation, operands)
        if is_whole := target.width == instruction.count:
            known[target] = result
        if target in self._stored or not is_whole:
            self._frame.put_entry(place + target.offset, result)
