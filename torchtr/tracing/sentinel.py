"""Makes sure that the functions of a prepared solver still do what was traced."""

from functools import partial
from operator import itemgetter
from typing import Any

import torch
from torch import Tensor

from ..internals.torch_names import tree_leaves, tree_map_only
from ..problem.bounds import Bounds
from ..problem.entry import run_with_autograd
from ..problem.plain import Args, PlainFunctions
from .fingerprint import Fingerprint
from .guards import Guards


class Outdated(Exception):
    """The functions no longer do what was traced."""


class Sentinel:
    """While its guards hold, the functions need not be called. Otherwise a call's fingerprint decides."""

    def __init__(self, functions: PlainFunctions, x: Tensor) -> None:
        self._functions, self._x = functions, x[:1].clone()
        self._fingerprint, self._needs_gradient = _take_fingerprint(functions, self._x, functions.args)
        self._has_only_data = self._is_all_data(functions.args)
        objects = [leaf for leaf in tree_leaves(functions.live_args) if not isinstance(leaf, Tensor)]
        self._guards = Guards([functions.loss, functions.constraints, *objects])
        self._others = self._mark_others(functions.live_args)

    @property
    def is_plain(self) -> bool:
        """Whether the functions are known to be eager torch code, and to keep no state."""
        return self._guards.is_complete

    def check(self, functions: PlainFunctions, args: Args, bounds: Bounds) -> bool:
        """Raise `Outdated` unless all but the data is as it was. Tell whether that needs a gradient."""
        is_alike = self._is_all_data(args) if self._has_only_data else self._mark_others(args) == self._others
        if functions is self._functions and is_alike and self._guards.hold():
            return self._needs_gradient
        x = self._x.clamp(bounds[0][:1], bounds[1][:1])
        fingerprint, needs_gradient = run_with_autograd(partial(_take_fingerprint, functions, x, args))
        if fingerprint is None or fingerprint != self._fingerprint:
            raise Outdated
        return needs_gradient

    def _is_all_data(self, args: Args) -> bool:
        is_batched = self._functions.variables.batched
        return all(type(arg) is Tensor and (is_batched or arg.is_floating_point()) for arg in args)

    def _mark_others(self, args: Args) -> Any:
        """Mark the form of `args`, and all in them that is not data."""
        return Fingerprint(self._functions.list_data(args)).mark(args)


def _take_fingerprint(functions: PlainFunctions, x: Tensor, args: Args) -> tuple[list[Any] | None, bool]:
    """Call for the first member, and give the fingerprint, if it can be had, and `needs_gradient`."""
    tensors = functions.variables.unflatten(x.clone())
    if functions.variables.batched:
        tensors, args = [tensor[0] for tensor in tensors], tree_map_only(Tensor, itemgetter(0), args)
    else:  # Each must be an object of its own, even if the functions also capture it.
        args = tree_map_only(Tensor, Tensor.detach, args)
    with torch.no_grad(), Fingerprint([*tensors, *functions.list_data(args)]) as marks:
        output = functions.call_for_one(tensors, args)
    try:
        return marks.finish(output), marks.needs_gradient
    except (TypeError, RuntimeError):  # NumPy cannot hold one of the tensors.
        return None, False
