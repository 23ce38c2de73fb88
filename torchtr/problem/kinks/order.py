"""Follows the order of eigenvalues and singular values through one call, since torch gives them sorted.

Their largest is then known by its place, and a limit on all of them is a limit on the one at the end. That
value alone is convex in the matrix, and its envelope's centre is the matrix multiplier, up to a factor.
"""

from collections.abc import Sequence
from typing import Any, NamedTuple

import torch
from torch import Tensor

from ...constraints import Constraint
from .origins import DIVISIONS, MULTIPLICATIONS, Notes, is_constant

ASCENDING, DESCENDING = {"linalg_eigvalsh", "linalg_eigh"}, {"linalg_svdvals", "linalg_svd", "svd"}
COPIES = {"clone", "contiguous", "to", "type", "double", "float", "real", "positive", "pos"}
INCREASING = {
    "sqrt", "exp", "expm1", "log", "log1p", "log2", "log10", "tanh", "sigmoid", "softplus", "relu",
}  # fmt: skip
NEGATIONS, MAGNITUDES = {"neg", "negative"}, {"abs", "absolute"}
CONVEX = MAGNITUDES | {"square"}
# The sign that each gives its first operand, and its second.
SIGNS_IN_A_SUM = {"add": (1, 1), "radd": (1, 1), "sub": (1, -1), "subtract": (1, -1), "rsub": (-1, 1)}
# These keep every entry. Only the first take a list of tensors.
CONCATENATIONS = {"cat", "concat", "concatenate", "stack", "hstack", "vstack"}
REARRANGEMENTS = {"view", "reshape", "flatten", "ravel", "squeeze", "unsqueeze", "flip", "transpose"}
EXTREMES = {"max": True, "amax": True, "min": False, "amin": False}  # whether each takes the largest


class Order(NamedTuple):
    """Marks the entries of a tensor that may be the least, and the largest, among those of their matrix."""

    least: Tensor
    largest: Tensor
    is_aligned: bool = False  # whether each matrix still has the last dimension to itself
    direction: int = 0  # along that: 1 if the values ascend, and −1 if they descend
    is_positive: bool = False

    def reverse(self) -> "Order":
        return Order(self.largest, self.least, self.is_aligned, -self.direction)


class Orders:
    """Remembers the Order of each tensor that has one."""

    def __init__(self) -> None:
        self._notes = Notes[Order]()

    def begin(self, values: Tensor, are_singular: bool) -> None:
        """Note eigenvalues, which ascend, or singular values, which descend."""
        self._notes.put(values, _mark_ends(values, -1 if are_singular else 1, are_singular))

    def follow(self, func: Any, name: str, args: Any, kwargs: Any, result: Any) -> None:
        """Note the order of a function's `result`."""
        if name in ASCENDING | DESCENDING:
            self.begin(get_values(name, result), name in DESCENDING)
        elif name == "getitem" and (order := self._notes.get(args[0])) and order.direction:
            if _keeps_last(args[1], args[0]):
                self._notes.put(result, _mark_ends(result, order.direction, order.is_positive))
        elif self._notes and args and isinstance(result, Tensor):
            is_moved = name in CONCATENATIONS | REARRANGEMENTS
            order = self._move(func, name, args, kwargs) if is_moved else self._map(name, args, kwargs)
            if order is not None and order.least.shape == result.shape:
                self._notes.put(result, order)

    def _move(self, func: Any, name: str, args: Any, kwargs: Any) -> Order | None:
        tensors = args[0] if name in CONCATENATIONS else args[:1]
        orders = [self._notes.get(tensor) for tensor in tensors]
        if not any(orders) or any(isinstance(arg, torch.dtype) for arg in args):
            return None
        known = [order or _know_nothing(tensor) for order, tensor in zip(orders, tensors, strict=True)]
        sides = [order.least for order in known], [order.largest for order in known]
        least, largest = (
            func(side if name in CONCATENATIONS else side[0], *args[1:], **kwargs) for side in sides
        )
        return Order(least, largest)

    def _map(self, name: str, args: Any, kwargs: Any) -> Order | None:
        """Follow a function that is applied alike to all values of a matrix."""
        order, other = self._notes.get(args[0]), args[1] if len(args) == 2 else None
        if is_second := order is None:
            order, other = self._notes.get(other), args[0]
        if order is None or name in COPIES and not is_second:
            return order
        is_power = name == "pow" and not is_second and isinstance(other, int | float) and other > 0
        if name in INCREASING or order.is_positive and (is_power or name in CONVEX):
            return order._replace(is_positive=order.is_positive and name not in INCREASING - {"sqrt"})
        if name in CONVEX or is_power and other == 2:
            return Order(torch.ones_like(order.least), order.least | order.largest, order.is_aligned)
        sign = -1 if name in NEGATIONS else 0
        if other is not None and not kwargs and _is_uniform(other, order):
            if name in SIGNS_IN_A_SUM:
                sign = SIGNS_IN_A_SUM[name][is_second]
            elif name in MULTIPLICATIONS or name in DIVISIONS and not is_second:
                sign = _find_sign(other)
        return None if not sign else order._replace(is_positive=False) if sign > 0 else order.reverse()

    def narrow(self, name: str, args: Any, named: Any) -> Any:
        """Give the arguments of `max` or `min`, less the entries that cannot be the one that it takes."""
        if name not in EXTREMES or not args or (order := self._notes.get(args[0])) is None:
            return args
        values, dim = args[0], named.get("other", named.get("dim", args[1] if len(args) > 1 else None))
        marks = order.largest if EXTREMES[name] else order.least
        if order.is_aligned and reduces_last(dim, values):
            return values[..., marks.reshape(-1, marks.shape[-1])[0].nonzero()[:, 0]], *args[1:]
        return (values.flatten()[marks.flatten().nonzero()[:, 0]], *args[1:]) if dim is None else args

    def slice(self, name: str, args: Any, named: Any) -> Tensor | None:
        """Give the values of a `topk` or a `sort` that has nothing to sort, or of an `abs` with no sign."""
        if name not in ("topk", "sort", *MAGNITUDES) or not args or not (order := self._notes.get(args[0])):
            return None
        if name in MAGNITUDES:
            return args[0] if order.is_positive else None
        keys = ("k", "dim", "largest", "sorted") if name == "topk" else ("dim", "descending")
        given = dict(zip(keys, args[1:], strict=False)) | named
        if not order.direction or not reduces_last(given.get("dim", -1), args[0]):
            return None
        descends = given.get("largest", True) if name == "topk" else given.get("descending", False)
        ordered = args[0].flip(-1) if descends == (order.direction > 0) else args[0]
        return ordered[..., : given.get("k")] if given.get("sorted", True) else None

    def find_needed(self, constraint: Constraint, is_upper: bool) -> Tensor | None:
        """Mark the rows that imply the others, on one side of a constraint. None stands for all of them."""
        value, limit = constraint.value, constraint.upper if is_upper else constraint.lower
        if (order := self._notes.get(value)) is None:
            order, limit, is_upper = self._notes.get(limit), value, not is_upper
        if order is None or order.least.shape != value.shape or not _is_uniform(limit, order):
            return None
        return order.largest if is_upper else order.least


def get_values(name: str, result: Any) -> Tensor:
    """Get the values from the result of a decomposition."""
    return result if isinstance(result, Tensor) else result[name in DESCENDING]


def _mark_ends(values: Tensor, direction: int, is_positive: bool) -> Order:
    first = (torch.arange(values.shape[-1], device=values.device) == 0).expand(values.shape).contiguous()
    ascending = Order(first, first.flip(-1), True, 1)
    return (ascending if direction > 0 else ascending.reverse())._replace(is_positive=is_positive)


def _keeps_last(index: Any, values: Tensor) -> bool:
    """Tell whether an index leaves the last dimension in its place, or a slice of it."""
    parts = index if isinstance(index, tuple) else (index,)
    if not all(part is Ellipsis or type(part) in (int, slice) for part in parts):
        return False
    reaches_last = any(part is Ellipsis for part in parts) or len(parts) == values.dim()
    return not (reaches_last and isinstance(parts[-1], int))


def _know_nothing(tensor: Tensor) -> Order:
    everywhere = torch.ones(tensor.shape, dtype=torch.bool, device=tensor.device)
    return Order(everywhere, everywhere)


def reduces_last(dim: Any, values: Tensor) -> bool:
    dims = dim if isinstance(dim, Sequence) else [dim]
    return dim is None or not isinstance(dim, Tensor) and (-1 in dims or values.dim() - 1 in dims)


def _is_uniform(operand: Any, order: Order) -> bool:
    """Tell whether an operand is the same for all values of a matrix."""
    if not isinstance(operand, Tensor) or not operand.dim():
        return True
    dims = [-1] if order.is_aligned else range(operand.dim())
    if all(operand.shape[dim] == 1 or operand.stride(dim) == 0 for dim in dims):
        return True
    rows = operand if order.is_aligned else operand.flatten()
    return is_constant(operand) and bool((rows == rows[..., :1]).all())


def _find_sign(factor: Any) -> int:
    """Find the sign of a factor, or 0 unless it is a constant with one sign."""
    if isinstance(factor, Tensor) and not is_constant(factor) or torch.as_tensor(factor).is_complex():
        return 0
    return int(torch.as_tensor(factor > 0).all()) - int(torch.as_tensor(factor < 0).all())
