"""Numbers and vectors whose operations write LLVM's instructions.

Nothing is reordered or fused unless it says so, so every processor gives the same numbers.
"""

from __future__ import annotations

from collections.abc import Callable
from typing import Any

from llvmlite import ir

from .layout import VECTOR_WIDTH

BIT, BYTE, WORD, LONG = map(ir.IntType, (1, 8, 32, 64))
SINGLE, DOUBLE = ir.FloatType(), ir.DoubleType()


def _get_element(kind: Any) -> Any:
    return getattr(kind, "element", kind)


def _binary(real: str, whole: str, is_reflected: bool = False) -> Callable[[Entries, Any], Entries]:
    def operate(self: Entries, other: Any) -> Entries:
        operands = (self.value, self._lift(other))[:: -1 if is_reflected else 1]
        return Entries(self.code, getattr(self.code, whole if self._is_whole else real)(*operands))

    return operate


def _comparison(sign: str) -> Callable[[Entries, Any], Entries]:
    def compare(self: Entries, other: Any) -> Entries:
        code = self.code
        way = (
            code.icmp_signed if self._is_whole else code.fcmp_unordered if sign == "!=" else code.fcmp_ordered
        )
        return Entries(code, way(sign, self.value, self._lift(other)))

    return compare


class Entries:
    """A number, a mask or a vector of those. Its methods are named as a tensor's are."""

    def __init__(self, code: Any, value: Any, address: Any = None) -> None:
        self.code, self.value, self._address = code, value, address
        self._is_whole = isinstance(_get_element(value.type), ir.IntType)

    __add__, __radd__ = _binary("fadd", "add"), _binary("fadd", "add", True)
    __sub__, __rsub__ = _binary("fsub", "sub"), _binary("fsub", "sub", True)
    __mul__, __rmul__ = _binary("fmul", "mul"), _binary("fmul", "mul", True)
    __truediv__, __rtruediv__ = _binary("fdiv", ""), _binary("fdiv", "", True)
    __and__, __or__, __lshift__, __rshift__ = (_binary("", name) for name in ("and_", "or_", "shl", "ashr"))
    __lt__, __le__, __gt__, __ge__, equals, differs = map(_comparison, ("<", "<=", ">", ">=", "==", "!="))

    def __bool__(self) -> bool:
        raise TypeError("an entrywise rule may not branch on a value; use where()")

    def __neg__(self) -> Entries:
        return Entries(self.code, self.code.fneg(self.value))

    def __invert__(self) -> Entries:
        return Entries(self.code, self.code.xor(self.value, self._lift(1)))

    def sqrt(self) -> Entries:
        return self.call("sqrt")

    def abs(self) -> Entries:
        return self.call("fabs")

    def floor(self) -> Entries:
        return self.call("floor")

    def square(self) -> Entries:
        return self * self

    def lerp(self, end: Entries, weight: Any) -> Entries:
        return self + (end - self) * weight

    def where(self, condition: Entries, other: Any) -> Entries:
        return Entries(self.code, self.code.select(condition.value, self.value, self._lift(other)))

    def clamp_min(self, least: Any) -> Entries:
        return self.like(least).where(self < least, self)

    def clamp_max(self, most: Any) -> Entries:
        return self.like(most).where(self > most, self)

    def clamp(self, least: Any, most: Any) -> Entries:
        return self.clamp_min(least).clamp_max(most)

    def copy_(self, source: Entries) -> None:
        self.value = source.value
        self.code.store(source.value, self._address, align=1)

    def like(self, number: Any) -> Entries:
        return Entries(self.code, self._lift(number))

    def call(self, name: str, *others: Entries) -> Entries:
        """Apply one of LLVM's own functions."""
        kind, values = self.value.type, [self.value, *(other.value for other in others)]
        lanes = f"v{kind.count}" if isinstance(kind, ir.VectorType) else ""
        name = f"llvm.{name}.{lanes}{_get_element(kind).intrinsic_name}"
        return Entries(self.code, self.code.call(declare(self.code, name, kind, len(values)), values))

    def convert(self, way: str, element: Any) -> Entries:
        """Give the entries another type, by one of LLVM's casts."""
        kind = self.value.type
        target = ir.VectorType(element, kind.count) if isinstance(kind, ir.VectorType) else element
        return Entries(self.code, getattr(self.code, way)(self.value, target))

    @property
    def is_mask(self) -> bool:
        return bool(_get_element(self.value.type) == BIT)

    def to_real(self) -> Entries:
        if not self.is_mask:
            return self
        kind = self.value.type
        one = (
            DOUBLE(1.0) if kind == BIT else ir.Constant(ir.VectorType(DOUBLE, kind.count), [1.0] * kind.count)
        )
        return Entries(self.code, one).where(self, 0.0)

    def to_mask(self) -> Entries:
        return self if self.is_mask else self.differs(0.0)

    def any(self) -> Entries:
        """Tell whether a mask holds in any lane."""
        return Entries(self.code, self.code.bitcast(self.value, ir.IntType(self.value.type.count))).differs(0)

    def spread(self, lanes: int = VECTOR_WIDTH) -> Entries:
        """Give a number in every lane."""
        kind = ir.VectorType(self.value.type, lanes)
        if isinstance(self.value, ir.Constant):
            return Entries(self.code, ir.Constant(kind, [self.value] * lanes))
        return Entries(self.code, ir.Constant(kind, None)).with_lane(0, self).take_lanes([0] * lanes)

    def take_lanes(self, lanes: list[int]) -> Entries:
        order = ir.Constant(ir.VectorType(WORD, len(lanes)), lanes if any(lanes) else None)
        return Entries(self.code, self.code.shuffle_vector(self.value, self.value, order))

    def get_lane(self, lane: int | Entries) -> Entries:
        return Entries(
            self.code,
            self.code.extract_element(self.value, WORD(lane) if isinstance(lane, int) else lane.value),
        )

    def with_lane(self, lane: int, number: Entries) -> Entries:
        return Entries(self.code, self.code.insert_element(self.value, number.value, WORD(lane)))

    def _lift(self, other: Any) -> Any:
        if isinstance(other, Entries):
            return other.value
        kind, number = self.value.type, int(other) if self._is_whole else float(other)
        return ir.Constant(kind, [number] * kind.count if isinstance(kind, ir.VectorType) else number)


def declare(code: Any, name: str, kind: Any, count: int, is_void: bool = False) -> Any:
    """Declare a function that takes so many of this `kind`, and gives one unless it `is_void`."""
    module, result = code.module, ir.VoidType() if is_void else kind
    return module.globals.get(name) or ir.Function(module, ir.FunctionType(result, [kind] * count), name)


def compile_module(module: Any) -> Any:
    """Give the engine that holds a module's code for this processor."""
    from llvmlite import binding

    binding.initialize_native_target()
    binding.initialize_native_asmprinter()
    try:
        features = binding.get_host_cpu_features().flatten()
    except RuntimeError:  # Some systems do not tell.
        features = ""
    target = binding.Target.from_triple(binding.get_process_triple())
    machine = target.create_target_machine(binding.get_host_cpu_name(), features, opt=1, jit=True)
    engine = binding.create_mcjit_compiler(
        binding.parse_assembly(str(module), binding.create_context()), machine
    )
    engine.finalize_object()
    return engine
