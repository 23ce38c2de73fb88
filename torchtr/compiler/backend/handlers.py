"""The interpreter: a small function for each form of instruction, which ends by jumping to the next one's.

An instruction begins with its handler's address, so the code needs no table to be dispatched. Each jump has a
place of its own, which lets the processor predict it.
"""

from typing import Any

import numpy as np
from llvmlite import ir
from numba import types
from numba.extending import intrinsic

from ...batch.compilation import compile_function
from .. import operations as op
from . import layout
from .entries import DOUBLE, LONG, WORD, Entries
from .instructions import TRANSFERRED, Index, Memory, Writer, write_entrywise, write_rows, write_transfer
from .series import write_transcendental

# It takes the frame and its instruction. In the end one returns its instruction's address, or 0 on an error.
HANDLER = ir.FunctionType(LONG, [DOUBLE.as_pointer(), WORD.as_pointer()])


def begin_handler(module: Any, name: str) -> Any:
    function = ir.Function(module, HANDLER, name)
    function.attributes.add("nounwind")
    return ir.IRBuilder(function.append_basic_block())


def go_on(code: Any, distance: Index) -> None:
    """Jump to the instruction that lies so many further on."""
    frame, instruction = code.function.args
    fields = distance * layout.INSTRUCTION_FIELDS
    following = code.gep(instruction, [LONG(fields) if isinstance(fields, int) else fields.value])
    handler = code.load(code.bitcast(following, HANDLER.as_pointer().as_pointer()))
    code.ret(code.call(handler, [frame, following], tail="musttail"))


class _Handler:
    """Writes one handler."""

    def __init__(self, module: Any, form: tuple[Any, ...]) -> None:
        self.code = code = begin_handler(module, ".".join(["torchtr", *map(str, form)]))
        self._frame, self._instruction = Memory(code, code.function.args[0]), code.function.args[1]
        self._writer, (operation, *uniform) = Writer(code), form
        if operation in layout.RETURNING:
            code.ret(code.ptrtoint(self._instruction, LONG))
            return
        if operation == layout.JUMP:
            go_on(code, self._read(layout.COUNT_FIELD))
            return
        if operation == op.BRANCH:
            self._write_branch()
        elif operation in layout.LOADING + layout.STORING:
            self._write_transfer(operation)
        elif uniform or operation == layout.FILL:
            self._write_entrywise(operation, uniform or [True], bool(uniform) and all(uniform))
        else:
            self._write_rows(operation)
        go_on(code, 1)

    def _read(self, field: int) -> Entries:
        code = self.code
        return Entries(code, code.sext(code.load(code.gep(self._instruction, [LONG(field)])), LONG))

    def _locate(self, field: int, is_uniform: bool = False) -> Memory:
        return Memory(self.code, self._frame.locate(self._read(field)), is_uniform)

    def _write_branch(self) -> None:
        with self.code.if_then(self._locate(layout.FIRST_FIELD).get_entry(0).to_mask().value):
            counter = self._locate(layout.TARGET_FIELD)
            counter.put_entry(0, counter.get_entry(0) + 1)
            go_on(self.code, self._read(layout.COUNT_FIELD))

    def _write_entrywise(self, operation: str, uniform: list[bool], is_single: bool) -> None:
        operands = [self._locate(field, flag) for field, flag in enumerate(uniform, layout.FIRST_FIELD)]
        target = self._locate(layout.TARGET_FIELD)
        count = None if is_single else self._read(layout.COUNT_FIELD)
        if operation not in op.TRANSCENDENTAL:
            write_entrywise(self._writer, operation, target, operands, count)
            return
        # Lanes that no member is in would only cost calls of the library.
        count = None if count is None else count.clamp_max(self._frame.read(layout.USED_LANES, LONG))
        write_transcendental(self._writer, operation, target, operands, count)

    def _write_rows(self, operation: str) -> None:
        code, operands = self.code, [self._locate(layout.FIRST_FIELD), self._locate(layout.SECOND_FIELD)]
        detail: Any = self._read(layout.THIRD_FIELD)
        if operation == op.MOVE:
            field = code.gep(self._instruction, [LONG(layout.SECOND_FIELD)])
            table = code.load(code.bitcast(field, LONG.as_pointer().as_pointer()))

            def detail(at: Entries) -> Entries:
                return Entries(code, code.load(code.gep(table, [at.value])))

        sizes = self._read(layout.COUNT_FIELD), self._read(layout.INNER_FIELD), detail
        write_rows(self._writer, operation, self._locate(layout.TARGET_FIELD), operands, sizes)

    def _write_transfer(self, operation: str) -> None:
        """Find the member's row of a tensor, and copy between it and the frame."""
        code, count, is_load = self.code, self._read(layout.COUNT_FIELD), operation in layout.LOADING
        table = self._frame.read(layout.TENSOR_TABLE, TRANSFERRED[operation].as_pointer().as_pointer()).value
        tensor = code.load(code.gep(table, [self._read(layout.INNER_FIELD).value]))
        row = code.gep(tensor, [(self._frame.read(layout.MEMBER_ROW, LONG) * count).value])
        own = self._locate(layout.TARGET_FIELD if is_load else layout.FIRST_FIELD)

        write_transfer(self._writer, operation, own, row, count, LONG(0))


@intrinsic
def _write_handlers(_: Any, address: Any) -> Any:
    """Add the handlers to the code that numba compiles and caches, and list them at this address."""

    def generate(context: Any, code: Any, signature: Any, arguments: Any) -> None:
        table = code.inttoptr(arguments[0], LONG.as_pointer())
        for place, form in enumerate(layout.list_forms()):
            function = _Handler(code.module, form).code.function
            function.linkage = "internal"
            code.store(code.ptrtoint(function, LONG), code.gep(table, [LONG(place)]))

    return types.void(types.int64), generate


def _list_handlers(address: int) -> None:
    _write_handlers(address)


def find_handlers() -> dict[tuple[Any, ...], int]:
    """Give the address of each form's handler."""
    forms = layout.list_forms()
    addresses = np.zeros(len(forms), np.int64)
    _LISTING(addresses.ctypes.data)
    return dict(zip(forms, addresses.tolist(), strict=True))


_LISTING = compile_function(_list_handlers, [op])
