"""Finds the tensors that the user's functions capture from a transform, and puts others in their places."""

from collections.abc import Callable, Sequence
from operator import itemgetter
from typing import Any

from torch import Tensor

from ..constraints import Constraint
from ..internals.torch_names import (
    FunctionMode,
    complete_keywords,
    is_transformed,
    may_have_derivatives,
    tree_leaves,
    tree_map,
    tree_map_only,
)
from .calls import call_closures, call_function
from .whole_batch import CALL_ERRORS


class Substitution(FunctionMode):
    """Gives each operation the second tensors in the places of the first."""

    def __init__(self, captured: Sequence[Tensor], substitutes: Sequence[Tensor]) -> None:
        super().__init__()
        self._substitutes = dict(zip(map(id, captured), substitutes, strict=True))

    def __torch_function__(self, func: Any, types: Any, args: Any = (), kwargs: Any = None) -> Any:
        args, kwargs = self.replace((args, complete_keywords(func, kwargs)))
        return func(*args, **kwargs)

    def replace(self, tree: Any) -> Any:
        return _map_tensors(lambda tensor: self._substitutes.get(id(tensor), tensor), tree)


class _Finder(FunctionMode):
    """Lists the tensors with a transform or a graph that are read, but were neither given nor made."""

    def __init__(self, given: Any) -> None:
        super().__init__()
        self.captured: list[Tensor] = []
        self._seen = {id(leaf): leaf for leaf in tree_leaves(given)}  # which keeps each id in use

    def __torch_function__(self, func: Any, types: Any, args: Any = (), kwargs: Any = None) -> Any:
        kwargs = complete_keywords(func, kwargs)
        self.note((args, kwargs))
        result = func(*args, **kwargs)
        self._seen |= {id(leaf): leaf for leaf in tree_leaves(result)}
        return result

    def note(self, tree: Any) -> None:
        def visit(tensor: Tensor) -> Tensor:
            if id(tensor) not in self._seen and (is_transformed(tensor) or may_have_derivatives(tensor)):
                self.captured.append(tensor)
            self._seen[id(tensor)] = tensor
            return tensor

        _map_tensors(visit, tree)


def find_captured(loss: Any, constraints: Any, x: Any, args: tuple[Any, ...], batched: bool) -> list[Tensor]:
    """List what the functions capture in a call at `x`, for one member or else for the whole batch."""

    def call(select: Callable[[Tensor], Tensor]) -> list[Tensor]:
        # Each must be an object of its own, even if the functions also capture it.
        given = tree_map_only(Tensor, lambda tensor: select(tensor.detach()), (x, *args))
        with _Finder(given) as finder:
            returned = call_function("loss", loss, given), call_closures(constraints, *given)
        finder.note(returned)
        return finder.captured

    if not batched:
        return call(Tensor.detach)
    try:
        return call(itemgetter(0))
    except CALL_ERRORS as error:
        try:
            return call(Tensor.detach)
        except CALL_ERRORS:
            raise error from None


def _map_tensors(change: Callable[[Tensor], Tensor], tree: Any) -> Any:
    def visit(leaf: Any) -> Any:
        if isinstance(leaf, Constraint):
            return Constraint(*map(visit, vars(leaf).values()))
        return change(leaf) if isinstance(leaf, Tensor) else leaf

    return tree_map(visit, tree)
