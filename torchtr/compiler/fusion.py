"""Runs a rule of the algorithm as one program, in the place of its many tensor operations.

The rule stays ordinary torch code. It is called once for each shape of problem with `symbolic` tensors. On
other devices, for large problems, and with an argument whose class sets `is_fusable` to False, it is simply
called.
"""

import math
from collections.abc import Callable, Iterator
from contextlib import contextmanager, suppress
from functools import partial, wraps
from operator import attrgetter, itemgetter
from types import FunctionType, NoneType
from typing import Any, TypeVar, cast

from torch import Tensor

from ..batch import list_items
from ..batch.allocation import allocate_all
from . import operations as op
from .executable import Executable, Launch
from .program import Program, Value, prune
from .recording import RECORDING, TooLarge, Unfusable
from .symbolic import Symbolic

Rule = TypeVar("Rule", bound=Callable[..., Any])
Items = list[Any]
# A rule may depend on arguments of these types. It may only pass on those of any other.
CONSTANTS = (NoneType, bool, int, float, str, FunctionType)
MAX_RECORDINGS = 32  # for each rule
_SHAPE, _DTYPE = attrgetter("shape"), attrgetter("dtype")


def fused(rule: Rule) -> Rule:
    """Fuse a pure function of tensors that have the members first, and of nested tuples of those.

    The first call raises `Unfusable` if the rule does what its program could not do as torch does. It may not
    look across the members. Its branches and loops are those of `control`.
    """
    programs = Programs(rule)

    @wraps(rule)
    def call(*arguments: Any) -> Any:
        if RECORDING.is_on:
            return rule(*arguments)
        result = programs.run(arguments)
        return rule(*arguments) if result is None else result[0]

    return cast(Rule, call)


class Programs:
    """The programs of one rule, for the kinds of arguments that it has been given."""

    def __init__(self, rule: Callable[..., Any]) -> None:
        self.rule = rule
        self._recordings: list[_Recorded] = []  # The latest comes first.

    def run(self, arguments: tuple[Any, ...], launch: Launch | None = None) -> tuple[Any] | None:
        """Give the rule's result, in a tuple of its own; or None if that must be left to torch."""
        recorded, items = self._find(arguments)
        return recorded.run(items, launch)

    def find_executable(self, arguments: tuple[Any, ...]) -> Executable | None:
        return self._find(arguments)[0].executable

    def _find(self, arguments: tuple[Any, ...]) -> tuple["_Recorded", Items]:
        recordings = self._recordings
        for recorded in recordings:
            if (items := recorded.match(arguments)) is not None:
                if recorded is not recordings[0]:
                    self._recordings = [recorded, *(other for other in recordings if other is not recorded)]
                return recorded, items
        items = list_items(arguments)
        recorded = _Recorded(self.rule, items, len(arguments))
        self._recordings = [recorded, *recordings[: MAX_RECORDINGS - 1]]
        return recorded, items


def _select(places: list[int]) -> Callable[[Items], Any]:
    """Make an `itemgetter` that gives a sequence for any number of places."""
    if len(places) > 1:
        return itemgetter(*places)
    return itemgetter(slice(places[0], places[0] + 1) if places else slice(0))


class _Recorded:
    """A rule's program for some shapes, with the way from its arguments to it and on to its result."""

    def __init__(self, rule: Callable[..., Any], items: Items, count: int) -> None:
        self.executable: Executable | None = None
        self._types, self._loads = list(map(type, items)), dict[int, Value]()
        self._tuples = [(place, type(item)) for place, item in enumerate(items) if isinstance(item, tuple)]
        self._select_constants = _select(
            [place for place, item in enumerate(items) if isinstance(item, CONSTANTS)]
        )
        self._given_constants = self._select_constants(items)
        self._first = next(place for place, item in enumerate(items) if isinstance(item, Tensor))
        self._is_cpu = items[self._first].is_cpu
        if self._is_cpu and all(getattr(kind, "is_fusable", True) for kind in self._types):
            with suppress(TooLarge):
                self._record(rule, items, count)
        self._select_read = _select(sorted(self._loads))
        self._dtypes = list(map(_DTYPE, self._select_read(items)))
        self._tails = [tensor.shape[1:] for tensor in self._select_read(items)]
        self._shapes: tuple[int, list[Any]] = -1, []
        if not self._fits(items):
            raise Unfusable(
                f"the tensors of the fused rule {rule.__name__} do not all have the members first"
            )

    def _record(self, rule: Callable[..., Any], items: Items, count: int) -> None:
        program = Program(rule.__name__)
        with _name_rule(rule), RECORDING.open(program, program.block):
            symbols = _make_symbols(items, self._load)
            outputs = self._lay_out_result(rule(*symbols[:count]), symbols)
            self._outputs = [(output.shape[1:], output.dtype) for output in outputs]
            stored = [output for output in outputs if output.has_entries]
            program.block.results = [output.evaluate() for output in stored]
        program.loads = [value for value in prune(program.block) if value.operation == op.LOAD]
        self._select_inputs = _select([value.detail for value in program.loads])
        self._select_stored = _select(
            [place for place, (tail, _) in enumerate(self._outputs) if 0 not in tail]
        )
        self._widest = max((math.prod(shape) for shape, _ in self._outputs), default=0)
        self.executable = Executable(program, [dtype for _, dtype in self._select_stored(self._outputs)])

    def _load(self, place: int, width: int, dtype: Any) -> Value:
        self._loads[place] = Value(op.LOAD, (), dtype, width, place)
        return self._loads[place]

    def _lay_out_result(self, result: Any, symbols: Items) -> list[Symbolic]:
        """Plan how to build the result: from the items, the constants, the new tensors and the new tuples."""
        places = {id(symbol): place for place, symbol in enumerate(symbols)}
        new = list({id(part): part for part in _list_new(result, places)}.values())
        if any(isinstance(part, list | dict | Tensor) and not isinstance(part, Symbolic) for part in new):
            raise Unfusable("returns a list, a dict, or a tensor that it captured; return tuples of its own")
        self._constants = [part for part in new if not isinstance(part, Tensor | tuple)]
        outputs = [part for part in new if isinstance(part, Symbolic)]
        tuples = [part for part in new if isinstance(part, tuple)]
        places |= {
            id(part): place for place, part in enumerate(self._constants + outputs + tuples, len(symbols))
        }
        self._steps = [(type(part), _select([places[id(field)] for field in part])) for part in tuples]
        self._result = places[id(result)]
        return outputs

    def match(self, arguments: tuple[Any, ...]) -> Items | None:
        """Give the items of arguments that are like those which it was recorded with."""
        items = list(arguments)
        for place, kind in self._tuples:
            if place >= len(items) or type(items[place]) is not kind:
                return None
            items += items[place]
        if list(map(type, items)) != self._types or self._select_constants(items) != self._given_constants:
            return None
        return items if items[self._first].is_cpu is self._is_cpu and self._fits(items) else None

    def _fits(self, items: Items) -> bool:
        """Check each tensor that the kernel reads, since it trusts their addresses."""
        read, size, shapes = self._select_read(items), items[self._first].shape[0], self._shapes
        if size != shapes[0]:
            self._shapes = shapes = size, [(size, *tail) for tail in self._tails]
        return list(map(_SHAPE, read)) == shapes[1] and list(map(_DTYPE, read)) == self._dtypes

    def run(self, items: Items, launch: Launch | None) -> tuple[Any] | None:
        if self.executable is None or not (size := items[self._first].shape[0]):
            return None
        inputs = list(map(Tensor.contiguous, self._select_inputs(items)))
        outputs = allocate_all(size, self._outputs, self._widest)
        if not self.executable.run(
            list(map(Tensor.data_ptr, [*inputs, *self._select_stored(outputs)])), size, launch
        ):
            return None
        items += self._constants
        items += outputs
        for kind, select in self._steps:
            items.append(tuple.__new__(kind, select(items)))
        return (items[self._result],)


@contextmanager
def _name_rule(rule: Callable[..., Any]) -> Iterator[None]:
    try:
        yield
    except Unfusable as error:
        raise Unfusable(f"the fused rule {rule.__name__} {error}") from error


class _Opaque:
    """Stands for an argument that may be another at the next call, and so may only be passed on."""

    def _refuse(self, *_: Any) -> Any:
        raise Unfusable("looks into an argument that is no tensor, tuple, number, string or function")

    __bool__ = __eq__ = __getattr__ = __call__ = __len__ = __iter__ = __getitem__ = _refuse


def _make_symbols(items: Items, load: Callable[..., Value]) -> Items:
    """Make the items as the rule sees them while it is recorded."""
    symbols, end = list(items), len(items)
    for place in reversed(range(len(items))):
        item = items[place]
        if isinstance(item, tuple):
            symbols[place], end = tuple.__new__(type(item), symbols[end - len(item) : end]), end - len(item)
        elif isinstance(item, Tensor):
            symbols[place] = Symbolic.declare(
                item, partial(load, place, math.prod(item.shape[1:]), item.dtype)
            )
        elif not isinstance(item, CONSTANTS):
            symbols[place] = _Opaque()
    return symbols


def _list_new(part: Any, known: dict[int, int]) -> Items:
    """List what a result holds beside the arguments, with each tuple after its contents."""
    if id(part) in known:
        return []
    return (
        [new for field in part for new in _list_new(field, known)] + [part]
        if isinstance(part, tuple)
        else [part]
    )
