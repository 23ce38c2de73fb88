"""Tells whether a call of the user's code does just what an earlier one did, apart from x and the data.

A fingerprint lists each torch operation with its operands. One that the call has made, or that is an input,
counts by its place. Any other counts by its content, so a captured tensor, array or number cannot change
unseen, whether in place or by being replaced. That takes a small part of the time of a `Recorder`.
"""

from collections.abc import Mapping, Sequence
from types import NoneType
from typing import Any

import numpy as np
import torch
from torch import Tensor

from ..constraints import Constraint
from ..internals.torch_names import FunctionMode, complete_keywords

PLAIN_TYPES = frozenset([int, bool, str, NoneType, torch.dtype, torch.device, type(Ellipsis), torch.Size])


class Fingerprint(FunctionMode):
    """Follows the calls made inside it."""

    def __init__(self, inputs: Sequence[Tensor] = ()) -> None:
        super().__init__()
        self.needs_gradient = False  # whether a tensor from outside requires grad
        self._inputs, self._calls = inputs, list[tuple[Any, Any, Any, Any]]()  # They keep each id in use.
        self._places: dict[int, Any] = {id(tensor): (place,) for place, tensor in enumerate(inputs)}

    def __torch_function__(self, func: Any, types: Any, args: Any = (), kwargs: Any = None) -> Any:
        kwargs = complete_keywords(func, kwargs)
        result = func(*args, **kwargs) if kwargs else func(*args)
        self._calls.append((func, args, kwargs, result))
        return result

    def finish(self, returned: Any) -> list[Any]:
        """Give the fingerprint of the calls, and of what the code has `returned`."""
        marks: list[Any] = []
        places, mark = self._places, self.mark
        for func, args, kwargs, result in self._calls:
            marks += func, [places.get(id(arg)) or mark(arg) for arg in args], kwargs and mark(kwargs)
            if isinstance(result, Tensor):
                places[id(result)] = (len(marks), 0)
            elif isinstance(result, tuple | list):
                places |= {
                    id(part): (len(marks), at) for at, part in enumerate(result) if isinstance(part, Tensor)
                }
        return [*marks, mark(returned)]

    def mark(self, item: Any) -> Any:
        """Give what stands for an item in a fingerprint."""
        if (kind := type(item)) in PLAIN_TYPES:
            return kind, item
        if kind is float:
            return item.hex()
        if isinstance(item, Tensor):
            if (place := self._places.get(id(item))) is not None:
                return place
            self.needs_gradient |= item.requires_grad
            return item.dtype, item.shape, item.numpy(force=True).tobytes()
        if isinstance(item, tuple | list):
            return [kind, *map(self.mark, item)]
        if kind is slice:
            return [kind, *map(self.mark, (item.start, item.stop, item.step))]
        if kind is Constraint:
            return [item.lower is item.upper, *map(self.mark, (item.value, item.lower, item.upper))]
        if isinstance(item, Mapping):
            return [(key, self.mark(value)) for key, value in item.items()]
        if hasattr(item, "__array__"):
            array = np.asarray(item)
            return (
                array.dtype,
                array.shape,
                self.mark(array.tolist()) if array.dtype == object else array.tobytes(),
            )
        return kind, item
