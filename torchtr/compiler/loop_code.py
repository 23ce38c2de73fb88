"""Writes the machine code of an entrywise rule through LLVM.

The rule is called with `Entries`, whose operations write instructions: once for eight at a time, and once
for those that are left over.
"""

from __future__ import annotations

import ctypes
from collections.abc import Callable, Iterator, Sequence
from contextlib import contextmanager
from typing import Any

import torch
from llvmlite import ir

from ..batch import threads
from .backend.entries import Entries, compile_module

LOOP_WIDTH = 8
VECTOR, BY_MEMBER, BY_PARAMETER, FLOAT = range(4)  # the kinds of argument
# What is given begins with these. An address and two strides follow for each tensor.
PIECES, PIECE_SUMS, TOTALS, FLOATS, PIECE_COUNT, PARAMETER_COUNT, TENSORS = range(
    threads.GIVEN, threads.GIVEN + 7
)
_INTEGER, _DOUBLE = ir.IntType(64), ir.DoubleType()
_TYPES = {torch.float32: ir.FloatType(), torch.float64: _DOUBLE}


class Loop:
    """A kernel for `run_in_threads`, which takes each piece of each member for one item.

    `rule` takes a flat list of arguments of these `kinds` and dtypes. It returns the terms to sum, each with
    a mark if that is to be by parameter.
    """

    def __init__(
        self,
        rule: Callable[[list[Entries]], Sequence[tuple[Entries, bool]]],
        kinds: Sequence[tuple[int, torch.dtype]],
    ) -> None:
        self._rule, self._kinds = rule, [(kind, _TYPES[dtype]) for kind, dtype in kinds]
        self._type = next(element for kind, element in self._kinds if kind == VECTOR)
        module, self.marks = ir.Module(), list[bool]()
        for name, write in {"loop": self._write_loop, "add_up": self._write_addition}.items():
            function = ir.Function(module, ir.FunctionType(ir.VoidType(), [_INTEGER]), name)
            self._code, self._task = ir.IRBuilder(function.append_basic_block()), function.args[0]
            write()
        self._engine, signature = compile_module(module), ctypes.CFUNCTYPE(None, ctypes.c_int64)
        self.address = self._engine.get_function_address("loop")
        self._call, self._add_up = (
            signature(self.address),
            signature(self._engine.get_function_address("add_up")),
        )

    def __call__(self, task: int) -> None:
        self._call(task)

    def add_up(self, task: Any) -> None:
        """Add the pieces' sums to the totals, in their order, once the threads have finished this task."""
        task[threads.NEXT_MEMBER] = 0
        self._add_up(task.buffer_info()[0])

    @contextmanager
    def _draw_items(self) -> Iterator[tuple[Any, ...]]:
        """Repeat the code inside for each item, with its member, its start, its end and its parameter."""
        code, pieces = self._code, self._read(PIECE_COUNT)
        counter = self._locate(self._task, _INTEGER(threads.NEXT_MEMBER), _INTEGER)
        code.branch(head := code.append_basic_block())
        code.position_at_end(head)
        item = code.atomic_rmw("add", counter, _INTEGER(1), "monotonic")
        with code.if_then(code.icmp_signed(">=", item, self._read(threads.SIZE))):
            code.ret_void()
        piece = self._locate(self._read(PIECES), code.mul(code.srem(item, pieces), _INTEGER(3)), _INTEGER)
        yield (
            item,
            code.sdiv(item, pieces),
            *(code.load(code.gep(piece, [_INTEGER(field)])) for field in range(3)),
        )
        code.branch(head)

    def _write_addition(self) -> None:
        code = self._code
        with self._draw_items() as (item, member, _, _, parameter):
            for place, is_marked in enumerate(self.marks):
                slot = (
                    code.add(code.mul(member, self._read(PARAMETER_COUNT)), parameter)
                    if is_marked
                    else member
                )
                totals = code.load(self._locate(self._read(TOTALS), _INTEGER(place), _INTEGER))
                total = self._locate(totals, slot, _DOUBLE)
                code.store(code.fadd(code.load(total), code.load(self._locate_sum(item, place))), total)

    def _locate_sum(self, item: Any, place: int) -> Any:
        slot = self._code.add(self._code.mul(item, _INTEGER(len(self.marks))), _INTEGER(place))
        return self._locate(self._read(PIECE_SUMS), slot, _DOUBLE)

    def _write_loop(self) -> None:
        with self._draw_items() as drawn:
            self._write_piece(*drawn)

    def _write_piece(self, item: Any, member: Any, start: Any, stop: Any, parameter: Any) -> None:
        code = self._code
        sources = list(self._find_sources(member, parameter))
        middle = code.sub(stop, code.srem(code.sub(stop, start), _INTEGER(LOOP_WIDTH)))
        wide, narrow = self._run(sources, start, middle, LOOP_WIDTH), self._run(sources, middle, stop, 1)
        for place, sums in enumerate(zip(wide, narrow, strict=True)):
            total = _DOUBLE(0.0)
            for part in sums:
                for lane in range(part.type.count):
                    total = code.fadd(total, code.extract_element(part, _INTEGER(lane)))
            code.store(total, self._locate_sum(item, place))

    def _find_sources(self, member: Any, parameter: Any) -> Iterator[Any]:
        """Give the address of each vector's first entry, and the value of each other argument."""
        code, tensor, number = self._code, TENSORS, 0
        for kind, element in self._kinds:
            if kind == FLOAT:
                pointer, number = self._locate(self._read(FLOATS), _INTEGER(number), _DOUBLE), number + 1
            else:
                place = code.mul(member, self._read(tensor + 1))
                if kind == BY_PARAMETER:
                    place = code.add(place, code.mul(parameter, self._read(tensor + 2)))
                pointer, tensor = self._locate(self._read(tensor), place, element), tensor + 3
            yield pointer if kind == VECTOR else self._convert(code.load(pointer), self._type)

    def _run(self, sources: Sequence[Any], start: Any, stop: Any, width: int) -> list[Any]:
        """Write the loop over so many entries at a time, and give its sums in float64."""
        code, kind, wide = self._code, ir.VectorType(self._type, width), ir.VectorType(_DOUBLE, width)
        spread = [
            None if source.type.is_pointer else Entries(code, source).spread(width).value
            for source in sources
        ]
        before, (head, body, end) = code.block, (code.append_basic_block() for _ in range(3))
        code.branch(head)
        with code.goto_block(head):
            place = code.phi(_INTEGER)
        code.position_at_end(body)
        arguments = []
        for source, value in zip(sources, spread, strict=True):
            address = None if value else code.bitcast(code.gep(source, [place]), kind.as_pointer())
            arguments.append(Entries(code, value or code.load(address, align=1), address))
        sums, terms = [], self._rule(arguments)
        self.marks = [is_marked for _, is_marked in terms]
        for term, _ in terms:
            with code.goto_block(head):
                sums.append(code.phi(wide))
            sums[-1].add_incoming(ir.Constant(wide, None), before)
            sums[-1].add_incoming(code.fadd(sums[-1], self._convert(term.value, wide)), body)
        place.add_incoming(start, before)
        place.add_incoming(code.add(place, _INTEGER(width)), body)
        code.branch(head)
        code.position_at_end(head)
        code.cbranch(code.icmp_signed("<", place, stop), body, end)
        code.position_at_end(end)
        return sums

    def _read(self, place: int) -> Any:
        return self._code.load(self._locate(self._task, _INTEGER(place), _INTEGER))

    def _locate(self, address: Any, place: Any, kind: Any) -> Any:
        return self._code.gep(self._code.inttoptr(address, kind.as_pointer()), [place])

    def _convert(self, value: Any, kind: Any) -> Any:
        is_double = getattr(kind, "element", kind) == _DOUBLE
        return (self._code.fpext if is_double else self._code.fptrunc)(value, kind)
