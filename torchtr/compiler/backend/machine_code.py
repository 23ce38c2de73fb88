"""The second tier: runs of instructions as machine code, with their places and sizes built in.

Each run becomes one more handler, which takes the place of its first instruction and jumps past its last. So
the interpreter still does the branches, the calls and whatever is rare. Within a run, short values stay in
registers, and are stored only if something else needs them.
"""

from __future__ import annotations

from collections.abc import Iterator, Sequence
from typing import Any

from llvmlite import ir

from .. import operations as op
from . import layout
from .entries import DOUBLE, LONG, Entries, compile_module
from .handlers import begin_handler, go_on
from .instructions import FORMULAS, Index, Memory, Writer, write_entrywise, write_rows
from .layout import VECTOR_WIDTH, Buffer, Instruction

COMPILED = {*FORMULAS, *layout.STRAIGHT, *op.ROW_REDUCTIONS}
MAX_RUN = 200  # LLVM's time grows faster than a block's length.
MAX_UNROLLED_WORK = 24  # An instruction with at most so many operations on vectors is written out.


def compile_pieces(
    pieces: Sequence[tuple[int, Sequence[Instruction]]], width: int
) -> tuple[Any, dict[int, int]]:
    """Compile blocks, each with its start. Give what holds the code, and the new handlers by place.

    Vectors have this `width`, which may differ from the usual one only if all instructions are entrywise.
    """
    module, names = ir.Module(), {}
    for start, instructions in pieces:
        last_reads = {source: place for place, part in enumerate(instructions) for source in part.sources}
        for run in _list_runs(instructions):
            names[start + run.start] = name = f"run{start + run.start}"
            code, known = begin_handler(module, name), dict[Buffer, _Held]()
            frame = _Frame(code, width)
            for instruction in instructions[run.start : run.stop]:
                target = _write(frame, instruction, known)
                if last_reads.get(target.buffer, run.stop) >= run.stop:
                    target.store()
            go_on(code, len(run))
    engine = compile_module(module)
    return engine, {place: engine.get_function_address(name) for place, name in names.items()}


def _list_runs(instructions: Sequence[Instruction]) -> Iterator[range]:
    start = 0
    for place, instruction in enumerate(instructions):  # The last is a jump or a return.
        is_long_move = instruction.operation == op.MOVE and instruction.count > MAX_UNROLLED_WORK
        is_compiled = instruction.operation in COMPILED and not is_long_move
        if not is_compiled or place - start == MAX_RUN:
            if place > start:
                yield range(start, place)
            start = place + (not is_compiled)


def _write(frame: _Frame, instruction: Instruction, known: dict[Buffer, _Held]) -> _Held:
    operation, buffer, sources, count, inner, detail = instruction
    assert buffer is not None
    held = [known.get(part) or known.setdefault(part, _Held(frame, part)) for part in (buffer, *sources)]
    is_small = _count_work(instruction) <= MAX_UNROLLED_WORK
    starts = detail if operation == layout.COPY and detail else (0,) * len(held)
    if not starts[0]:
        held[0].begin()
    if not is_small:  # A loop's values and places are not known here, so it works on memory.
        for part in held:
            part.store()
        held[0].forget()
    target, *operands = (
        _Shifted(part if is_small else part.memory, start) for part, start in zip(held, starts, strict=True)
    )
    writer = Writer(frame.code, MAX_UNROLLED_WORK * VECTOR_WIDTH * is_small, frame.width)
    if operation in FORMULAS:
        write_entrywise(writer, operation, target, operands, None if count == 1 else count)
    elif operation == op.MOVE:
        write_rows(
            writer, operation, target, operands, (count, 0, lambda at: detail[at] if at < count else None)
        )
    else:
        write_rows(writer, operation, target, operands, (count, inner, detail))
    return held[0]


def _count_work(instruction: Instruction) -> int:
    operation, _, _, count, inner, detail = instruction
    if operation in FORMULAS:
        return -(-count // VECTOR_WIDTH)
    if operation in (op.PRODUCT, op.TRANSPOSED_PRODUCT):
        return int(detail * inner * -(-count // VECTOR_WIDTH))
    if operation == op.TILE:
        return inner * -(-count // VECTOR_WIDTH)
    return count if operation == op.MOVE else count * -(-inner // VECTOR_WIDTH)


class _Shifted:
    """An operand from one of its entries on."""

    def __init__(self, whole: Any, start: int) -> None:
        self._whole, self._start = whole, start

    def _shift(self, place: Index) -> Index:
        return place + self._start if self._start else place

    def get_vector(self, place: Index) -> Entries:
        return self._whole.get_vector(self._shift(place))

    def get_entry(self, place: Index) -> Entries:
        return self._whole.get_entry(self._shift(place))

    def put_vector(self, place: Index, vector: Entries) -> None:
        self._whole.put_vector(self._shift(place), vector)

    def put_entry(self, place: Index, number: Entries) -> None:
        self._whole.put_entry(self._shift(place), number)


class _Frame:
    """Gives each address once, since LLVM's time goes by the number of instructions."""

    def __init__(self, code: Any, width: int) -> None:
        self.code, self.width, start = code, width, code.function.args[0]
        self._starts = {True: start, False: code.bitcast(start, ir.VectorType(DOUBLE, width).as_pointer())}
        self._addresses: dict[tuple[int, bool], Any] = {}

    def locate(self, offset: int, kind: Any) -> Any:
        if (address := self._addresses.get(key := (offset, kind is DOUBLE))) is None:
            count, rest = (offset, 0) if kind is DOUBLE else divmod(offset, self.width)
            if rest:
                address = self.code.bitcast(self.locate(offset, DOUBLE), kind.as_pointer())
            else:
                address = self.code.gep(self._starts[kind is DOUBLE], [LONG(count)])
            self._addresses[key] = address
        return address


class _Placed(Memory):
    """A buffer at its known place in the frame."""

    def __init__(self, frame: _Frame, buffer: Buffer) -> None:
        super().__init__(frame.code, None, buffer.width == 1, frame.width)
        self._frame, self._offset = frame, buffer.offset

    def locate(self, place: Index, kind: Any = DOUBLE) -> Any:
        if isinstance(place, int):
            return self._frame.locate(self._offset + place, kind)
        self.start = self._frame.locate(self._offset, DOUBLE)
        return super().locate(place, kind)


class _Held:
    """A buffer within a run: its number or its aligned vectors, as far as they are in registers."""

    def __init__(self, frame: _Frame, buffer: Buffer) -> None:
        self.buffer, self.memory, self._code = buffer, _Placed(frame, buffer), frame.code
        self._parts: dict[int, Entries] = {}  # by their first entry
        self._unstored: set[int] = set()
        self._is_new = False  # whether all that has been written to it is among the parts
        if buffer.numbers is not None and buffer.width == 1:
            self._parts[0] = Entries(frame.code, DOUBLE(buffer.numbers[0]))

    def begin(self) -> None:
        """Drop the value that it had, before it is written anew."""
        self._parts, self._unstored, self._is_new = {}, set(), True

    def store(self) -> None:
        for place in sorted(self._unstored):
            (self.memory.put_entry if self.buffer.width == 1 else self.memory.put_vector)(
                place, self._parts[place]
            )
        self._unstored = set()

    def forget(self) -> None:
        """Leave it to memory alone."""
        self.store()
        self._parts, self._is_new = {}, False

    def get_vector(self, place: int) -> Entries:
        if self.buffer.width == 1:
            return self.get_entry(0).spread(self.memory.width)
        if place % self.memory.width:
            self.store()
            return self.memory.get_vector(place)
        if place not in self._parts:
            self._parts[place] = self.memory.get_vector(place)
        return self._parts[place]

    def get_entry(self, place: int) -> Entries:
        if self.buffer.width == 1:
            if not self._parts:
                self._parts[0] = self.memory.get_entry(0)
            return self._parts[0]
        part = self._parts.get(place - place % self.memory.width)
        return (
            self.memory.get_entry(place)
            if part is None
            else part.to_real().get_lane(place % self.memory.width)
        )

    def put_vector(self, place: int, vector: Entries) -> None:
        if self.buffer.width == 1:
            self.put_entry(0, vector.get_lane(0))
        elif place % self.memory.width or not self._is_new:
            self.forget()
            self.memory.put_vector(place, vector)
        else:
            self._parts[place] = vector
            self._unstored.add(place)

    def put_entry(self, place: int, number: Entries) -> None:
        start = place - place % self.memory.width
        if not self._is_new:
            self.forget()
            self.memory.put_entry(place, number)
            return
        if self.buffer.width > 1:
            earlier = self._parts[start].to_real() if start in self._parts else Writer(self._code).fill(0.0)
            number = earlier.with_lane(place - start, number.to_real())
        self._parts[start] = number
        self._unstored.add(start)
