"""Writes a program and its functions as the code of one thread.

`registers` writes the entrywise instructions. Any other calls a routine that all of its shape share,
since the time to assemble grows with the length of the code.
"""

from __future__ import annotations

from collections.abc import Callable, Mapping, Sequence
from typing import Any

from llvmlite import ir

from .. import operations as op
from ..assembly import Assembler, Pool
from ..backend import layout
from ..backend.entries import BIT, BYTE, DOUBLE, LONG, WORD, Entries, declare
from ..backend.instructions import (
    TRANSFERRED,
    Writer,
    write_entrywise,
    write_rows,
    write_transfer,
)
from ..backend.layout import FRAME_HEADER, VECTOR_WIDTH, Instruction
from ..program import Kernel, Program
from . import layout as at
from .blocks import Blocks
from .layout import WARP
from .memory import GLOBAL_SPACE, INTEGERS, NUMBERS, Interleaved, read_given
from .registers import CONTROL, Registers, find_stored, is_entrywise, split_parts, split_stretches

TASK_PLACES = 1 + layout.MAX_KERNEL_ARGUMENTS + at.SPARE_PLACES  # before the room of a kernel


class ThreadCode:
    """The module of a rule. A thread's workspace holds its pool, its frame, and room for one callee."""

    def __init__(self, blocks: Blocks, functions: Mapping[str, Program]) -> None:
        self.module, self._blocks, self._routines = ir.Module(), blocks, dict[Any, Any]()
        self._room = blocks.top + VECTOR_WIDTH  # An instruction may read a vector beyond its operand.
        self._first_tensor = at.ADDRESSES + len(functions)
        # For each: the place of its shared numbers' address, its parts, and the places of its results.
        self._functions: dict[str, tuple[int, list[Any], list[int]]] = {}
        sizes = [TASK_PLACES + kernel.room for kernel in blocks.kernels]
        for place, (name, program) in enumerate(functions.items(), at.ADDRESSES):
            pool = Pool()
            for value in program.shared:  # So they lie from the frame downwards, in their order.
                pool.place(value)
            assembler = Assembler(pool)
            results = assembler.assemble_function(program)
            self._functions[name] = place, self._write_parts(assembler.instructions, is_rule=False), results
            sizes.append(assembler.top)
        self.workspace = len(blocks.pool) + self._room + max(sizes, default=0) + VECTOR_WIDTH  # in numbers
        self._write_entry(self._write_parts(blocks.outermost))

    def _begin(self, result: Any, parameters: Sequence[Any], name: str = "") -> Any:
        kind = ir.FunctionType(result, parameters)
        function = ir.Function(self.module, kind, name or f"part{len(self.module.globals)}")
        function.attributes.add("noinline")
        return ir.IRBuilder(function.append_basic_block())

    def _share(self, key: Any, result: Any, parameters: Sequence[Any], write: Callable[..., Any]) -> Any:
        """Give the routine of this key. `write` takes a Writer and the parameters, and gives the result."""
        if key not in self._routines:
            code = self._begin(result, parameters)
            returned = write(Writer(code), *code.function.args)
            code.ret_void() if returned is None else code.ret(returned)
            self._routines[key] = code.function
        return self._routines[key]

    def _add_table(self, kind: Any, numbers: Sequence[float]) -> Callable[[Entries], Entries]:
        """Add a constant, and give the way to read it."""
        entries = ir.Constant(ir.ArrayType(kind, len(numbers)), list(numbers))
        table = ir.GlobalVariable(self.module, entries.type, f"table{len(self.module.globals)}", GLOBAL_SPACE)
        table.initializer, table.global_constant = entries, True
        return lambda place: Entries(
            place.code, place.code.load(place.code.gep(table, [LONG(0), place.value]))
        )

    def _write_entry(self, parts: Sequence[Any]) -> None:
        code, pool = self._begin(ir.VoidType(), [INTEGERS], at.ENTRY_NAME), self._blocks.pool
        (given,) = code.function.args
        block, lane = (
            _read_register(code, name, WORD).convert("zext", LONG) for name in ("ctaid.x", "tid.x")
        )
        member = block * WARP + lane
        with code.if_then((member >= read_given(code, given, at.THREAD_COUNT)).value):
            code.ret_void()
        start = (
            read_given(code, given, at.WORKSPACES) + ((block * self.workspace + len(pool)) * WARP + lane) * 8
        )
        frame = Interleaved(code, code.inttoptr(start.value, NUMBERS))
        read_pool = self._add_table(DOUBLE, pool)
        Writer(code).loop(len(pool), 1, lambda k, _: frame.put_entry(-1 - k, read_pool(k)))
        # The time counts from the launch's first thread, so those that have had to wait end at once.
        now = _read_clock(code)
        exchanged = code.cmpxchg(code.gep(given, [LONG(at.BEGAN)]), LONG(0), now.value, "monotonic")
        began = Entries(code, code.extract_value(exchanged, 0))
        deadline = began.where(began.differs(0), now) + read_given(code, given, at.NANOSECONDS_ALLOWED)
        code.store(deadline.value, frame.locate(at.DEADLINE_PLACE, LONG))
        code.store(member.value, frame.locate(layout.MEMBER_ROW, LONG))
        frame.put_entry(layout.INTERRUPTION, now > deadline)
        _call_parts(code, parts, frame.start, given, code.ret_void)
        counts = code.inttoptr(read_given(code, given, at.CALL_COUNTS).value, INTEGERS)
        for place, counter in enumerate(self._blocks.counters.values()):
            calls = frame.get_entry(counter).convert("fptosi", LONG)
            code.atomic_rmw("add", code.gep(counts, [LONG(place)]), calls.value, "monotonic")
        flag = read_given(code, given, at.FINISHED_FLAGS) + member
        code.store(BYTE(1), code.inttoptr(flag.value, BYTE.as_pointer(GLOBAL_SPACE)))
        code.ret_void()

    def _write_parts(self, instructions: Sequence[Instruction], is_rule: bool = True) -> list[Any]:
        """Write a block as functions that are called in turn. Each tells whether the member leaves.

        They take the frame, and the launch's integers or else a traced function's shared numbers.
        """
        stored, parts = find_stored(instructions), []
        for part in split_parts(instructions):
            code = self._begin(BIT, [NUMBERS, INTEGERS])
            registers = Registers(code, stored, is_rule)
            for stretch in split_stretches(part):
                if is_entrywise(instruction := stretch[0]):
                    registers.write(stretch)
                elif instruction.operation in CONTROL:
                    self._write_control(code, instruction)
                    registers.forget()
                elif isinstance(kernel := instruction.detail, Kernel):
                    _call_kernel(code, instruction, self._room, self._blocks.counters[kernel.name])
                elif instruction.operation == op.CALL:
                    self._call_function(code, instruction, self._room)
                elif instruction.operation in TRANSFERRED:
                    self._write_transfer(code, instruction)
                elif instruction.target is not None:
                    self._write_rows(code, instruction)
            code.ret(BIT(0))
            parts.append(code.function)
        return parts

    def _write_control(self, code: Any, instruction: Instruction) -> None:
        (frame, given), site = code.function.args, instruction.detail
        test, body, after = (code.append_basic_block() for _ in range(3))
        code.branch(test)
        code.position_at_end(test)
        code.cbranch(
            Interleaved(code, frame).get_entry(instruction.sources[0].offset).to_mask().value, body, after
        )
        code.position_at_end(body)

        def leave() -> None:
            code.branch(after) if site is not None and site.line.detail.may_leave else code.ret(BIT(1))

        if site is None or (instructions := self._blocks.bodies.get(site.line)) is None:
            leave()
        else:
            _call_parts(code, self._write_parts(instructions), frame, given, leave)
            code.branch(test if instruction.operation == op.LOOP else after)
        code.position_at_end(after)

    def _write_rows(self, code: Any, instruction: Instruction) -> None:
        operation, target, sources, count, inner, _ = instruction
        assert target is not None
        is_copy = operation == layout.COPY
        detail: Any = None if is_copy else instruction.detail
        shifts = instruction.detail if is_copy else [0] * (1 + len(sources))

        def write(writer: Writer, *starts: Any) -> None:
            result, *operands = (Interleaved(writer.code, start) for start in starts)
            if is_copy:
                write_entrywise(writer, operation, result, operands, count)
            elif operation == op.MOVE:
                places = self._add_table(LONG, detail + detail[-1:] * (-count % VECTOR_WIDTH))
                write_rows(writer, operation, result, operands, (count, inner, places))
            else:
                write_rows(writer, operation, result, operands, (count, inner, detail))

        key, frame = (operation, count, inner, detail), Interleaved(code, code.function.args[0])
        places = [
            frame.locate(part.offset + shift) for part, shift in zip((target, *sources), shifts, strict=True)
        ]
        code.call(self._share(key, ir.VoidType(), [NUMBERS] * len(places), write), places)

    def _write_transfer(self, code: Any, instruction: Instruction) -> None:
        operation, target, sources, count, tensor, _ = instruction

        def write(writer: Writer, own: Any, start: Any, member: Any) -> Any:
            inner = writer.code
            rows = inner.inttoptr(start, TRANSFERRED[operation].as_pointer(GLOBAL_SPACE))
            row = inner.gep(rows, [inner.mul(member, LONG(count))])
            write_transfer(writer, operation, Interleaved(inner, own), row, count, BIT(1))
            return BIT(0)

        frame, given = Interleaved(code, code.function.args[0]), code.function.args[1]
        arguments = (
            frame.locate((target or sources[0]).offset),
            read_given(code, given, self._first_tensor + tensor).value,
            frame.read(layout.MEMBER_ROW, LONG).value,
        )
        with code.if_then(
            code.call(self._share((operation, count), BIT, [NUMBERS, LONG, LONG], write), arguments)
        ):
            code.ret(BIT(1))

    def _call_function(self, code: Any, instruction: Instruction, room: int) -> None:
        """Call a traced function in the room, and then look at the clock."""
        name, buffers, count = instruction.detail, instruction.sources, instruction.count
        place, parts, results = self._functions[name]

        def write(writer: Writer, start: Any, given: Any, *starts: Any) -> None:
            inner, first = writer.code, FRAME_HEADER
            frame, operands = Interleaved(inner, start), [Interleaved(inner, part) for part in starts]
            own, find_result = Interleaved(inner, frame.locate(room)), self._add_table(LONG, results)
            for buffer, operand in zip(buffers[:count], operands, strict=False):
                writer.loop(
                    buffer.width, 1, lambda k, _, a=operand, b=first: own.put_entry(b + k, a.get_entry(k))
                )
                first += buffer.width
            shared, first = inner.inttoptr(read_given(inner, given, place).value, INTEGERS), 0
            for part in parts:
                inner.call(part, [own.start, shared])
            for buffer, output in zip(buffers[count:], operands[count:], strict=True):
                writer.loop(
                    buffer.width,
                    1,
                    lambda k, _, a=output, b=first: a.put_entry(k, own.get_entry(find_result(b + k))),
                )
                first += buffer.width
            frame.put_entry(layout.INTERRUPTION, _read_clock(inner) > frame.read(at.DEADLINE_PLACE, LONG))

        frame = Interleaved(code, code.function.args[0])
        routine = self._share(
            (op.CALL, name), ir.VoidType(), [NUMBERS, INTEGERS, *[NUMBERS] * len(buffers)], write
        )
        code.call(routine, [*code.function.args, *(frame.locate(buffer.offset) for buffer in buffers)])


def name_kernel(kernel: Kernel) -> str:
    return f"kernel_{kernel.name}"


def _call_kernel(code: Any, instruction: Instruction, room: int, counter: int) -> None:
    """Lay a kernel's task out in the room, and call it. `kernels` says what its addresses are."""
    kernel, frame = instruction.detail, Interleaved(code, code.function.args[0])
    frame.put_entry(counter, frame.get_entry(counter) + 1)
    start = 8 * Entries(code, code.udiv(code.ptrtoint(frame.start, LONG), LONG(8 * WARP)))
    addresses = [(start + 8 * buffer.offset).value for buffer in instruction.sources]
    task = [LONG(0), *map(LONG, kernel.sizes), *addresses]  # The first says that it is not late.
    for place, number in enumerate(task, room):
        code.store(number, frame.locate(place, LONG))
    function = declare(code, name_kernel(kernel), LONG, 2, is_void=True)
    code.call(function, [(start + 8 * (room + more)).value for more in (1, TASK_PLACES)])


def _call_parts(code: Any, parts: Sequence[Any], frame: Any, given: Any, leave: Callable[[], Any]) -> None:
    for part in parts:
        with code.if_then(code.call(part, [frame, given])):
            leave()


def _read_register(code: Any, name: str, kind: Any) -> Entries:
    return Entries(code, code.call(declare(code, f"llvm.nvvm.read.ptx.sreg.{name}", kind, 0), []))


def _read_clock(code: Any) -> Entries:
    """Read the device's time in nanoseconds."""
    return _read_register(code, "globaltimer", LONG)
