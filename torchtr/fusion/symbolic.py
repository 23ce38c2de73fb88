"""A tensor with no numbers, whose operations write instructions.

It offers what the algorithm's rules use. An operation means what it means in torch, up to rounding, or it
raises `Unfusable`.
"""

from __future__ import annotations

import math
import sys
import threading
from collections.abc import Callable, Iterator, Sequence
from contextlib import contextmanager
from types import NoneType
from typing import Any

import numpy as np
import torch

from ..interpreter import instructions as op
from .assembly import Assembly, Line

Shape = tuple[int, ...]  # of one member
BOOLEAN, INTEGER, REAL = PROMOTION_ORDER = torch.bool, torch.int64, torch.float64
_EMPTY = torch.empty(0, device="cpu")
_DEFAULT_DTYPE = "makes a real number of masks or integers, which torch does in float32; call .double() first"
_ACROSS_MEMBERS = "works across the members; to skip work that no member needs, use `may_hold`"
_Tensor: Any = torch.Tensor  # The methods here have narrower signatures than those that they replace.


class _Recording(threading.local):
    """Whether a rule is being recorded. A fused rule that it calls then becomes a part of it."""

    is_on = False

    @contextmanager
    def switch_on(self) -> Iterator[None]:
        self.is_on = True
        try:
            yield
        finally:
            self.is_on = False


RECORDING = _Recording()


class Unfusable(TypeError):
    """A fused rule does something that its routine could not do as torch does."""


def _require(condition: Any, otherwise: str) -> None:
    if not condition:
        raise Unfusable(otherwise)


class _Memory:
    """What a tensor shares with its views in torch."""

    def __init__(self, is_argument: bool = False) -> None:
        self.is_argument, self.writes = is_argument, 0


def _binary(operation: int, dtype: torch.dtype | None = None, swap: bool = False) -> Callable[..., Symbolic]:
    return lambda a, b: a._compute(operation, (b, a) if swap else (a, b), dtype)


def _unary(operation: int) -> Callable[..., Symbolic]:
    return lambda a: a._compute(operation, (a,))


def _real(operation: int) -> Callable[..., Symbolic]:
    def compute(a: Symbolic) -> Symbolic:
        _require(a._dtype == REAL, _DEFAULT_DTYPE)
        return a._compute(operation, (a,))

    return compute


def _logical(operation: int) -> Callable[..., Symbolic]:
    def compute(a: Symbolic, b: Any) -> Symbolic:
        _require(_promote((a, b)) == BOOLEAN, "uses & or | on numbers; compare them first")
        return a._compute(operation, (a, b))

    return compute


def _arithmetic(operation: int, swap: bool = False) -> Callable[..., Symbolic]:
    def compute(a: Symbolic, b: Any) -> Symbolic:
        dtype = _promote((a, b))
        _require(dtype != BOOLEAN or operation == op.MUL, "adds or subtracts masks; use |, & and ~")
        _require(dtype == REAL or operation != op.DIV, _DEFAULT_DTYPE)
        are_integers = isinstance(b, Symbolic) and a._dtype == b._dtype == INTEGER
        _require(not are_integers or operation != op.MUL, "multiplies integers, which float64 may not hold")
        return a._compute(operation, (b, a) if swap else (a, b), dtype)

    return compute


def _in_place(method: Any) -> Callable[..., Symbolic]:
    """Make the in-place form of a method. It gives the tensor a new line, which its views cannot follow."""

    def change(a: Symbolic, *arguments: Any) -> Symbolic:
        changed, memory = method(a, *arguments), a._memory
        _require(not memory.is_argument, "writes into its argument; return a new tensor")
        _require((changed._tail, changed._dtype) == (a._tail, a._dtype), "changes a shape or dtype in place")
        memory.writes += 1
        a.__dict__.update(vars(changed), _memory=memory, _writes_seen=memory.writes, _transposes=None)
        return a

    return change


class Symbolic(_Tensor):
    """The entries at `_places` of a line, or all in order. The members' dimension has the size None."""

    _assembly: Assembly
    _source: int | float | tuple[int]  # a line, a number in every entry, or the place of an argument
    _tail: Shape
    _dtype: torch.dtype
    _places: np.ndarray | None
    _memory: _Memory
    _writes_seen: int  # of those to its memory
    _transposes: Symbolic | None = None

    @staticmethod
    def declare(assembly: Assembly, place: int, tensor: torch.Tensor) -> Symbolic:
        """Stand for the rule's argument at this place."""
        return _make(assembly, (place,), tuple(tensor.shape[1:]), tensor.dtype, None, _Memory(True))

    def store(self) -> tuple[int, torch.dtype]:
        return self._line(self._read()), self._dtype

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
        """Return the shape of a member. From here on the routine holds only for an argument of this shape."""
        _require(self._writes_seen == self._memory.writes, "reads a tensor after writing through its view")
        if isinstance(self._source, tuple):
            _require(self._dtype in PROMOTION_ORDER, f"reads a tensor of {self._dtype}")
            self._assembly.read[self._source[0]] = self._dtype
            self._source = self._assembly.load(self._source[0], math.prod(self._tail))
        return self._tail

    def _list_places(self) -> np.ndarray:
        return (
            np.arange(math.prod(self._read())).reshape(self._tail) if self._places is None else self._places
        )

    def _line(self, tail: Shape) -> int:
        """Give the line that holds the entries in order, broadcast to `tail`."""
        source = self._source
        if isinstance(source, float):
            return self._assembly.add(Line(op.CONSTANT, (), math.prod(tail), number=source))
        assert isinstance(source, int)
        if self._places is None and tail == self._tail:
            return source
        if self._places is None and self._tail == (*tail[:-1], 1) and tail[-1]:
            return self._assembly.add(Line(op.REPEAT, (source,), math.prod(tail), tail[-1]))
        return self._assembly.move(source, np.broadcast_to(self._list_places(), tail))

    def _new(self, line: Line, tail: Shape, dtype: torch.dtype) -> Symbolic:
        return _make(self._assembly, self._assembly.add(line), tail, dtype)

    def _compute(self, operation: int, operands: Sequence[Any], dtype: torch.dtype | None = None) -> Symbolic:
        """Apply an operation entry by entry, with torch's broadcasting and promotion."""
        tail = self._read()
        promoted = _promote(operands)
        for part in operands:
            if part is not self and isinstance(part, Symbolic) and part._read() != tail:
                _require(len(part._tail) == len(tail), "broadcasts across the members; unsqueeze first")
                tail = tuple(b if a == 1 else a for a, b in zip(tail, part._tail, strict=True))
        width, add = math.prod(tail), self._assembly.add
        lines = tuple(
            part._line(tail)
            if isinstance(part, Symbolic)
            else add(Line(op.CONSTANT, (), width, number=float(part)))
            for part in operands
        )
        return _make(self._assembly, add(Line(operation, lines, width)), tail, dtype or promoted)

    def _rearrange(self, change: Callable[[np.ndarray], Any]) -> Symbolic:
        places = np.asarray(change(self._list_places()))
        return _make(self._assembly, self._source, places.shape, self._dtype, places, self._memory)

    def _reshape(self, tail: Shape) -> Symbolic:
        _require(math.prod(tail) == math.prod(self._read()) and min(tail, default=0) >= 0, _ACROSS_MEMBERS)
        places = None if self._places is None else self._places.reshape(tail)
        return _make(self._assembly, self._source, tail, self._dtype, places, self._memory)

    def _axis(self, dim: int | None, more: int = 0) -> int:
        count = len(self._read()) + 1 + more
        if not isinstance(dim, int) or not 0 < abs(dim) < count:
            raise Unfusable(_ACROSS_MEMBERS)
        return dim % count - 1

    def _reduce(self, operation: int, dim: int | None, keepdim: bool, dtype: torch.dtype) -> Symbolic:
        axis, tail = self._axis(dim), self._tail
        last = (
            self if axis == len(tail) - 1 else self._rearrange(lambda places: np.moveaxis(places, axis, -1))
        )
        rest = tail[:axis] + (1,) * keepdim + tail[axis + 1 :]
        return self._new(Line(operation, (last._line(last._tail),), math.prod(rest), tail[axis]), rest, dtype)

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

    def flatten(self, dim: int) -> Symbolic:
        axis = self._axis(dim)
        return self._reshape((*self._tail[:axis], math.prod(self._tail[axis:])))

    def expand(self, members: int | None, *tail: int) -> Symbolic:
        _require(members in (-1, None) and len(tail) == len(self._read()), _ACROSS_MEMBERS)
        return self._rearrange(lambda places: np.broadcast_to(places, tail))

    def diagonal(self, *, dim1: int, dim2: int) -> Symbolic:
        return self._rearrange(lambda places: np.diagonal(places, 0, self._axis(dim1), self._axis(dim2)))

    def __getitem__(self, index: tuple[Any, ...]) -> Symbolic:
        is_plain = isinstance(index, tuple) and all(type(part) in (int, slice, NoneType) for part in index)
        _require(is_plain and index[0] == slice(None), "picks members, or indexes by other than slices")
        return self._rearrange(lambda places: places[index[1:]])

    @property
    def mT(self) -> Symbolic:  # noqa: N802
        _require(len(self._read()) == 2, "transposes what is not a batch of matrices")
        transposed = self._rearrange(np.transpose)
        transposed._transposes = self
        return transposed

    def cat(parts: Any, dim: int) -> Symbolic:  # noqa: N805
        first, axis, assembly = parts[0], parts[0]._axis(dim), parts[0]._assembly
        line, width, places = -1, 0, []
        for part in parts:
            own, count = part._line(part._read()), math.prod(part._tail)
            places.append(np.arange(width, width + count).reshape(part._tail))
            line = assembly.add(Line(op.JOIN, (line, own), width + count, width)) if width else own
            width = width + count
        joined = np.concatenate(places, axis)
        return _make(first._assembly, line, joined.shape, _promote(parts), joined)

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
        _require(shape[0] is None and dtype in PROMOTION_ORDER, "makes a tensor of other members or dtype")
        _check_operands([value])
        number = {BOOLEAN: bool, INTEGER: int, REAL: float}[dtype](value)
        return _make(self._assembly, float(number), tuple(shape[1:]), dtype)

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
    __and__ = __rand__ = _logical(op.MUL)
    __or__ = __ror__ = _logical(op.MAXIMUM)
    __lt__, __gt__ = _binary(op.LESS, BOOLEAN), _binary(op.LESS, BOOLEAN, swap=True)
    __le__, __ge__ = _binary(op.AT_MOST, BOOLEAN), _binary(op.AT_MOST, BOOLEAN, swap=True)
    __eq__ = _binary(op.EQUAL, BOOLEAN)
    maximum = clamp_min = _binary(op.MAXIMUM)
    minimum = clamp_max = _binary(op.MINIMUM)
    abs = _unary(op.ABS)
    floor, round = _unary(op.FLOOR), _unary(op.ROUND)
    sqrt, exp2, _log = _real(op.SQRT), _real(op.EXP2), _real(op.LOG)

    def __bool__(self) -> Any:
        raise Unfusable("branches on a tensor; use `where`, or `may_hold` to skip work that no member needs")

    def __invert__(self) -> Symbolic:
        _require(self._dtype == BOOLEAN, "uses ~ on numbers; compare them first")
        return self == 0

    def __ne__(self, other: Any) -> Symbolic:
        return ~(self == other)

    def __mod__(self, other: int) -> Symbolic:
        _require(self._dtype == INTEGER and type(other) is int, "takes a remainder of other than integers")
        return self._compute(op.SUB, (self, (self.double() / other).floor() * other), INTEGER)

    def __neg__(self) -> Symbolic:
        _require(self._dtype != BOOLEAN, "negates a mask; use ~")
        return self * -1

    def bool(self) -> Symbolic:
        return self if self._dtype == BOOLEAN else self != 0

    def double(self) -> Symbolic:
        return self if self._dtype == REAL else _make(self._assembly, self.store()[0], self._tail, REAL)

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

    def copysign(self, other: Symbolic) -> Symbolic:
        return (-self.abs()).where((other < 0) | (1 / other < 0), self.abs())

    def log2(self) -> Symbolic:
        """Take the binary logarithm, which as in torch is exact for a power of two."""
        rough = self._log() / math.log(2)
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
        _require(self._read()[self._axis(dim)], "takes the largest of no entries")
        return self._reduce(op.MAX_OF_ROW, dim, keepdim, self._dtype)

    def amin(self, dim: int | None = None, keepdim: Any = False) -> Symbolic:
        return -(-self).amax(dim, keepdim)

    def any(self, dim: int | None = None, keepdim: Any = False) -> Symbolic:
        return self.bool().sum(dim, keepdim) > 0

    def all(self, dim: int | None = None, keepdim: Any = False) -> Symbolic:
        return (self == 0).sum(dim, keepdim) == 0

    def linalg_vector_norm(self, *, dim: int) -> Symbolic:
        return self.square().sum(dim).sqrt()

    def bmm(self, matrix: Symbolic) -> Symbolic:
        _check_operands([matrix])
        shapes = self._read(), matrix._read()
        fit = len(shapes[0]) == len(shapes[1]) == 2 and shapes[0][1] == shapes[1][0]
        _require(
            fit and self._dtype == matrix._dtype == REAL, "multiplies what are not matching real matrices"
        )
        (height, inner), width, left = self._tail, matrix._tail[1], self._line(self._tail)
        if height == 1 and (rows := matrix._transposes) is not None:
            return self._new(Line(op.APPLY, (rows._line(rows._tail), left), width, inner), (1, width), REAL)
        line = Line(op.PRODUCT, (left, matrix._line(matrix._tail)), height * width, inner, height)
        return self._new(line, (height, width), REAL)

    __matmul__ = bmm


def _make(
    assembly: Assembly,
    source: Any,
    tail: Shape,
    dtype: torch.dtype,
    places: np.ndarray | None = None,
    memory: _Memory | None = None,
) -> Symbolic:
    """Make a tensor: a view of this `memory`, or else a new one."""
    made, memory = _EMPTY.as_subclass(Symbolic), memory or _Memory()
    made.__dict__.update(_assembly=assembly, _source=source, _tail=tail, _dtype=dtype, _places=places)
    made.__dict__.update(_memory=memory, _writes_seen=memory.writes)
    return made


def _select(mask: Any, chosen: Any, other: Any, dtype: torch.dtype) -> Symbolic:
    _require(isinstance(mask, Symbolic) and mask._dtype == BOOLEAN, "selects by what is not its own mask")
    return mask._compute(op.WHERE, (mask, chosen, other), dtype)


def _check_operands(operands: Sequence[Any]) -> None:
    """Refuse what a routine would freeze at its present value, or could not hold."""
    for part in operands:
        is_number = isinstance(part, float) or (isinstance(part, int) and abs(part) < op.MAX_INTEGER)
        _require(
            is_number or isinstance(part, Symbolic), f"reads a {type(part).__name__} that is no argument"
        )


def _promote(operands: Sequence[Any]) -> torch.dtype:
    """Find the dtype that torch would compute in."""
    _check_operands(operands)
    tensors = [part for part in operands if isinstance(part, Symbolic)]
    for tensor in tensors:
        tensor._read()
    ranks = [PROMOTION_ORDER.index(tensor._dtype) for tensor in tensors]
    numbers = [part for part in operands if not isinstance(part, Symbolic | bool)]
    dtype = PROMOTION_ORDER[max([*ranks, 1 if numbers else 0])]
    _require(dtype == REAL or not any(isinstance(part, float) for part in numbers), _DEFAULT_DTYPE)
    return dtype
