"""A tensor with no numbers, whose operations write the lines of a program.

It offers what the algorithm's rules use. An operation means what it means in torch, up to rounding, or it
raises `Unfusable`.
"""

from __future__ import annotations

import math
import sys
from collections.abc import Callable, Sequence
from types import NoneType
from typing import Any

import numpy as np
import torch

from . import operations as op
from .program import BOOLEAN, INTEGER, PROMOTION_ORDER, REAL, Block, Value
from .rearrangement import MAX_FUSED_ENTRIES, add_line, rearrange
from .recording import RECORDING, TooLarge, Unfusable
from .recording import require as _require

Shape = tuple[int, ...]  # of one member
MAX_EXACT_INTEGER = 2**53  # From here on float64, which holds all of a program's numbers, lacks some.
_EMPTY = torch.empty(0, device="cpu")
_DEFAULT_DTYPE = "makes a real number of masks or integers, which torch does in float32; call .double() first"
_ACROSS_MEMBERS = "works across the members; to skip work that no member needs, use `when` or `may_hold`"
_Tensor: Any = torch.Tensor  # The methods here have narrower signatures than those that they replace.


class _Memory:
    """What a tensor shares with its views in torch. Only the block that made it may write to it."""

    def __init__(self, owner: Block | None) -> None:
        self.owner, self.writes = owner, 0


def _binary(operation: str, dtype: torch.dtype | None = None, swap: bool = False) -> Callable[..., Symbolic]:
    return lambda a, b: a._compute(operation, (b, a) if swap else (a, b), dtype)


def _unary(operation: str) -> Callable[..., Symbolic]:
    return lambda a: a._compute(operation, (a,))


def _real(operation: str) -> Callable[..., Symbolic]:
    def compute(a: Symbolic) -> Symbolic:
        _require(a._dtype == REAL, _DEFAULT_DTYPE)
        return a._compute(operation, (a,))

    return compute


def _logical(operation: str) -> Callable[..., Symbolic]:
    def compute(a: Symbolic, b: Any) -> Symbolic:
        _require(_promote((a, b)) == BOOLEAN, "uses & or | on numbers; compare them first")
        return a._compute(operation, (a, b))

    return compute


def _arithmetic(operation: str, swap: bool = False) -> Callable[..., Symbolic]:
    def compute(a: Symbolic, b: Any) -> Symbolic:
        dtype = _promote((a, b))
        _require(dtype != BOOLEAN or operation == op.MUL, "adds or subtracts masks; use |, & and ~")
        _require(dtype == REAL or operation != op.DIV, _DEFAULT_DTYPE)
        are_integers = isinstance(b, Symbolic) and a._dtype == b._dtype == INTEGER
        _require(not are_integers or operation != op.MUL, "multiplies integers, which float64 may not hold")
        return a._compute(op.AND if dtype == BOOLEAN else operation, (b, a) if swap else (a, b), dtype)

    return compute


def _in_place(method: Any) -> Callable[..., Symbolic]:
    """Make the in-place form of a method. It gives the tensor a new line, which its views cannot follow."""

    def change(a: Symbolic, *arguments: Any) -> Symbolic:
        changed, memory = method(a, *arguments), a._memory
        _require(memory.owner is RECORDING.block, "writes into its argument; return a new tensor")
        _require((changed._tail, changed._dtype) == (a._tail, a._dtype), "changes a shape or dtype in place")
        memory.writes += 1
        a.__dict__.update(vars(changed), _memory=memory, _writes_seen=memory.writes, _transposes=None)
        return a

    return change


class Symbolic(_Tensor):
    """The entries at `_places` of a value, or all in order. The members' dimension has the size None.

    A value with one entry stands for any number of equal ones.
    """

    _source: Value | Callable[[], Value]  # An argument is loaded when it is first read.
    _tail: Shape
    _dtype: torch.dtype
    _places: np.ndarray | None
    _memory: _Memory
    _writes_seen: int  # of those to its memory
    _transposes: Symbolic | None = None

    @staticmethod
    def declare(tensor: torch.Tensor, load: Callable[[], Value]) -> Symbolic:
        """Stand for an argument of the rule."""
        return _make(load, tuple(tensor.shape[1:]), tensor.dtype, None, _Memory(None))

    @staticmethod
    def of(value: Value, tail: Shape) -> Symbolic:
        return _make(value, tail, value.dtype)

    @staticmethod
    def declare_output(tail: Shape, dtype: torch.dtype) -> Symbolic:
        """Stand for an output of a branch, a loop or a call."""
        return _make(Value(op.OUTPUT, (), dtype, math.prod(tail)), tail, dtype)

    def make_output(self) -> Symbolic:
        return Symbolic.declare_output(self._read(), self._dtype)

    def evaluate(self) -> Value:
        """Give the value that holds the entries in order."""
        return self._line(self._read())

    def freeze(self) -> Symbolic:
        """Give the tensor as it is now, for a block that is recorded later."""
        value = self.evaluate() if self.has_entries else RECORDING.program.constant([0.0], self._dtype)
        return _make(value, self._tail, self._dtype, None, _Memory(None))

    @property
    def has_entries(self) -> bool:
        return 0 not in self._read()

    def is_like(self, other: Symbolic) -> bool:
        return self is other or (self._read(), self._dtype) == (other._read(), other._dtype)

    @classmethod
    def __torch_function__(cls, function: Any, _: Any, arguments: Any = (), options: Any = None) -> Any:
        """Take `torch.name(a, ...)` as `a.name(...)`."""
        if function is torch.where:
            mask, chosen, other = arguments
            return _select(mask, chosen, other, _promote((chosen, other)))
        name = getattr(function.__self__, "__name__", "") if function.__name__ == "__get__" else None
        _require(function.__name__ in vars(cls), f"uses {name or function.__name__}, which Symbolic lacks")
        _check_operands(arguments[0] if isinstance(arguments[0], list | tuple) else arguments[:1])
        return vars(cls)[function.__name__](*arguments, **options or {})

    def _read(self) -> Shape:
        """Return the shape of a member. From here on the program holds only for an argument of this shape."""
        _require(self._writes_seen == self._memory.writes, "reads a tensor after writing through its view")
        if not isinstance(self._source, Value):
            _require(self._dtype in PROMOTION_ORDER, f"reads a tensor of {self._dtype}")
            self._source = self._source()
        return self._tail

    def _list_places(self) -> np.ndarray:
        if self._places is not None:
            return self._places
        tail = self._read()
        return np.zeros(tail, np.int64) if self._is_uniform() else np.arange(math.prod(tail)).reshape(tail)

    def _is_uniform(self) -> bool:
        return isinstance(self._source, Value) and self._source.width == 1

    def _line(self, tail: Shape) -> Value:
        """Give the value that holds the entries in order, broadcast to `tail`."""
        source, width = self._source, math.prod(tail)
        assert isinstance(source, Value)
        if source.width == 1:
            return source if width <= 1 else add_line(op.REPEAT, (source,), source.dtype, width)
        if self._places is None and tail == self._tail:
            return source
        if self._places is None and self._tail == (*tail[:-1], 1):
            return add_line(op.REPEAT, (source,), source.dtype, width)
        return rearrange(source, np.broadcast_to(self._list_places(), tail).ravel())

    def _compute(self, operation: str, operands: Sequence[Any], dtype: torch.dtype | None = None) -> Symbolic:
        """Apply an operation entry by entry, with torch's broadcasting and promotion."""
        tail, promoted = self._read(), _promote(operands)
        for part in operands:
            if part is not self and isinstance(part, Symbolic) and part._tail != tail:
                _require(len(part._tail) == len(tail), "broadcasts across the members; unsqueeze first")
                pairs = list(zip(tail, part._tail, strict=True))
                _require(all(a == b or 1 in (a, b) for a, b in pairs), "joins shapes that do not broadcast")
                tail = tuple(b if a == 1 else a for a, b in pairs)
        if 0 in tail:
            return _fill(0, tail, dtype or promoted)
        values = tuple(
            (part._line(() if part._is_uniform() else tail) if isinstance(part, Symbolic) else _state(part))
            for part in operands
        )
        width = max(value.width for value in values)
        return _make(add_line(operation, values, dtype or promoted, width), tail, dtype or promoted)

    def _rearrange(self, change: Callable[[np.ndarray], Any]) -> Symbolic:
        places = np.asarray(change(self._list_places()))
        return _make(self._source, places.shape, self._dtype, places, self._memory)

    def _reshape(self, tail: Shape) -> Symbolic:
        _require(math.prod(tail) == math.prod(self._read()) and min(tail, default=0) >= 0, _ACROSS_MEMBERS)
        places = None if self._places is None else self._places.reshape(tail)
        return _make(self._source, tail, self._dtype, places, self._memory)

    def _axis(self, dim: int | None, more: int = 0) -> int:
        count = len(self._read()) + 1 + more
        if not isinstance(dim, int) or not 0 < abs(dim) < count:
            raise Unfusable(_ACROSS_MEMBERS)
        return dim % count - 1

    def _reduce(self, operation: str, dim: int | None, keepdim: bool, dtype: torch.dtype) -> Symbolic:
        axis, tail = self._axis(dim), self._tail
        rest = tail[:axis] + (1,) * keepdim + tail[axis + 1 :]
        if 0 in tail:
            _require(tail[axis] or operation in (op.SUM, op.ANY_OF_ROW), "takes an extreme of no entries")
            return _fill(0, rest, dtype)
        last = (
            self if axis == len(tail) - 1 else self._rearrange(lambda places: np.moveaxis(places, axis, -1))
        )
        rows = last.evaluate()
        return _make(
            rows if tail[axis] == 1 else add_line(operation, (rows,), dtype, math.prod(rest)), rest, dtype
        )

    # The layout.

    shape = property(lambda self: (None, *self._read()))
    dtype = property(lambda self: self._read_dtype())

    def _read_dtype(self) -> torch.dtype:
        self._read()
        return self._dtype

    def dim(self) -> int:
        return 1 + len(self._read())

    def unsqueeze(self, dim: int) -> Symbolic:
        axis = self._axis(dim, 1)
        return self._reshape((*self._tail[:axis], 1, *self._tail[axis:]))

    def squeeze(self, dim: int) -> Symbolic:
        axis = self._axis(dim)
        kept = () if self._tail[axis] == 1 else (self._tail[axis],)
        return self._reshape(self._tail[:axis] + kept + self._tail[axis + 1 :])

    def view(self, members: int | None, *tail: int) -> Symbolic:
        _require(members in (-1, None), _ACROSS_MEMBERS)
        return self._reshape(tail)

    reshape = view

    def flatten(self, dim: int) -> Symbolic:
        axis = self._axis(dim)
        return self._reshape((*self._tail[:axis], math.prod(self._tail[axis:])))

    def expand(self, members: int | None, *tail: int) -> Symbolic:
        _require(members in (-1, None) and len(tail) == len(self._read()), _ACROSS_MEMBERS)
        return self._rearrange(lambda places: np.broadcast_to(places, tail))

    def expand_as(self, other: Symbolic) -> Symbolic:
        return self.expand(*other.shape)

    def diagonal(self, *, dim1: int, dim2: int) -> Symbolic:
        return self._rearrange(lambda places: np.diagonal(places, 0, self._axis(dim1), self._axis(dim2)))

    def __getitem__(self, index: tuple[Any, ...]) -> Symbolic:
        is_plain = isinstance(index, tuple) and all(type(part) in (int, slice, NoneType) for part in index)
        _require(is_plain and index[0] == slice(None), "picks members, or indexes by other than slices")
        return self._rearrange(lambda places: places[index[1:]])

    def index_select(self, dim: int, index: torch.Tensor) -> Symbolic:
        """Take entries at fixed places, which are built into the program."""
        _require(not isinstance(index, Symbolic), "indexes by its own tensors")
        return self._rearrange(lambda places: places.take(index.numpy(), self._axis(dim))).freeze()

    @property
    def mT(self) -> Symbolic:  # noqa: N802
        _require(len(self._read()) == 2, "transposes what is not a batch of matrices")
        transposed = self._rearrange(np.transpose)
        transposed._transposes = self
        return transposed

    def cat(parts: Any, dim: int) -> Symbolic:  # noqa: N805
        axis, dtype, width, places = parts[0]._axis(dim), _promote(parts), 0, []
        for part in parts:
            places.append(np.arange(width, width := width + math.prod(part._tail)).reshape(part._tail))
        joined = np.concatenate(places, axis)
        values = tuple(part.evaluate() for part in parts if part.has_entries)
        if not values:
            return _fill(0, joined.shape, dtype)
        whole = values[0] if len(values) == 1 else add_line(op.JOIN, values, dtype, width)
        return _make(whole, joined.shape, dtype, joined if axis else None)

    def column_stack(parts: Any) -> Symbolic:  # noqa: N805
        return Symbolic.cat([part.unsqueeze(1) if part.dim() == 1 else part for part in parts], 1)

    def stack(parts: Any, dim: int) -> Symbolic:  # noqa: N805
        return Symbolic.cat([part.unsqueeze(dim) for part in parts], dim)

    def pad(self, pad: Sequence[int], mode: str = "constant", value: float | None = None) -> Symbolic:
        _require(mode == "constant" and len(pad) == 2 and min(pad) >= 0, "pads in a way that Symbolic lacks")
        self._axis(-1)
        before, after = (self.new_full((None, *self._read()[:-1], count), value or 0) for count in pad)
        return Symbolic.cat([before] * (pad[0] > 0) + [self] + [after] * (pad[1] > 0), -1)

    def diag_embed(self) -> Symbolic:
        (n,) = self._read()
        return self.pad((1, 0))._rearrange(lambda places: places[np.diag(np.arange(1, n + 1))])

    def new_full(self, shape: Sequence[Any], value: float, dtype: torch.dtype | None = None) -> Symbolic:
        dtype = dtype or self._dtype
        _require(
            shape[0] in (None, 1) and dtype in PROMOTION_ORDER, "makes a tensor of other members or dtype"
        )
        _check_operands([value])
        return _fill(value, tuple(shape[1:]), dtype)

    def new_zeros(self, shape: Sequence[Any], dtype: torch.dtype | None = None) -> Symbolic:
        return self.new_full(shape, 0, dtype)

    def new_ones(self, shape: Sequence[Any], dtype: torch.dtype | None = None) -> Symbolic:
        return self.new_full(shape, 1, dtype)

    def cumsum(self, dim: int) -> Symbolic:
        """Sum up a constant, which is how a rule numbers the entries."""
        _require(self._axis(dim) == 0 and self.dim() == 2, "takes a cumsum of other than vectors")
        source = self._line(()) if self._is_uniform() else None
        _require(source and source.operation == op.CONSTANT, "takes a cumsum of other than a constant")
        if self._tail[0] > MAX_FUSED_ENTRIES:
            raise TooLarge
        numbers = np.cumsum(self._source.detail * self._tail[0]).tolist()  # type: ignore[union-attr]
        return Symbolic.of(RECORDING.program.constant(numbers, _promote((self, 0))), self._tail)

    def full_like(self, value: float, dtype: torch.dtype | None = None) -> Symbolic:
        return self.new_full(self.shape, value, dtype)

    def zeros_like(self, dtype: torch.dtype | None = None) -> Symbolic:
        return self.full_like(0, dtype)

    def ones_like(self, dtype: torch.dtype | None = None) -> Symbolic:
        return self.full_like(1, dtype)

    # Entry by entry.

    __add__ = __radd__ = _arithmetic(op.ADD)
    __mul__ = __rmul__ = _arithmetic(op.MUL)
    __sub__, __rsub__ = _arithmetic(op.SUB), _arithmetic(op.SUB, swap=True)
    __truediv__, __rtruediv__ = _arithmetic(op.DIV), _arithmetic(op.DIV, swap=True)
    __and__ = __rand__ = _logical(op.AND)
    __or__ = __ror__ = _logical(op.OR)
    __lt__, __gt__ = _binary(op.LESS, BOOLEAN), _binary(op.LESS, BOOLEAN, swap=True)
    __le__, __ge__ = _binary(op.AT_MOST, BOOLEAN), _binary(op.AT_MOST, BOOLEAN, swap=True)
    __eq__, __ne__ = _binary(op.EQUAL, BOOLEAN), _binary(op.UNEQUAL, BOOLEAN)
    maximum = clamp_min = _binary(op.MAXIMUM)
    minimum = clamp_max = _binary(op.MINIMUM)
    copysign = _binary(op.COPYSIGN, REAL)
    abs = _unary(op.ABS)
    floor, round = _unary(op.FLOOR), _unary(op.ROUND)
    sqrt, exp2, log, expm1, sin = map(_real, (op.SQRT, op.EXP2, op.LOG, op.EXPM1, op.SIN))
    round_to_single = _real(op.TO_SINGLE)

    def __bool__(self) -> Any:
        raise Unfusable("branches on a tensor; use `where`, or `when` to skip work that no member needs")

    def __len__(self) -> int:
        raise Unfusable(_ACROSS_MEMBERS)

    def __invert__(self) -> Symbolic:
        _require(self._dtype == BOOLEAN, "uses ~ on numbers; compare them first")
        return self._compute(op.NOT, (self,))

    def __mod__(self, other: int) -> Symbolic:
        _require(self._dtype == INTEGER and type(other) is int, "takes a remainder of other than integers")
        return self._compute(op.SUB, (self, (self.double() / other).floor() * other), INTEGER)

    def __neg__(self) -> Symbolic:
        _require(self._dtype != BOOLEAN, "negates a mask; use ~")
        return self._compute(op.NEGATE, (self,))

    def bool(self) -> Symbolic:
        return self if self._dtype == BOOLEAN else self != 0

    def double(self) -> Symbolic:
        return self if self._dtype == REAL else self._convert(REAL)

    def long(self) -> Symbolic:
        if self._dtype != REAL:
            return self._convert(INTEGER)
        return self._compute(op.COPYSIGN, (self.abs().floor(), self), INTEGER)

    def _convert(self, dtype: torch.dtype) -> Symbolic:
        self._read()
        return _make(self._source, self._tail, dtype, self._places)

    def masked_fill(self, mask: Symbolic, value: Any) -> Symbolic:
        _require(_promote((self, value)) == self._dtype, "fills a tensor with a value of a wider dtype")
        return _select(mask, value, self, self._dtype)

    def where(self, first: Any, second: Any) -> Symbolic:
        return _select(first, self, second, _promote((self, second)))

    def clamp(self, least: Any, most: Any) -> Symbolic:
        raised = self if least is None else self.maximum(least)
        return raised if most is None else raised.minimum(most)

    def fmax(self, other: Symbolic) -> Symbolic:
        return self.where(other.isnan() | (self >= other), other)

    def fmin(self, other: Symbolic) -> Symbolic:
        return self.where(other.isnan() | (self <= other), other)

    def add(self, other: Any, *, alpha: float = 1) -> Symbolic:
        return self + (other if alpha == 1 else other * alpha)

    def addcmul(self, left: Symbolic, right: Symbolic) -> Symbolic:
        return self + left * right

    def reciprocal(self) -> Symbolic:
        return self.__rtruediv__(1)

    def square(self) -> Symbolic:
        return self * self

    def sign(self) -> Symbolic:
        return self._compute(op.SUB, (self > 0, self < 0), self._dtype)

    def rsqrt(self) -> Symbolic:
        return self.sqrt().reciprocal()

    def relu(self) -> Symbolic:
        return self.maximum(0)

    def log2(self) -> Symbolic:
        """Take the binary logarithm, which as in torch is exact for a power of two."""
        rough = self.log() / math.log(2)
        return rough.round().where(rough.round().exp2() == self, rough)

    def isnan(self) -> Symbolic:
        return self != self

    def isinf(self) -> Symbolic:
        return self.double().abs() == math.inf

    def isfinite(self) -> Symbolic:
        return self.double().abs() < math.inf

    def nan_to_num(
        self, nan: float = 0.0, posinf: float | None = None, neginf: float | None = None
    ) -> Symbolic:
        if nan == posinf == neginf:
            return self.where(self.abs() < math.inf, nan)
        mended = self.clamp(-sys.float_info.max, sys.float_info.max).where(self == self, nan)
        for infinity, value in ((math.inf, posinf), (-math.inf, neginf)):
            mended = mended if value is None else mended.masked_fill(self == infinity, value)
        return mended

    __iadd__, __iand__, __ior__, mul_, abs_ = map(_in_place, (__add__, __and__, __or__, __mul__, abs))
    clamp_min_, clamp_max_, masked_fill_, nan_to_num_ = map(
        _in_place, (maximum, minimum, masked_fill, nan_to_num)
    )

    # Reductions and products.

    def sum(self, dim: int | None = None, keepdim: Any = False) -> Symbolic:
        return self._reduce(op.SUM, dim, keepdim, _promote((self, 0)))

    def amax(self, dim: int | None = None, keepdim: Any = False) -> Symbolic:
        return self._reduce(op.MAX_OF_ROW, dim, keepdim, self._dtype)

    def amin(self, dim: int | None = None, keepdim: Any = False) -> Symbolic:
        return self._reduce(op.MIN_OF_ROW, dim, keepdim, self._dtype)

    def any(self, dim: int | None = None, keepdim: Any = False) -> Symbolic:
        return self.bool()._reduce(op.ANY_OF_ROW, dim, keepdim, BOOLEAN)

    def all(self, dim: int | None = None, keepdim: Any = False) -> Symbolic:
        return ~(~self.bool()).any(dim, keepdim)

    def argmax(self, dim: int, keepdim: Any = False) -> Symbolic:
        _require(self.dim() == 2 and self._axis(dim) == 0, "takes an argmax of other than vectors")
        (count,), is_largest = self._tail, (self == self.amax(1, True)) | self.isnan()
        places = self.ones_like(INTEGER).cumsum(1) - 1
        return places.where(is_largest, count).amin(1, keepdim)

    def linalg_vector_norm(self, *, dim: int, keepdim: Any = False) -> Symbolic:
        return self.square().sum(dim, keepdim).sqrt()

    def bmm(self, matrix: Symbolic) -> Symbolic:
        _check_operands([matrix])
        shapes = self._read(), matrix._read()
        fit = len(shapes[0]) == len(shapes[1]) == 2 and shapes[0][1] == shapes[1][0]
        _require(
            fit and self._dtype == matrix._dtype == REAL, "multiplies what are not matching real matrices"
        )
        height, width = tail = shapes[0][0], shapes[1][1]
        if not (self.has_entries and matrix.has_entries):
            return _fill(0, tail, REAL)
        if height == 1 and (rows := matrix._transposes) is not None:
            return _make(add_line(op.APPLY, (rows.evaluate(), self.evaluate()), REAL, width), tail, REAL)
        operation, left = (
            (op.PRODUCT, self) if self._transposes is None else (op.TRANSPOSED_PRODUCT, self._transposes)
        )
        return _make(
            add_line(operation, (left.evaluate(), matrix.evaluate()), REAL, height * width, height),
            tail,
            REAL,
        )

    __matmul__ = bmm

    def baddbmm(self, left: Symbolic, right: Symbolic) -> Symbolic:
        return self + left.bmm(right)


def _make(
    source: Any,
    tail: Shape,
    dtype: torch.dtype,
    places: np.ndarray | None = None,
    memory: _Memory | None = None,
) -> Symbolic:
    """Make a tensor: a view of this `memory`, or else a new one."""
    made, memory = _EMPTY.as_subclass(Symbolic), memory or _Memory(RECORDING.block)
    made.__dict__.update(
        _source=source, _tail=tail, _dtype=dtype, _places=places, _memory=memory, _writes_seen=memory.writes
    )
    return made


def _fill(number: float, tail: Shape, dtype: torch.dtype) -> Symbolic:
    number = {BOOLEAN: bool, INTEGER: int, REAL: float}[dtype](number)
    return _make(RECORDING.program.constant([float(number)], dtype), tail, dtype)


def _state(number: float) -> Value:
    """Give a Python number as a constant of its own type."""
    dtype = BOOLEAN if isinstance(number, bool) else INTEGER if isinstance(number, int) else REAL
    return RECORDING.program.constant([float(number)], dtype)


def _select(mask: Any, chosen: Any, other: Any, dtype: torch.dtype) -> Symbolic:
    _require(isinstance(mask, Symbolic) and mask._dtype == BOOLEAN, "selects by what is not its own mask")
    return mask._compute(op.WHERE, (mask, chosen, other), dtype)


def _check_operands(operands: Sequence[Any]) -> None:
    """Refuse what a program would freeze at its present value, or could not hold."""
    for part in operands:
        if not (
            isinstance(part, Symbolic | float) or (isinstance(part, int) and abs(part) < MAX_EXACT_INTEGER)
        ):
            raise Unfusable(f"reads a {type(part).__name__} that is no argument")


def _promote(operands: Sequence[Any]) -> torch.dtype:
    """Find the dtype that torch would compute in."""
    rank, has_float = 0, False
    for part in operands:
        if isinstance(part, Symbolic):
            part._read()
            rank = max(rank, PROMOTION_ORDER.index(part._dtype))
        elif not isinstance(part, bool):
            _check_operands([part])
            rank, has_float = max(rank, 1), has_float or isinstance(part, float)
    _require(PROMOTION_ORDER[rank] == REAL or not has_float, _DEFAULT_DTYPE)
    return PROMOTION_ORDER[rank]
