"""Follows tensors through one call, since what is done with a kink's value decides how to treat it."""

from typing import Any, Generic, NamedTuple, TypeVar

import torch
from torch import Tensor

from ...internals.torch_names import count_writes, is_transformed
from .envelopes import SMALL_LIMIT, is_variable
from .spellings import gather_last

# An envelope dips below zero, where these are undefined or turn round. At zero they have no kink that it
# could help with: a higher power has none, and the others have no finite slope.
POWERS = {"pow", "square", "sqrt", "log", "log2", "log10"}
RECIPROCALS = {"rsqrt", "reciprocal", "rdiv", "rtruediv"}
DIVISIONS = {"div", "divide", "true_divide", "truediv"}
MULTIPLICATIONS, INNER_PRODUCTS = {"mul", "multiply", "rmul"}, {"matmul", "dot", "inner"}
ORDERINGS = {"lt", "le", "gt", "ge"}
VIEWS = {"unsqueeze", "squeeze", "view", "reshape", "flatten", "expand", "expand_as", "getitem"}
GUARDS = {"add", "radd", "clamp", "clip", "clamp_min"}


class Origin(NamedTuple):
    exact: Tensor | None = None  # if the tensor is an envelope
    vanishes: bool = False  # whether that is zero on its kink
    is_tiny: bool = False  # or at most a guard against zero
    roots: Tensor | None = None  # if it is a sum of squares: their roots, along a further dimension


Note = TypeVar("Note")


class Notes(Generic[Note]):
    """Keeps a note on each tensor, until it is changed in place."""

    def __init__(self) -> None:
        self._known: dict[int, tuple[Tensor, int, Note]] = {}

    def __bool__(self) -> bool:
        return bool(self._known)

    def put(self, tensor: Tensor, note: Note) -> None:
        self._known[id(tensor)] = tensor, count_writes(tensor), note

    def get(self, tensor: Any) -> Note | None:
        known = self._known.get(id(tensor))
        return known[2] if known is not None and known[1] == count_writes(tensor) else None


class Origins:
    """Remembers what each tensor was made from."""

    def __init__(self) -> None:
        self._notes = Notes[Origin]()

    def note(self, tensor: Tensor, origin: Origin) -> Tensor:
        self._notes.put(tensor, origin)
        return tensor

    def look_up(self, tensor: Any) -> Origin:
        return self._notes.get(tensor) or Origin()

    def restore_exact(self, name: str, args: Any) -> list[Any]:
        """Give the arguments, with exact values where an envelope would only do harm."""
        is_square = name in MULTIPLICATIONS | INNER_PRODUCTS and len(args) == 2 and args[0] is args[1]
        is_power = name in POWERS and not (name == "pow" and _is_number(args[-1], 1))
        restored = list(args)
        for place, origin in enumerate(map(self.look_up, args[:2])):
            is_divisor = name in (DIVISIONS if place else RECIPROCALS)
            is_harmed = (
                origin.is_tiny if is_divisor else origin.vanishes and (is_square or (is_power and not place))
            )
            if origin.exact is not None and (is_harmed or name in ORDERINGS):
                restored[place] = origin.exact
        return restored

    def follow_guards(self, func: Any, name: str, args: Any, kwargs: Any, result: Any) -> None:
        """Follow a norm that is reshaped, or kept from zero, as it often is before it divides."""
        origin, others = self.look_up(args[0]), [*args[1:], *kwargs.values()]
        is_guard = name in GUARDS and len(others) == 1 and "max" not in kwargs and _is_guard(others[0])
        if origin.is_tiny and (is_guard or name in VIEWS):
            exact = func(origin.exact, *args[1:], **kwargs)
            self.note(result, Origin(exact, origin.vanishes and not is_guard, True))

    def follow_squares(self, name: str, args: Any, kwargs: Any, result: Any) -> Tensor | None:
        """Follow sums of squares. Returns the roots if this is the square root of one, which is a 2-norm."""
        second = args[1] if len(args) > 1 else None
        if name == "sqrt" or (name == "pow" and _is_number(second, 0.5)):
            return self.look_up(args[0]).roots
        if (
            is_variable(result)
            and result.numel()
            and (roots := self._find_roots(name, args, kwargs, result)) is not None
        ):
            self.note(result, Origin(roots=roots))
        return None

    def _find_roots(self, name: str, args: Any, kwargs: Any, result: Tensor) -> Tensor | None:
        first, second = args[0], args[1] if len(args) > 1 else None
        if (
            name == "square"
            or (name == "pow" and _is_number(second, 2))
            or (name in MULTIPLICATIONS and second is first)
        ):
            return first.unsqueeze(-1)
        if name in INNER_PRODUCTS and second is first and args[0].dim() == 1:
            return args[0]
        if name == "mse_loss" and kwargs.get("weight") is None:
            roots = (first - second).reshape(*result.shape, -1)
            return roots if kwargs.get("reduction") == "sum" else roots / roots.shape[-1] ** 0.5
        own, other = self.look_up(first).roots, self.look_up(second).roots
        if name in MULTIPLICATIONS and own is None:
            own, second = other, first
        if own is None:
            return None
        if name in ("sum", "mean"):
            dim = kwargs.get("dim", kwargs.get("axis", second))
            dims = [dim] if isinstance(dim, int) else dim or range(first.dim())
            joined = gather_last(own, [*(place % first.dim() for place in dims if first.dim()), -1])
            share = (result.numel() / first.numel()) ** 0.5 if name == "mean" else 1.0
            return share * joined.reshape(*result.shape, -1)
        if name in ("add", "radd") and not kwargs and other is not None:
            return torch.cat([part.expand(*result.shape, -1) for part in (own, other)], -1)
        if name in ("add", "radd"):
            return own if _is_number(second, 0) else None  # as Python's sum begins
        if name in MULTIPLICATIONS | DIVISIONS and not kwargs and _is_weight(second):
            factor = torch.as_tensor(second, dtype=own.dtype, device=own.device).sqrt().unsqueeze(-1)
            return own * factor if name in MULTIPLICATIONS else own / factor
        return None


def is_constant(tensor: Tensor) -> bool:
    """Tell whether it is a constant whose entries can be read. Under vmap they cannot."""
    return not (tensor.requires_grad or is_transformed(tensor))


def _is_weight(value: Any) -> bool:
    """Tell whether it is a constant with a real root."""
    if isinstance(value, Tensor):
        return is_constant(value) and not value.is_complex() and bool((value >= 0).all())
    return isinstance(value, int | float) and value >= 0


def _is_guard(value: Any) -> bool:
    return isinstance(value, float) and 0 < value <= SMALL_LIMIT


def _is_number(value: Any, number: float) -> bool:
    return isinstance(value, int | float) and value == number
