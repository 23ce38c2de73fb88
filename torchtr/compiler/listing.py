"""Prints a program."""

from collections import defaultdict
from collections.abc import Iterator, Sequence
from itertools import chain, count

from . import operations as op
from .program import BOOLEAN, INTEGER, REAL, Block, Kernel, Program, Value

TYPE_NAMES = {BOOLEAN: "mask", INTEGER: "integer", REAL: "real"}


def list_program(program: Program) -> str:
    """Give a line of text for each line of the program, with the bodies indented."""
    printer = _Printer()
    given = printer.declare([*program.loads, *chain(*program.parameters), *program.shared])
    return "\n".join([f"{program.name}({given})", *printer.list_block(program.block, "  ")])


class _Printer:
    def __init__(self) -> None:
        self._numbers = defaultdict[Value, int](count().__next__)

    def name(self, value: Value) -> str:
        if value.operation == op.CONSTANT:
            return repr(value.detail[0] if value.width == 1 else list(value.detail))
        return op.INTERRUPTED if value.operation == op.INTERRUPTED else f"%{self._numbers[value]}"

    def declare(self, values: Sequence[Value]) -> str:
        return ", ".join(f"{self.name(value)}: {TYPE_NAMES[value.dtype]}[{value.width}]" for value in values)

    def list_block(self, block: Block, indent: str) -> Iterator[str]:
        for line in block.lines:
            made = f"{self.declare(line.outputs or [line])} = " if line.outputs or line.width else ""
            operands = ", ".join(map(self.name, line.operands))
            yield f"{indent}{made}{line.operation}{_describe_detail(line)} {operands}"
            if line.operation in (op.BRANCH, op.LOOP):
                inner = line.detail.block
                yield from (
                    self.list_block(inner, indent + "  ") if inner else [f"{indent}  (not yet recorded)"]
                )
        yield f"{indent}give {', '.join(map(self.name, block.results))}"


def _describe_detail(line: Value) -> str:
    if line.operation in (op.BRANCH, op.LOOP) or isinstance(line.detail, Kernel):
        return f"<{line.detail.name}>"
    if line.operation == op.MOVE:
        return f"<{' '.join(map(str, line.detail))}>"
    return "" if line.detail is None else f"<{line.detail}>"
