"""Branches and loops for rules. Under torch they pick members, and in a program they are jumps."""

from collections.abc import Callable, Iterator
from contextlib import contextmanager
from itertools import count
from typing import Any, TypeVar, cast

import torch
from torch import Tensor

from ..batch import each, indices, no_one, put, take
from . import operations as op
from .program import BOOLEAN, REAL, Block, Body, Kernel, Value
from .recording import RECORDING, Unfusable, require
from .symbolic import Shape, Symbolic

Outcome = TypeVar("Outcome")
Carried = TypeVar("Carried", bound=tuple[Any, ...])


def when(
    mask: Tensor,
    rule: Callable[..., Outcome],
    arguments: tuple[Any, ...],
    otherwise: Outcome,
    is_rare: bool = False,
) -> Outcome:
    """Give `rule(*arguments)` for the members in `mask`, and `otherwise` for the rest.

    The rule sees only those members, so it must get all its tensors as arguments. A branch that `is_rare` is
    recorded only once a member takes it.
    """
    if RECORDING.is_on:
        return _record_branch(mask, rule, arguments, otherwise, is_rare)
    if not len(members := indices(mask)):
        return otherwise
    if len(members) == len(mask):
        return rule(*arguments)
    return put(otherwise, members, rule(*take(arguments, members)))


def if_any(
    mask: Tensor,
    rule: Callable[..., Outcome],
    arguments: tuple[Any, ...],
    otherwise: Outcome,
    is_rare: bool = False,
) -> Outcome:
    """Do as `when`, for a rule that itself gives `otherwise` outside `mask`. That spares torch the copies."""
    if RECORDING.is_on:
        return _record_branch(mask, rule, arguments, otherwise, is_rare)
    return rule(*arguments) if bool(mask.any()) else otherwise


def repeat(
    most: int | None,
    rule: Callable[..., Carried],
    carried: Carried,
    arguments: tuple[Any, ...] = (),
    may_leave: bool = False,
) -> Carried:
    """Replace `carried` by `rule(carried, *arguments)` while its first field holds, at `most` so many times.

    If the loop `may_leave`, a member that `needs_torch` ends it with what it carried before that turn.
    """
    if RECORDING.is_on:
        return _record_loop(most, rule, carried, arguments, may_leave)
    for _ in count() if most is None else range(most):
        earlier, carried = carried, when(carried[0], rule, (carried, *arguments), carried)
        if carried is earlier:
            break
    return carried


def may_hold(mask: Tensor) -> bool:
    """Tell whether `mask` may hold anywhere, for a rule to skip a little work that would change no member.

    True is always a right answer, and is the one that a recording gets.
    """
    return RECORDING.is_on or bool(mask.any())


def surely_holds(mask: Tensor) -> bool:
    """Tell whether `mask` is known to hold everywhere. As with `may_hold`, a recording never knows."""
    return not RECORDING.is_on and bool(mask.all())


def needs_torch(mask: Tensor) -> bool:
    """Tell whether `mask` holds anywhere, for work that no program can do. From a program, those leave."""
    if not RECORDING.is_on:
        return bool(mask.any())
    RECORDING.block.add_control(op.LEAVE, [_read_mask(mask)], (), None)
    return False


def is_interrupted(like: Tensor) -> Tensor:
    """Mark all members if their program is to return to Python soon. `like` has an entry for each."""
    if not RECORDING.is_on:
        return no_one(like)
    # Each look is a value of its own, or a loop would take the answer from before its first turn.
    return cast(Tensor, Symbolic.of(Value(op.INTERRUPTED, (), BOOLEAN, 1), ()))


def is_recording() -> bool:
    """Tell whether a program is being recorded, for a primitive that then makes a `call`."""
    return RECORDING.is_on


def call(callee: Kernel | str, operands: list[Tensor], shapes: list[Shape]) -> list[Any]:
    """Record a call of a kernel or of a linked function, which gives real tensors of these shapes."""
    outputs = [Symbolic.declare_output(shape, REAL) for shape in shapes]
    values = [cast(Symbolic, operand).evaluate() for operand in operands]
    RECORDING.block.add_control(op.CALL, values, [output.evaluate() for output in outputs], callee)
    return outputs


def keep_visible(record: Outcome) -> Outcome:
    """Let every branch from here on read these tensors, without being given them."""
    frozen = each(_freeze, record)
    RECORDING.visible += tuple(symbol.evaluate() for symbol in _list_symbols(frozen))
    return frozen


def _record_branch(
    mask: Tensor, rule: Callable[..., Outcome], arguments: tuple[Any, ...], otherwise: Outcome, is_rare: bool
) -> Outcome:
    program, visible, defaults = RECORDING.program, RECORDING.visible, _list_symbols(otherwise)
    body = Body(_name(rule), None)
    if is_rare:
        changed, frozen, template = list(range(len(defaults))), each(_freeze, arguments), otherwise

        def record() -> Block:
            with _name_errors(body.name), RECORDING.open(program, Block(), visible) as block:
                block.results = [result.evaluate() for result in _match(template, rule(*frozen))]
            return block

        body.captures = list(dict.fromkeys([*visible, *(part.evaluate() for part in _list_symbols(frozen))]))
        body.record = record
    else:
        with _name_errors(body.name), RECORDING.open(program, Block(RECORDING.block), visible) as block:
            results = _match(otherwise, rule(*arguments))
            changed = [place for place, result in enumerate(results) if result is not defaults[place]]
            block.results = [results[place].evaluate() for place in changed]
        body.block = block
    if not changed and not (body.block and body.block.has_effect):
        return otherwise
    operands, merged = [_read_mask(mask), *(defaults[place].evaluate() for place in changed)], list(defaults)
    for place in changed:
        merged[place] = defaults[place].make_output()
    RECORDING.block.add_control(op.BRANCH, operands, [merged[place].evaluate() for place in changed], body)
    return _rebuild(otherwise, merged)


def _record_loop(
    most: int | None,
    rule: Callable[..., Carried],
    carried: Carried,
    arguments: tuple[Any, ...],
    may_leave: bool,
) -> Carried:
    start = carried[0], torch.zeros_like(carried[0], dtype=torch.int64), carried
    firsts, body = _list_symbols(start), Body(_name(rule), None, may_leave=may_leave)
    outputs = [first.make_output() for first in firsts]
    _, turns, present = _rebuild(start, outputs)
    with (
        _name_errors(body.name),
        RECORDING.open(RECORDING.program, Block(RECORDING.block), RECORDING.visible) as block,
    ):
        following, turns = rule(present, *arguments), turns + 1
        going = following[0] if most is None else following[0] & (turns < most)
        block.results = [result.evaluate() for result in _match(start, (going, turns, following))]
    body.block = block
    operands = [_read_mask(carried[0]), *(first.evaluate() for first in firsts[1:])]
    RECORDING.block.add_control(op.LOOP, operands, [output.evaluate() for output in outputs], body)
    return present


def _name(rule: Callable[..., Any]) -> str:
    return getattr(getattr(rule, "func", rule), "__name__", "a rule")


@contextmanager
def _name_errors(name: str) -> Iterator[None]:
    try:
        yield
    except Unfusable as error:
        raise Unfusable(f"calls {name}, which {error}") from error


def _read_mask(mask: Any) -> Value:
    require(
        isinstance(mask, Symbolic) and (mask.dtype, mask.dim()) == (BOOLEAN, 1),
        "tests what is no mask of members",
    )
    return cast(Value, mask.evaluate())


def _freeze(tensor: Tensor) -> Tensor:
    require(isinstance(tensor, Symbolic), "reads a Tensor that is no argument")
    return cast(Symbolic, tensor).freeze()


def _list_symbols(record: Any) -> list[Symbolic]:
    """List the tensors of a record that have entries, field by field."""
    if isinstance(record, tuple):
        return [symbol for field in record for symbol in _list_symbols(field)]
    require(
        isinstance(record, Symbolic) or not isinstance(record, Tensor), "reads a Tensor that is no argument"
    )
    return [record] if isinstance(record, Symbolic) and record.has_entries else []


def _rebuild(record: Outcome, symbols: list[Symbolic]) -> Outcome:
    """Put others in the places of those that `_list_symbols` lists."""
    others = iter(symbols)
    return each(lambda old: next(others) if old.has_entries else old, record)


def _match(wanted: Any, found: Any, field: str = "its result") -> list[Symbolic]:
    """List the tensors that were `found` in the places of those that `_list_symbols(wanted)` lists."""
    if isinstance(wanted, tuple):
        require(isinstance(found, tuple) and len(found) == len(wanted), "gives a record of another form")
        names = getattr(wanted, "_fields", [field] * len(wanted))
        return [symbol for parts in zip(wanted, found, names, strict=True) for symbol in _match(*parts)]
    if not isinstance(wanted, Symbolic):
        require(not isinstance(found, Tensor | tuple), "gives tensors where the other members have none")
        return []
    require(isinstance(found, Symbolic) and found.is_like(wanted), f"gives {field} another shape or dtype")
    return [found] if wanted.has_entries else []
