"""Checks a program before it runs. The back end trusts each width, and would read or write out of bounds."""

from collections.abc import Iterable, Sequence
from itertools import chain

from . import operations as op
from .program import BOOLEAN, PROMOTION_ORDER, REAL, Block, Program, Value
from .recording import TooLarge

_RANKS = {dtype: rank for rank, dtype in enumerate(PROMOTION_ORDER)}


class InvalidProgram(TypeError):
    """A line reads a value that is not at hand, or one of the wrong width or type."""


def validate(program: Program) -> None:
    """Check all blocks that have been recorded."""
    validate_block(program.block, chain(program.loads, program.shared, *program.parameters), program.name)
    if program.tables and sum(program.tables) != len(program.block.results):
        raise InvalidProgram(f"the results of {program.name} do not fill its outputs")


def validate_body(line: Value) -> None:
    """Check the recorded block of a branch or a loop. It may read only what it has captured."""
    body = line.detail
    validate_block(
        body.block, [*body.captures, *(line.outputs if line.operation == op.LOOP else ())], body.name
    )
    if not _fill(line.outputs, body.block.results):
        raise InvalidProgram(f"the results of {body.name} are not like its outputs")


def validate_block(block: Block, given: Iterable[Value], name: str) -> None:
    known = set(given)
    for line in block.lines:
        _check_known(line.list_reads(), known, name)
        if not _is_well_typed(line):
            operands = ", ".join(f"{value.dtype}[{value.width}]" for value in line.operands)
            raise InvalidProgram(
                f"in {name}, {line.operation} cannot make {line.dtype}[{line.width}] of {operands}"
            )
        if line.operation in (op.BRANCH, op.LOOP) and line.detail.block is not None:
            validate_body(line)
        known.update(line.outputs or (line,))
    _check_known(block.results, known, name)


def _check_known(values: Iterable[Value], known: set[Value], name: str) -> None:
    for value in values:
        if value not in known and value.operation not in (op.CONSTANT, op.INTERRUPTED):
            raise InvalidProgram(f"{name} reads the result of a {value.operation} that it was not given")


def _fill(outputs: Sequence[Value], values: Sequence[Value]) -> bool:
    """Tell whether the outputs can take these values."""
    return len(outputs) == len(values) and all(
        output.width == value.width and _RANKS[value.dtype] <= _RANKS[output.dtype]
        for output, value in zip(outputs, values, strict=True)
    )


def _is_well_typed(line: Value) -> bool:
    operation, operands = line.operation, line.operands
    if operation in op.ENTRYWISE:
        widths = {value.width for value in operands}
        fit = len(operands) == op.ENTRYWISE[operation] and line.width in widths and widths <= {1, line.width}
        return fit and _has_entrywise_types(line)
    if operation == op.CALL:
        return all(value.width > 0 for value in (*operands, *line.outputs))
    if operation in (op.BRANCH, op.LOOP, op.LEAVE):
        is_tested = (operands[0].dtype, operands[0].width) == (BOOLEAN, 1)
        return is_tested and _fill(line.outputs, operands if operation == op.LOOP else operands[1:])
    if operation == op.ANY_OF_ROW and operands[0].dtype != BOOLEAN:
        return False
    is_wide_enough = all(_RANKS[value.dtype] <= _RANKS[line.dtype] for value in operands)
    return (
        line.width > 0 and is_wide_enough and _has_fitting_widths(line, *(value.width for value in operands))
    )


def _has_entrywise_types(line: Value) -> bool:
    operation, operands = line.operation, line.operands
    if line.dtype == REAL and operation != op.WHERE:
        return operation not in op.COMPARING and operation not in op.LOGICAL
    if operation in op.COMPARING:
        return line.dtype == BOOLEAN
    if operation == op.WHERE:
        return operands[0].dtype == BOOLEAN and all(
            _RANKS[part.dtype] <= _RANKS[line.dtype] for part in operands
        )
    if operation in op.LOGICAL:
        return all(value.dtype == BOOLEAN for value in (line, *operands))
    return line.dtype != BOOLEAN and operation not in op.TRANSCENDENTAL


def _has_fitting_widths(line: Value, first: int, *others: int) -> bool:
    operation, width, detail = line.operation, line.width, line.detail
    if operation == op.JOIN:
        return first + sum(others) == width
    if operation == op.APPLY:
        return len(others) == 1 and first == width * others[0]
    if operation in (op.PRODUCT, op.TRANSPOSED_PRODUCT):
        return width % detail == first % detail == 0 and others == (first // detail * (width // detail),)
    if others:
        return False
    if operation == op.SLICE:
        return bool(0 <= detail <= first - width)
    if operation == op.MOVE:
        return bool(len(detail) == width and min(detail) >= 0 and max(detail) < first)
    if operation in (op.REPEAT, op.TILE):
        return width % first == 0
    return operation in op.ROW_REDUCTIONS and first % width == 0


def open_body(line: Value) -> bool:
    """Record and check the body of a rare branch. False means that it is too large."""
    try:
        line.detail.open()
    except TooLarge:
        return False
    validate_body(line)
    return True
