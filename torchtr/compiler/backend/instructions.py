"""What each instruction computes. A size or a place is a Python integer where it is known beforehand."""

from __future__ import annotations

import math
from collections.abc import Callable, Sequence
from typing import Any, Protocol

from llvmlite import ir

from .. import operations as op
from . import layout
from .entries import BIT, BYTE, DOUBLE, LONG, SINGLE, Entries
from .layout import VECTOR_WIDTH

Index = Any  # an integer, or Entries of one
MAX_WHOLE = 2.0**53  # From here on float64 lacks some integers.
TRANSFERRED = dict(zip(layout.LOADING + layout.STORING, (BYTE, LONG, DOUBLE) * 2, strict=True))  # the types


class Operand(Protocol):
    def get_vector(self, place: Index) -> Entries: ...

    def get_entry(self, place: Index) -> Entries: ...

    def put_vector(self, place: Index, vector: Entries) -> None: ...

    def put_entry(self, place: Index, number: Entries) -> None: ...


class Memory:
    """An operand at an address. One that `is_uniform` has one number, which stands for all entries."""

    def __init__(self, code: Any, start: Any, is_uniform: bool = False, width: int = VECTOR_WIDTH) -> None:
        self._code, self.start, self._is_uniform, self.width = code, start, is_uniform, width
        self._vector = ir.VectorType(DOUBLE, width)

    def locate(self, place: Index, kind: Any = DOUBLE) -> Any:
        code, is_known = self._code, isinstance(place, int)
        address = (
            self.start
            if is_known and not place
            else code.gep(self.start, [LONG(place) if is_known else place.value])
        )
        return address if kind is DOUBLE else code.bitcast(address, kind.as_pointer())

    def read(self, place: Index, kind: Any) -> Entries:
        return Entries(self._code, self._code.load(self.locate(place, kind), align=8))

    def get_vector(self, place: Index) -> Entries:
        return self.get_entry(0).spread(self.width) if self._is_uniform else self.read(place, self._vector)

    def get_entry(self, place: Index) -> Entries:
        return self.read(0 if self._is_uniform else place, DOUBLE)

    def put_vector(self, place: Index, vector: Entries) -> None:
        self._code.store(vector.to_real().value, self.locate(place, self._vector), align=8)

    def put_entry(self, place: Index, number: Entries) -> None:
        self._code.store(number.to_real().value, self.locate(place), align=8)


class Writer:
    """Writes loops. One whose length is known is written out, if it has at most `max_unrolled` turns."""

    def __init__(self, code: Any, max_unrolled: float = 0, width: int = VECTOR_WIDTH) -> None:
        self.code, self.max_unrolled, self.width = code, max_unrolled, width  # of entrywise vectors

    def loop(self, count: Index, step: int, body: Callable[..., Any], carried: Entries | None = None) -> Any:
        """Run `body(place, carried)` for each place from 0 up to `count`, which is at least 1."""
        if isinstance(count, int) and count <= step * self.max_unrolled:
            for known in range(0, count, step):
                carried = body(known, carried)
            return carried
        code, before = self.code, self.code.block
        code.branch(head := code.append_basic_block())
        code.position_at_end(head)
        starts = [LONG(0)] + ([] if carried is None else [carried.value])
        place, *others = phis = [Entries(code, code.phi(start.type)) for start in starts]
        result, following = body(place, others[0] if others else None), place + step
        for phi, start, end in zip(phis, starts, (following, result), strict=False):
            phi.value.add_incoming(start, before)
            phi.value.add_incoming(end.value, code.block)
        branch = code.cbranch((following < count).value, head, after := code.append_basic_block())
        branch.set_metadata("llvm.loop", _keep_as_written(code.module))
        code.position_at_end(after)
        return result

    def fill(self, number: float) -> Entries:
        return Entries(self.code, DOUBLE(number)).spread()

    def mark_first(self, count: Index) -> Entries:
        """Mark so many lanes."""
        if isinstance(count, int):
            marks = [int(lane < count) for lane in range(VECTOR_WIDTH)]
            return Entries(self.code, ir.Constant(ir.VectorType(BIT, VECTOR_WIDTH), marks))
        lanes = ir.Constant(ir.VectorType(LONG, VECTOR_WIDTH), list(range(VECTOR_WIDTH)))
        return Entries(self.code, lanes) < count.spread()


def _keep_as_written(module: Any) -> Any:
    """Make the mark of a loop that LLVM must not unroll. Most run once, and would pay for the preparation."""
    mark = ir.MDValue(module, [], name=str(len(module.metadata)))
    options = ["llvm.loop.unroll.disable"], ["llvm.loop.isvectorized", ir.IntType(32)(1)]
    mark.operands = (mark, *map(module.add_metadata, options))
    return mark


def _find_larger(a: Entries, b: Entries) -> Entries:
    return b.where(b.differs(b), b.where(b > a, a))


def _find_smaller(a: Entries, b: Entries) -> Entries:
    return b.where(b.differs(b), b.where(b < a, a))


def _select(mask: Entries, chosen: Entries, other: Entries) -> Entries:
    if not (chosen.is_mask and other.is_mask):
        chosen, other = chosen.to_real(), other.to_real()
    return chosen.where(mask.to_mask(), other)


FORMULAS: dict[str, Callable[..., Entries]] = {
    op.ADD: Entries.__add__,
    op.SUB: Entries.__sub__,
    op.MUL: Entries.__mul__,
    op.DIV: Entries.__truediv__,
    op.MAXIMUM: _find_larger,
    op.MINIMUM: _find_smaller,
    op.COPYSIGN: lambda a, b: a.call("copysign", b),
    op.NEGATE: Entries.__neg__,
    op.ABS: Entries.abs,
    op.SQRT: Entries.sqrt,
    op.FLOOR: Entries.floor,
    op.ROUND: lambda a: a.call("rint"),
    op.TO_SINGLE: lambda a: a.convert("fptrunc", SINGLE).convert("fpext", DOUBLE),
    op.ADD_PRODUCT: lambda a, b, c: a * b + c,
    op.LESS: Entries.__lt__,
    op.AT_MOST: Entries.__le__,
    op.EQUAL: Entries.equals,
    op.UNEQUAL: Entries.differs,
    op.AND: Entries.__and__,
    op.OR: lambda a, b: a | b,
    op.NOT: Entries.__invert__,
    op.WHERE: _select,
    layout.COPY: lambda a: a,
    layout.FILL: lambda a: a,
}
# How two entries are joined, and what stands in the lanes beyond a row's end.
JOINS: dict[str, tuple[Callable[[Entries, Entries], Entries], float]] = {
    op.SUM: (Entries.__add__, 0.0),
    op.APPLY: (Entries.__add__, 0.0),
    op.MAX_OF_ROW: (_find_larger, -math.inf),
    op.MIN_OF_ROW: (_find_smaller, math.inf),
}


def apply_formula(operation: str, values: list[Entries]) -> Entries:
    if operation not in (op.WHERE, layout.COPY, layout.FILL):
        values = [value.to_mask() if operation in op.LOGICAL else value.to_real() for value in values]
    return FORMULAS[operation](*values)


def write_entrywise(
    writer: Writer, operation: str, target: Operand, operands: Sequence[Operand], count: Index | None
) -> None:
    """Compute `count` entries, or for None a single number."""
    if count is None:
        target.put_entry(0, apply_formula(operation, [operand.get_entry(0) for operand in operands]))
        return
    writer.loop(
        count,
        writer.width,
        lambda at, _: target.put_vector(
            at, apply_formula(operation, [part.get_vector(at) for part in operands])
        ),
    )


def write_rows(
    writer: Writer,
    operation: str,
    target: Operand,
    operands: Sequence[Operand],
    sizes: tuple[Index, Index, Any],
) -> None:
    """Compute what is not entrywise. The `sizes` are an instruction's count, its inner and its detail."""
    (count, inner, detail), source = sizes, operands[0]
    if operation == op.MOVE:
        writer.loop(
            count, VECTOR_WIDTH, lambda at, _: target.put_vector(at, _gather(writer, source, detail, at))
        )
    elif operation == op.REPEAT:

        def spread_entry(row: Index, _: None) -> None:
            vector = source.get_entry(row).spread()
            writer.loop(inner, VECTOR_WIDTH, lambda at, _: target.put_vector(row * inner + at, vector))

        writer.loop(count, 1, spread_entry)
    elif operation == op.TILE:

        def copy_whole(row: Index, _: None) -> None:
            writer.loop(
                count, VECTOR_WIDTH, lambda at, _: target.put_vector(row * count + at, source.get_vector(at))
            )

        writer.loop(inner, 1, copy_whole)
    elif operation in (op.PRODUCT, op.TRANSPOSED_PRODUCT):
        _write_product(writer, target, operands, (detail, inner, count), operation == op.TRANSPOSED_PRODUCT)
    else:
        writer.loop(
            count,
            1,
            lambda row, _: target.put_entry(row, _reduce(writer, operation, operands, row * inner, inner)),
        )


def write_transfer(
    writer: Writer, operation: str, own: Operand, row: Any, count: Index, refusal: Any
) -> None:
    """Copy from or to a tensor's `row`, and not beyond its end. Too large an integer returns `refusal`."""
    code, kind = writer.code, TRANSFERRED[operation]

    def check(number: Entries) -> Entries:
        if kind is LONG:
            with code.if_then((number.abs() >= MAX_WHOLE).value, likely=False):
                code.ret(refusal)
        return number

    def load(at: Entries, _: None) -> None:
        entry = Entries(code, code.load(code.gep(row, [at.value])))
        own.put_entry(at, entry if kind is DOUBLE else check(entry.convert("sitofp", DOUBLE)))

    def store(at: Entries, _: None) -> None:
        entry = check(own.get_entry(at))
        code.store(
            (entry if kind is DOUBLE else entry.convert("fptosi", kind)).value, code.gep(row, [at.value])
        )

    writer.loop(count, 1, load if operation in layout.LOADING else store)


def _gather(
    writer: Writer, source: Operand, find_place: Callable[[Index], Index | None], start: Index
) -> Entries:
    vector = writer.fill(0.0)
    for lane in range(VECTOR_WIDTH):
        if (place := find_place(start + lane)) is not None:
            vector = vector.with_lane(lane, source.get_entry(place).to_real())
    return vector


def _reduce(
    writer: Writer, operation: str, operands: Sequence[Operand], start: Index, count: Index
) -> Entries:
    """Reduce one row: first lane by lane, and then the lanes by halves."""
    if operation == op.ANY_OF_ROW:

        def add_marks(at: Index, total: Entries) -> Entries:
            return total | (operands[0].get_vector(start + at).to_mask() & writer.mark_first(count - at))

        return writer.loop(count, VECTOR_WIDTH, add_marks, writer.mark_first(0)).any()
    join, neutral = JOINS[operation]

    def add_terms(at: Index, total: Entries) -> Entries:
        terms = operands[0].get_vector(start + at).to_real()
        terms = terms * operands[1].get_vector(at).to_real() if operation == op.APPLY else terms
        terms = terms.where(writer.mark_first(count - at), neutral)
        return terms if isinstance(at, int) and not at else join(total, terms)

    # Joining this start changes no number, not even a zero's sign, so written out the loop can do without it.
    total, half = writer.loop(count, VECTOR_WIDTH, add_terms, writer.fill(neutral or -0.0)), VECTOR_WIDTH // 2
    while half > 1:
        total = join(total.take_lanes(list(range(half))), total.take_lanes(list(range(half, 2 * half))))
        half //= 2
    return join(total.get_lane(0), total.get_lane(1))


def _write_product(
    writer: Writer,
    target: Operand,
    operands: Sequence[Operand],
    shape: tuple[Index, Index, Index],
    is_transposed: bool,
) -> None:
    """Give each row of the product as a weighted sum of the second matrix's rows."""
    (height, inner, length), (left, right) = shape, operands

    def write_part(row: Index, at: Index) -> None:
        def add_row(k: Index, total: Entries) -> Entries:
            weight = left.get_entry(k * height + row if is_transposed else row * inner + k).to_real().spread()
            return weight.call("fmuladd", right.get_vector(k * length + at).to_real(), total)

        target.put_vector(row * length + at, writer.loop(inner, 1, add_row, writer.fill(0.0)))

    writer.loop(
        height, 1, lambda row, _: writer.loop(length, VECTOR_WIDTH, lambda at, _: write_part(row, at))
    )
