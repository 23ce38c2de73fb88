"""Runs a rule of the algorithm as one call of the interpreter, in the place of its many small tensor operations.

The rule stays ordinary torch code. It is called once for each shape of problem with `symbolic` tensors, which
write its `assembly`. On other devices, and for large problems, it is simply called.
"""

from collections.abc import Callable
from functools import lru_cache, wraps
from operator import attrgetter, itemgetter
from types import FunctionType, NoneType
from typing import Any, TypeVar, cast

import torch
from torch import Tensor

from .assembly import Assembly, TooLarge
from .symbolic import Symbolic

Rule = TypeVar("Rule", bound=Callable[..., Any])
Items = list[Any]

# A rule may depend on arguments of these types. It may only pass on those of any other.
CONSTANTS = (NoneType, bool, int, float, str, FunctionType)
MOST_PLANS = 64  # for each rule
_SHAPE, _DTYPE = attrgetter("shape"), attrgetter("dtype")


def fused(rule: Rule) -> Rule:
    """For a pure function of tensors that have the members first, and of nested tuples of those.

    A test of the whole batch, such as `mask.any()`, may only be a shortcut: the recording takes the way
    for a batch in which it holds for some members and not for others.
    """
    plans: dict[Any, list[_Plan]] = {}  # by the types and the constants; the latest comes first

    @wraps(rule)
    def call(*arguments: Any) -> Any:
        if Symbolic.is_recording():
            return rule(*arguments)
        items = _list_items(arguments)
        types = tuple(map(type, items))
        first, select_constants = _survey(types)
        if first is None or not items[first].is_cpu or not (size := items[first].shape[0]):
            return rule(*arguments)
        if (known := plans.get(key := (types, select_constants(items)))) is None:
            known = plans[key] = []
        for plan in known:
            if plan.fits(items, size):
                break
        else:
            plan = _Plan(rule, items, len(arguments))
            if len(plans) + len(known) > MOST_PLANS:
                plans.clear()
            if not plan.fits(items, size):
                raise ValueError(f"the tensors of {rule.__name__} do not all have the {size} members first")
            known.insert(0, plan)
        return rule(*arguments) if plan.routine is None else plan.run(items, size)

    return cast(Rule, call)


def _list_items(arguments: tuple[Any, ...]) -> Items:
    """The arguments, and after them the contents of each tuple in turn."""
    items = list(arguments)
    for item in items:
        if isinstance(item, tuple):
            items += item
    return items


@lru_cache(maxsize=1024)
def _survey(types: tuple[type, ...]) -> tuple[int | None, Callable[[Items], Any]]:
    """The place of the first tensor, and what picks out the constants."""
    first = next((place for place, kind in enumerate(types) if issubclass(kind, Tensor)), None)
    return first, _select([place for place, kind in enumerate(types) if issubclass(kind, CONSTANTS)])


def _select(places: list[int]) -> Callable[[Items], Any]:
    """Like `itemgetter`, with a tuple for any number of places."""
    return itemgetter(*places) if len(places) > 1 else lambda items: tuple(items[place] for place in places)


class _Plan:
    """A rule's routine for some shapes, with the way from its arguments to it and on to its result."""

    def __init__(self, rule: Callable[..., Any], items: Items, count: int) -> None:
        self.rule, self.count, assembly = rule, count, Assembly()
        symbols = _make_symbols(items, assembly)
        self.routine, self._steps = None, []
        try:
            with Symbolic.recording():
                result = rule(*symbols[:count])
            outputs = self._plan_result(result, symbols)
            self.routine, self._numbers, inputs = assembly.finish([output.store() for output in outputs])
            self._select_inputs = _select(inputs)
            self._outputs = [(output.shape[1:], output.dtype) for output in outputs]
        except TooLarge:
            pass
        self._select_read = _select(sorted(assembly.read))
        self._dtypes = tuple(map(_DTYPE, self._select_read(items)))
        self._tails = [tensor.shape[1:] for tensor in self._select_read(items)]
        self._shapes = 0, ()

    def _plan_result(self, result: Any, symbols: Items) -> list[Symbolic]:
        """The result is built from the items, then the constants, the new tensors and the new tuples."""
        places = {id(symbol): place for place, symbol in enumerate(symbols)}
        new = [part for part in {id(part): part for part in _list_new(result, places)}.values()]
        self._constants = [part for part in new if not isinstance(part, Tensor | tuple)]
        outputs = [part for part in new if isinstance(part, Symbolic)]
        tuples = [part for part in new if isinstance(part, tuple)]
        places |= {id(part): place for place, part in enumerate(self._constants + outputs + tuples, len(symbols))}
        self._steps = [(type(part), _select([places[id(field)] for field in part])) for part in tuples]
        self._result = places[id(result)]
        return outputs

    def fits(self, items: Items, size: int) -> bool:
        """The kernel trusts its addresses, so each tensor that it reads is checked here."""
        read, shapes = self._select_read(items), self._shapes
        if size != shapes[0]:
            self._shapes = shapes = size, tuple((size, *tail) for tail in self._tails)
        return tuple(map(_SHAPE, read)) == shapes[1] and tuple(map(_DTYPE, read)) == self._dtypes

    def run(self, items: Items, size: int) -> Any:
        assert self.routine is not None
        inputs = list(map(Tensor.contiguous, self._select_inputs(items)))
        outputs = [torch.empty(size, *tail, dtype=dtype, device=_CPU) for tail, dtype in self._outputs]
        self.routine(self._numbers, list(map(Tensor.data_ptr, inputs + outputs)), size)
        items += self._constants
        items += outputs
        for kind, select in self._steps:
            items.append(tuple.__new__(kind, select(items)))
        return items[self._result]


_CPU = torch.device("cpu")


def _make_symbols(items: Items, assembly: Assembly) -> Items:
    """The items as the rule sees them while it is recorded."""
    symbols, end = list(items), len(items)
    for place in reversed(range(len(items))):
        item = items[place]
        if isinstance(item, tuple):
            symbols[place], end = tuple.__new__(type(item), symbols[end - len(item) : end]), end - len(item)
        elif isinstance(item, Tensor):
            symbols[place] = Symbolic.declare(assembly, place, item)
        elif not isinstance(item, CONSTANTS):
            symbols[place] = object()
    return symbols


def _list_new(part: Any, known: dict[int, int]) -> Items:
    """What a result holds beside the arguments, with each tuple after its contents."""
    if id(part) in known:
        return []
    return [new for field in part for new in _list_new(field, known)] + [part] if isinstance(part, tuple) else [part]
