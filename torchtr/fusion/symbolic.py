"""A tensor with no numbers, whose operations write instructions. It offers what the algorithm's rules use."""

from __future__ import annotations

import math
import sys
import threading
from collections.abc import Callable, Iterator, Sequence
from contextlib import contextmanager
from typing import Any

import numpy as np
import torch

from ..interpreter import instructions as op
from .assembly import Assembly, Line

Shape = tuple[int, ...]  # of one member
BOOLEAN, INTEGER, REAL = PROMOTION_ORDER = torch.bool, torch.int64, torch.float64
_EMPTY = torch.empty(0, device="cpu")
_Tensor: Any = torch.Tensor  # The methods here have narrower signatures than those that they replace.


class _Recording(threading.local):
    """While it is on, a fused rule that another one calls becomes a part of that."""

    is_on = False

    @contextmanager
    def switch_on(self) -> Iterator[None]:
        self.is_on = True
        try:
            yield
        finally:
            self.is_on = False


RECORDING = _Recording()


def _binary(operation: int, dtype: torch.dtype | None = None, swap: bool = False) -> Callable[..., Symbolic]:
    return lambda a, b: a._compute(operation, (b, a) if swap else (a, b), dtype)


def _unary(operation: int, dtype: torch.dtype | None = None) -> Callable[..., Symbolic]:
    return lambda a: a._compute(operation, (a,), dtype)


def _in_place(method: Any) -> Callable[..., Symbolic]:
    """It does not reach the tensor's views."""

    def change(a: Symbolic, *arguments: Any) -> Symbolic:
        a.__dict__.update(vars(method(a, *arguments)), _transposes=None)
        return a

    return change


class Symbolic(_Tensor):
    """The entries at `_places` of a line, or all in order. The members' dimension has the size None."""

    _assembly: Assembly
    _source: int | float | tuple[int]  # a line, a number in every entry, or the place of an argument
    _tail: Shape
    _dtype: torch.dtype
    _places: np.ndarray | None
    _transposes: Symbolic | None = None

    @staticmethod
    def declare(assembly: Assembly, place: int, tensor: torch.Tensor) -> Symbolic:
        return _make(assembly, (place,), tuple(tensor.shape[1:]), tensor.dtype)

    def store(self) -> tuple[int, torch.dtype]:
        return self._line(self._look()), self._dtype

    @classmethod
    def __torch_function__(cls, function: Any, _: Any, arguments: Any = (), options: Any = None) -> Any:
        """`torch.name(a, ...)` is `a.name(...)`."""
        if function is torch.where:
            return arguments[0]._compute(op.WHERE, arguments, _promote(arguments[1:]))
        if function.__name__ not in vars(cls):
            raise NotImplementedError(f"a fused rule cannot use {function.__name__}; add it to Symbolic")
        return vars(cls)[function.__name__](*arguments, **options or {})

    def _look(self) -> Shape:
        """The shape of a member. From here on the routine holds only for an argument of this shape."""
        if isinstance(self._source, tuple):
            self._assembly.read[self._source[0]] = self._dtype
            self._source = self._assembly.load(self._source[0], math.prod(self._tail))
        return self._tail

    def _list_places(self) -> np.ndarray:
        return (
            np.arange(math.prod(self._look())).reshape(self._tail) if self._places is None else self._places
        )

    def _line(self, tail: Shape) -> int:
        """The line that holds the entries in order, broadcast to `tail`."""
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
        """Entry by entry, with torch's broadcasting and promotion."""
        tail = self._look()
        for part in operands:
            if part is not self and isinstance(part, Symbolic) and part._look() != tail:
                tail = tuple(b if a == 1 else a for a, b in zip(tail, part._tail, strict=True))
        width, add = math.prod(tail), self._assembly.add
        lines = tuple(
            part._line(tail)
            if isinstance(part, Symbolic)
            else add(Line(op.CONSTANT, (), width, number=float(part)))
            for part in operands
        )
        return _make(self._assembly, add(Line(operation, lines, width)), tail, dtype or _promote(operands))

    def _rearrange(self, change: Callable[[np.ndarray], Any]) -> Symbolic:
        places = np.asarray(change(self._list_places()))
        return _make(self._assembly, self._source, places.shape, self._dtype, places)

    def _reshape(self, tail: Shape) -> Symbolic:
        self._look()
        places = None if self._places is None else self._places.reshape(tail)
        return _make(self._assembly, self._source, tail, self._dtype, places)

    def _axis(self, dim: int, more: int = 0) -> int:
        axis = dim % (len(self._look()) + 1 + more) - 1
        assert axis >= 0, "a fused rule cannot work across the members"
        return axis

    def _reduce(self, operation: int, dim: int, keepdim: bool, dtype: torch.dtype) -> Symbolic:
        axis, tail = self._axis(dim), self._tail
        last = (
            self if axis == len(tail) - 1 else self._rearrange(lambda places: np.moveaxis(places, axis, -1))
        )
        rest = tail[:axis] + (1,) * keepdim + tail[axis + 1 :]
        return self._new(Line(operation, (last._line(last._tail),), math.prod(rest), tail[axis]), rest, dtype)

    # The layout.

    shape = property(lambda self: (None, *self._look()))
    dtype = property(lambda self: self._dtype)

    def dim(self) -> int:
        return 1 + len(self._look())

    def unsqueeze(self, dim: int) -> Symbolic:
        axis = self._axis(dim, 1)
        return self._reshape((*self._tail[:axis], 1, *self._tail[axis:]))

    def squeeze(self, dim: int) -> Symbolic:
        axis = self._axis(dim)
        return self._reshape(self._tail[:axis] + self._tail[axis + 1 :])

    def view(self, _: int, *tail: int) -> Symbolic:
        return self._reshape(tail)

    def flatten(self, dim: int) -> Symbolic:
        axis = self._axis(dim)
        return self._reshape((*self._tail[:axis], math.prod(self._tail[axis:])))

    def expand(self, _: int, *tail: int) -> Symbolic:
        return self._rearrange(lambda places: np.broadcast_to(places, tail))

    def diagonal(self, dim1: int, dim2: int) -> Symbolic:
        return self._rearrange(np.diagonal)

    def __getitem__(self, index: tuple[Any, ...]) -> Symbolic:
        assert index[0] == slice(None), "a fused rule cannot pick among the members"
        return self._rearrange(lambda places: places[index[1:]])

    @property
    def mT(self) -> Symbolic:  # noqa: N802
        transposed = self._rearrange(np.transpose)
        transposed._transposes = self
        return transposed

    def cat(parts: Any, dim: int) -> Symbolic:  # noqa: N805
        first, axis, assembly = parts[0], parts[0]._axis(dim), parts[0]._assembly
        line, width, places = -1, 0, []
        for part in parts:
            own, count = part._line(part._look()), math.prod(part._tail)
            places.append(np.arange(width, width + count).reshape(part._tail))
            line = assembly.add(Line(op.JOIN, (line, own), width + count, width)) if width else own
            width = width + count
        joined = np.concatenate(places, axis)
        return _make(first._assembly, line, joined.shape, _promote(parts), joined)

    def stack(parts: Any, dim: int) -> Symbolic:  # noqa: N805
        return Symbolic.cat([part.unsqueeze(dim) for part in parts], dim)

    def pad(self, pad: Sequence[int], mode: str = "constant", value: float | None = None) -> Symbolic:
        before, after = (self.new_full((None, *self._look()[:-1], count), value or 0) for count in pad)
        return Symbolic.cat([before] * (pad[0] > 0) + [self] + [after] * (pad[1] > 0), -1)

    def diag_embed(self) -> Symbolic:
        (n,) = self._look()
        return self.pad((1, 0))._rearrange(lambda places: places[np.diag(np.arange(1, n + 1))])

    def new_full(self, shape: Sequence[Any], value: float, dtype: torch.dtype | None = None) -> Symbolic:
        return _make(self._assembly, float(value), tuple(shape[1:]), dtype or self._dtype)

    def full_like(self, value: float, dtype: torch.dtype | None = None) -> Symbolic:
        return self.new_full(self.shape, value, dtype)

    def zeros_like(self, dtype: torch.dtype | None = None) -> Symbolic:
        return self.full_like(0, dtype)

    def ones_like(self, dtype: torch.dtype | None = None) -> Symbolic:
        return self.full_like(1, dtype)

    # Entry by entry.

    __add__ = __radd__ = _binary(op.ADD)
    __mul__ = __rmul__ = __and__ = __rand__ = _binary(op.MUL)
    __sub__, __rsub__ = _binary(op.SUB), _binary(op.SUB, swap=True)
    __truediv__, __rtruediv__ = _binary(op.DIV, REAL), _binary(op.DIV, REAL, swap=True)
    __lt__, __gt__ = _binary(op.LESS, BOOLEAN), _binary(op.LESS, BOOLEAN, swap=True)
    __le__, __ge__ = _binary(op.AT_MOST, BOOLEAN), _binary(op.AT_MOST, BOOLEAN, swap=True)
    __eq__ = _binary(op.EQUAL, BOOLEAN)
    __or__ = __ror__ = maximum = clamp_min = _binary(op.MAXIMUM)
    minimum = clamp_max = _binary(op.MINIMUM)
    abs = _unary(op.ABS)
    floor, sqrt = _unary(op.FLOOR), _unary(op.SQRT, REAL)

    def __invert__(self) -> Symbolic:
        return self == 0

    def __ne__(self, other: Any) -> Symbolic:
        return ~(self == other)

    def __mod__(self, other: int) -> Symbolic:
        return self._compute(op.SUB, (self, (self / other).floor() * other), self._dtype)

    def __neg__(self) -> Symbolic:
        return self * -1

    def bool(self) -> Symbolic:
        return self != 0

    def double(self) -> Symbolic:
        return _make(self._assembly, self.store()[0], self._tail, REAL)

    def masked_fill(self, mask: Symbolic, value: Any) -> Symbolic:
        return self._compute(op.WHERE, (mask, value, self), self._dtype)

    def where(self, first: Any, second: Any) -> Symbolic:
        return self._compute(op.WHERE, (first, self, second), _promote((self, second)))

    def clamp(self, least: Any, most: Any) -> Symbolic:
        raised = self if least is None else self.maximum(least)
        return raised if most is None else raised.minimum(most)

    def fmax(self, other: Symbolic) -> Symbolic:
        return self.where(other.isnan() | (self >= other), other)

    def fmin(self, other: Symbolic) -> Symbolic:
        return self.where(other.isnan() | (self <= other), other)

    def add(self, other: Any, alpha: float = 1) -> Symbolic:
        return self + other * alpha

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

    def round(self) -> Symbolic:
        """A half goes up, where torch takes it to the even side."""
        return (self + 0.5).floor()

    def log2(self) -> Symbolic:
        """Exact for a power of two."""
        rough = self._compute(op.LOG, (self,)) / math.log(2)
        return rough.round().where(rough.round().exp2() == self, rough)

    def exp2(self) -> Symbolic:
        """Of whole numbers alone."""
        return self._compute(op.EXP2, (self,))

    def isnan(self) -> Symbolic:
        return self != self

    def isinf(self) -> Symbolic:
        return self.abs() == math.inf

    def isfinite(self) -> Symbolic:
        return self.abs() < math.inf

    def nan_to_num(
        self, nan: float = 0.0, posinf: float | None = None, neginf: float | None = None
    ) -> Symbolic:
        mended = self.clamp(-sys.float_info.max, sys.float_info.max).where(self == self, nan)
        for infinity, value in ((math.inf, posinf), (-math.inf, neginf)):
            mended = mended if value is None else mended.masked_fill(self == infinity, value)
        return mended

    __iadd__, __iand__, __ior__, mul_, abs_ = map(_in_place, (__add__, __and__, __or__, __mul__, abs))
    clamp_min_, clamp_max_, masked_fill_, nan_to_num_ = map(
        _in_place, (maximum, minimum, masked_fill, nan_to_num)
    )

    # Reductions and products.

    def sum(self, dim: int, keepdim: Any = False) -> Symbolic:
        return self._reduce(op.SUM, dim, keepdim, _promote((self, 0)))

    def amax(self, dim: int, keepdim: Any = False) -> Symbolic:
        return self._reduce(op.MAX_OF_ROW, dim, keepdim, self._dtype)

    def amin(self, dim: int, keepdim: Any = False) -> Symbolic:
        return -(-self).amax(dim, keepdim)

    def any(self, dim: int | None = None, keepdim: Any = False) -> Any:
        return dim is None or (self if self._dtype == BOOLEAN else self.bool()).sum(dim, keepdim) > 0

    def all(self, dim: int | None = None, keepdim: Any = False) -> Any:
        return dim is not None and (~self).sum(dim, keepdim) == 0

    def linalg_vector_norm(self, dim: int) -> Symbolic:
        return self.square().sum(dim).sqrt()

    def bmm(self, matrix: Symbolic) -> Symbolic:
        (height, inner), (_, width), left = self._look(), matrix._look(), self._line(self._tail)
        if height == 1 and (rows := matrix._transposes) is not None:
            return self._new(Line(op.APPLY, (rows._line(rows._tail), left), width, inner), (1, width), REAL)
        line = Line(op.PRODUCT, (left, matrix._line(matrix._tail)), height * width, inner, height)
        return self._new(line, (height, width), REAL)

    __matmul__ = bmm


def _make(assembly: Assembly, source: Any, tail: Shape, dtype: torch.dtype, places: Any = None) -> Symbolic:
    made: Symbolic = _Tensor._make_subclass(Symbolic, _EMPTY)
    made.__dict__.update(_assembly=assembly, _source=source, _tail=tail, _dtype=dtype, _places=places)
    return made


def _promote(operands: Sequence[Any]) -> torch.dtype:
    rank = 0
    for part in operands:
        if isinstance(part, Symbolic):
            rank = max(rank, PROMOTION_ORDER.index(part._dtype))
        elif not isinstance(part, bool):
            rank = max(rank, 1 if isinstance(part, int) else 2)
    return PROMOTION_ORDER[rank]
