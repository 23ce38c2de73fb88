"""Bare pointers and four-lane vectors for the compiled kernels.

numba's arrays are large to pass and slow to compile, and LLVM vectorises a loop only from about 16 entries,
which is more than most small problems have.
"""

import operator
from collections.abc import Callable
from typing import Any

from llvmlite import ir
from numba import types
from numba.extending import intrinsic, models, overload, register_model

from ..internals.numba_names import NO_REFERENCE_COUNTS
from .threads import LANES

# No kernel allocates, so reference counts would only slow it down.
FLAGS = {"nogil": True, "error_model": "numpy", "fastmath": {"contract"}, **NO_REFERENCE_COUNTS}
_VECTOR = ir.VectorType(ir.DoubleType(), LANES)
_POINTER = types.CPointer(types.float64)
_REORDER = ("reassoc", "contract")


class _Lanes(types.Type):
    def __init__(self) -> None:
        super().__init__("Lanes")


class _Matrix(types.Type):
    """The type of a matrix, whose index gives a pointer to that row."""

    def __init__(self) -> None:
        super().__init__("Matrix")


@register_model(_Lanes)
class _LanesModel(models.PrimitiveModel):
    def __init__(self, manager: Any, kind: Any) -> None:
        super().__init__(manager, kind, _VECTOR)


@register_model(_Matrix)
class _MatrixModel(models.StructModel):
    def __init__(self, manager: Any, kind: Any) -> None:
        super().__init__(manager, kind, [("data", _POINTER), ("stride", types.int64)])


_LANES, _MATRIX = _Lanes(), _Matrix()


def _lower(generate: Callable[..., Any]) -> Callable[..., Any]:
    return lambda context, builder, signature, arguments: generate(builder, *arguments)


def _spread(builder: Any, number: Any) -> Any:
    kind = ir.VectorType(number.type, LANES)
    first = builder.insert_element(ir.Constant(kind, None), number, ir.IntType(32)(0))
    return builder.shuffle_vector(first, first, ir.Constant(ir.VectorType(ir.IntType(32), LANES), None))


def _locate(builder: Any, pointer: Any, place: Any) -> Any:
    return builder.bitcast(builder.gep(pointer, [place]), _VECTOR.as_pointer())


def _locate_row(builder: Any, matrix: Any, row: Any) -> Any:
    return builder.gep(builder.extract_value(matrix, 0), [builder.mul(row, builder.extract_value(matrix, 1))])


@intrinsic
def point(_: Any, address: Any, kind: Any) -> Any:
    """Give an address as a pointer to numbers of this `kind`."""
    pointer = types.CPointer(kind.dtype)
    return pointer(address, kind), lambda context, builder, _, given: builder.inttoptr(
        given[0], context.get_value_type(pointer)
    )


@intrinsic
def address_of(_: Any, pointer: Any) -> Any:
    return types.int64(pointer), _lower(lambda builder, given: builder.ptrtoint(given, ir.IntType(64)))


@intrinsic
def call_address(_: Any, function: Any, first: Any, second: Any) -> Any:
    """Call a C function of up to two integers or pointers."""

    def generate(builder: Any, address: Any, *given: Any) -> Any:
        kind = ir.FunctionType(address.type, [address.type] * 2)
        return builder.call(builder.inttoptr(address, kind.as_pointer()), given)

    return types.int64(types.int64, types.int64, types.int64), _lower(generate)


@intrinsic
def call_with(_: Any, function: Any, arguments: Any) -> Any:
    """Call a C function of a tuple of integers or addresses."""

    def generate(builder: Any, address: Any, given: Any) -> Any:
        kind = ir.FunctionType(address.type, [address.type] * len(arguments))
        parts = [builder.extract_value(given, place) for place in range(len(arguments))]
        return builder.call(builder.inttoptr(address, kind.as_pointer()), parts)

    return types.int64(types.int64, types.UniTuple(types.int64, len(arguments))), _lower(generate)


@intrinsic
def advance(_: Any, pointer: Any, places: Any) -> Any:
    return pointer(pointer, types.int64), _lower(lambda builder, start, count: builder.gep(start, [count]))


@intrinsic
def fetch_and_add(_: Any, counter: Any, count: Any) -> Any:
    """Add to a counter and return its old value, as one step that no other thread can come between."""
    return types.int64(counter, types.int64), _lower(
        lambda builder, *given: builder.atomic_rmw("add", *given, "monotonic")
    )


@intrinsic
def copy_bytes(_: Any, target: Any, source: Any, count: Any) -> Any:
    def generate(builder: Any, to: Any, start: Any, length: Any) -> None:
        to_bytes = ir.IntType(8).as_pointer()
        ends = [builder.inttoptr(address, to_bytes) for address in (to, start)]
        copy = builder.module.declare_intrinsic("llvm.memcpy", [to_bytes, to_bytes, length.type])
        builder.call(copy, [*ends, length, ir.IntType(1)(0)])  # The last says that it is not volatile.

    return types.void(types.int64, types.int64, types.int64), _lower(generate)


@intrinsic
def as_matrix(_: Any, pointer: Any, stride: Any) -> Any:
    def generate(builder: Any, data: Any, step: Any) -> Any:
        empty = ir.Constant(ir.LiteralStructType([data.type, step.type]), ir.Undefined)
        return builder.insert_value(builder.insert_value(empty, data, 0), step, 1)

    return _MATRIX(_POINTER, types.int64), _lower(generate)


@intrinsic
def _find_row(_: Any, matrix: Any, row: Any) -> Any:
    return _POINTER(_MATRIX, types.int64), _lower(_locate_row)


@intrinsic
def select_rows(_: Any, matrix: Any, first: Any) -> Any:
    """Give the matrix from this row on."""
    return _MATRIX(_MATRIX, types.int64), _lower(
        lambda builder, parts, row: builder.insert_value(parts, _locate_row(builder, parts, row), 0)
    )


@intrinsic
def select_column(_: Any, matrix: Any, first: Any) -> Any:
    """Give the matrix from this column on."""
    return _MATRIX(_MATRIX, types.int64), _lower(
        lambda builder, parts, column: builder.insert_value(
            parts, builder.gep(builder.extract_value(parts, 0), [column]), 0
        )
    )


@overload(operator.getitem)
def _get_row(matrix, row):  # type: ignore[no-untyped-def]  # numba compares the annotations.
    return (lambda matrix, row: _find_row(matrix, row)) if matrix == _MATRIX else None


@intrinsic
def load(_: Any, pointer: Any, place: Any) -> Any:
    return _LANES(_POINTER, types.int64), _lower(
        lambda builder, *at: builder.load(_locate(builder, *at), align=8)
    )


@intrinsic
def store(_: Any, pointer: Any, place: Any, lanes: Any) -> Any:
    def generate(builder: Any, start: Any, index: Any, value: Any) -> None:
        builder.store(value, _locate(builder, start, index), align=8)

    return types.void(_POINTER, types.int64, _LANES), _lower(generate)


@intrinsic
def spread(_: Any, number: Any) -> Any:
    """Give a number in every lane."""
    return _LANES(types.float64), _lower(_spread)


@intrinsic
def times(_: Any, left: Any, right: Any) -> Any:
    return _LANES(_LANES, _LANES), _lower(lambda builder, a, b: builder.fmul(a, b, flags=_REORDER))


@intrinsic
def add_product(_: Any, total: Any, left: Any, right: Any) -> Any:
    def generate(builder: Any, start: Any, a: Any, b: Any) -> Any:
        return builder.fadd(start, builder.fmul(a, b, flags=_REORDER), flags=_REORDER)

    return _LANES(_LANES, _LANES, _LANES), _lower(generate)


@intrinsic
def keep_first(_: Any, count: Any, first: Any, rest: Any) -> Any:
    """Take so many lanes of `first`, and the others of `rest`."""

    def generate(builder: Any, limit: Any, a: Any, b: Any) -> Any:
        lanes = ir.Constant(ir.VectorType(limit.type, LANES), list(range(LANES)))
        return builder.select(builder.icmp_signed("<", lanes, _spread(builder, limit)), a, b)

    return _LANES(types.int64, _LANES, _LANES), _lower(generate)


@intrinsic
def maximum(_: Any, left: Any, right: Any) -> Any:
    """Take the larger in each lane, and pass NaN on."""
    return _LANES(_LANES, _LANES), _lower(_choose_larger)


@intrinsic
def sum_lanes(_: Any, lanes: Any) -> Any:
    return types.float64(_LANES), _lower(lambda builder, value: _fold(builder, value, ir.IRBuilder.fadd))


def _choose_larger(builder: Any, a: Any, b: Any) -> Any:
    larger = builder.select(builder.fcmp_ordered(">", a, b), a, b)
    return builder.select(builder.fcmp_unordered("uno", a, a), a, larger)


def _fold(builder: Any, lanes: Any, join: Callable[..., Any]) -> Any:
    for order in ([2, 3, 0, 1], [1, 0, 3, 2]):
        others = builder.shuffle_vector(
            lanes, lanes, ir.Constant(ir.VectorType(ir.IntType(32), LANES), order)
        )
        lanes = join(builder, lanes, others)
    return builder.extract_element(lanes, ir.IntType(32)(0))
