"""Recognises functions for `minimize` that are written for a whole batch, and not for one member."""

from collections.abc import Callable, Sequence
from contextlib import suppress
from operator import itemgetter
from typing import Any

import torch
from torch import Tensor

from ..constraints import Constraint
from ..internals.torch_names import tree_map_only

Call = Callable[[Sequence[Tensor], Any], tuple[Any, Any, dict[str, Constraint]]]
CALL_ERRORS = RuntimeError, TypeError, ValueError, IndexError, AssertionError  # of a call with other shapes
# Batches of different sizes may round differently, in float32 too.
BATCH_AGREEMENT = 1e-4  # of the largest value


def takes_whole_batch(call: Call, tensors: Sequence[Tensor], args: Any) -> bool:
    """Tell whether a `call` on the batch gives each member its own values, as a batch of it alone would.

    Functions that serve a single member just as well are taken as written for that. They may branch on its
    values, and so treat a batch wrongly at other points.
    """
    size = len(tensors[0])
    try:
        whole = _list_values(*call(tensors, args))
        if whole[0].numel() != size or any(part.shape[:1] != (size,) for part in whole):
            return False
        with suppress(*CALL_ERRORS):
            first = _list_values(*call(*tree_map_only(Tensor, itemgetter(0), (list(tensors), args))))
            if [part.shape for part in first] == [part.shape[1:] for part in whole]:
                return False
        for place in {0, size - 1}:
            own = tree_map_only(Tensor, itemgetter(slice(place, place + 1)), (list(tensors), args))
            for alone, among in zip(_list_values(*call(*own)), whole, strict=True):
                among = among[place : place + 1]
                most = BATCH_AGREEMENT * float(among.nan_to_num(0.0, 0.0, 0.0).abs().sum() + BATCH_AGREEMENT)
                if alone.shape != among.shape or not alone.allclose(among, 0.0, most, equal_nan=True):
                    return False
    except CALL_ERRORS:
        return False  # The call on one member will tell what is wrong.
    return True


def call_on_one(call: Call, tensors: Sequence[Tensor], args: Any) -> tuple[Any, Any, dict[str, Constraint]]:
    """Call such functions on one member, as a batch of one."""
    loss, nesting, found = call(*tree_map_only(Tensor, itemgetter(None), (list(tensors), args)))
    for name, constraint in found.items():
        sides = {
            id(side): side.expand_as(constraint.value)[0]
            for side in vars(constraint).values()
            if isinstance(side, Tensor)
        }
        found[name] = Constraint(**{key: sides.get(id(side), side) for key, side in vars(constraint).items()})
    return loss.squeeze(), nesting, found


def _list_values(loss: Any, _: Any, found: dict[str, Constraint]) -> list[Tensor]:
    values = [constraint.value for constraint in found.values()]
    return [torch.as_tensor(part, device=None).detach() for part in (loss, *values)]
