"""Runs the user's code with each kinked function replaced by its rule."""

from collections.abc import Callable
from inspect import signature
from typing import Any, NamedTuple

import torch
from torch import Tensor
from torch.overrides import TorchFunctionMode

from ..modes import DEPTH, complete_keywords
from . import layers  # noqa: F401  It registers its rules.
from .envelopes import SMALL_LIMIT, Envelopes, is_variable
from .spellings import RULES, gather_last

# An envelope dips below zero, where these are undefined or turn round. At zero they have no kink that it
# could help with: a higher power has none, and the others have no finite slope.
POWERS = {"pow", "square", "sqrt", "rsqrt", "reciprocal", "log", "log2", "log10", "rdiv", "rtruediv"}
DIVISIONS = {"div", "divide", "true_divide", "truediv"}
PRODUCTS = {"mul", "multiply", "matmul", "dot", "inner"}
COMPARISONS = {"lt", "le", "gt", "ge"}
VIEWS = {"unsqueeze", "squeeze", "view", "reshape", "flatten", "expand", "expand_as", "getitem"}
RENAMED = {"axis": "dim", "keepdims": "keepdim", "A": "input"}


class _Origin(NamedTuple):
    """What is known of a tensor, for as long as it is not changed in place."""

    tensor: Tensor
    version: int
    exact: Tensor | None = None  # if it is an envelope
    vanishes: bool = False  # whether that is zero on its kink
    roots: Tensor | None = None  # if it is a sum of squares: their roots, along a further dimension


class Smoother(TorchFunctionMode):
    """For one call."""

    def __init__(self, envelopes: Envelopes) -> None:
        super().__init__()
        self._envelopes, self._origins = envelopes, dict[int, _Origin]()
        self._depth = DEPTH.get()

    def __torch_function__(self, func: Any, types: Any, args: Any = (), kwargs: Any = None) -> Any:
        spelled, kwargs = getattr(func, "__name__", ""), complete_keywords(func, kwargs)
        if DEPTH.get() != self._depth:  # An inner solve smooths its own kinks.
            return func(*args, **kwargs)
        name = spelled.strip("_") if spelled.endswith("_") else spelled
        in_place = (spelled.endswith("_") and not spelled.endswith("__")) or kwargs.get("inplace", False)
        if name in RULES and "out" not in {key for key, value in kwargs.items() if value is not None}:
            return self._apply_rule(func, RULES[name], args, kwargs, in_place)
        if in_place or not args or not isinstance(args[0], Tensor):
            return func(*args, **kwargs)
        args = self._restore_exact(name, args)
        result = func(*args, **kwargs)
        if (origin := self._look_up(args[0])) and origin.vanishes and _keeps_zero(name, args):
            return self._note(result, exact=func(origin.exact, *args[1:], **kwargs), vanishes=True)
        return result if "out" in kwargs else self._follow_squares(name, args, kwargs, result)

    def _apply_rule(self, func: Any, rule: Callable[..., Any], args: Any, kwargs: Any, in_place: bool) -> Any:
        if not (torch.is_grad_enabled() and any(map(is_variable, [*args, *kwargs.values()]))):
            return func(*args, **kwargs)
        if in_place and not args:
            return func(*args, **kwargs)
        target, envelopes = args[0] if in_place else None, self._envelopes
        exact = func(args[0].clone(), *args[1:], **kwargs) if in_place else func(*args, **kwargs)
        args = (args[0].clone(), *args[1:]) if in_place else args
        if (
            (origin := self._look_up(args[0] if args else None))
            and origin.vanishes
            and _is_floor(rule, args, kwargs)
        ):
            return self._note(exact, exact=func(origin.exact, *args[1:], **kwargs), vanishes=True)
        named = {
            RENAMED.get(key, key): value for key, value in kwargs.items() if key not in ("inplace", "out")
        }
        first = exact[0] if isinstance(exact, tuple) else exact
        envelopes.vanishing.clear()
        found = rule(envelopes, *args, **named) if first.numel() and _accepts(rule, args, named) else None
        if found is None:
            return exact if target is None else target.copy_(exact)
        given = exact if isinstance(exact, tuple) else (exact,)
        parts = found if isinstance(found, tuple) else (found,)
        results = [part.reshape(like.shape).to(like.dtype) for part, like in zip(parts, given, strict=False)]
        results[0] = results[0] if target is None else target.copy_(results[0])
        self._note(results[0], exact=first, vanishes=envelopes.vanishing == [first.numel()])
        return type(exact)((*results, *given[len(results) :])) if isinstance(exact, tuple) else results[0]

    def _note(self, tensor: Tensor, **known: Any) -> Tensor:
        self._origins[id(tensor)] = _Origin(tensor, tensor._version, **known)
        return tensor

    def _look_up(self, tensor: Any) -> _Origin | None:
        origin = self._origins.get(id(tensor))
        return origin if origin is not None and origin.version == tensor._version else None

    def _restore_exact(self, name: str, args: Any) -> Any:
        """The arguments, with exact values where an envelope would only do harm."""
        is_power = name in POWERS and not (len(args) > 1 and _is_number(args[1], 1) and name == "pow")
        is_square = name in PRODUCTS and len(args) == 2 and args[0] is args[1]
        places = (
            [1]
            if name in DIVISIONS
            else [0]
            if is_power
            else [0, 1]
            if is_square or name in COMPARISONS
            else []
        )
        restored = list(args)
        for place in places:
            origin = self._look_up(args[place]) if place < len(args) else None
            if origin and origin.exact is not None and (origin.vanishes or name in COMPARISONS):
                restored[place] = origin.exact
        return restored

    def _follow_squares(self, name: str, args: Any, kwargs: Any, result: Any) -> Any:
        """The root of a sum of squares is the 2-norm, written out."""
        second = args[1] if len(args) > 1 else None
        if (
            name == "square"
            or (name == "pow" and _is_number(second, 2))
            or (name == "mul" and second is args[0])
        ):
            return self._note(result, roots=args[0].unsqueeze(-1)) if is_variable(result) else result
        if name in PRODUCTS and second is args[0] and second.dim() == 1:
            return self._note(result, roots=second) if is_variable(result) else result
        if (origin := self._look_up(args[0])) is None or (roots := origin.roots) is None:
            return result
        if name in ("sum", "mean") and roots.dim() > 1:
            dim = kwargs.get("dim", kwargs.get("axis", second))
            dims = [dim] if isinstance(dim, int) else dim or range(args[0].dim())
            joined = gather_last(roots, [*(place % args[0].dim() for place in dims), -1])
            share = (result.numel() / args[0].numel()) ** 0.5 if name == "mean" and result.numel() else 1.0
            return self._note(result, roots=share * joined.reshape(*result.shape, joined.shape[-1]))
        if name == "add" and not kwargs and (other := self._look_up(second)) and other.roots is not None:
            both = [part.expand(*result.shape, -1) for part in (roots, other.roots)]
            return self._note(result, roots=torch.cat(both, -1))
        if (name == "sqrt" or (name == "pow" and _is_number(second, 0.5))) and roots.numel():
            return self._note(self._envelopes.norm(roots).to(result.dtype), exact=result, vanishes=True)
        return result


def _accepts(rule: Callable[..., Any], args: Any, named: Any) -> bool:
    """A spelling that the rule does not know is left as it is."""
    try:
        signature(rule).bind(None, *args, **named)
    except TypeError:
        return False
    return not any(isinstance(arg, Tensor) and (arg.is_complex() or arg.is_sparse) for arg in args)


def _keeps_zero(name: str, args: Any) -> bool:
    """Whether it only reshapes its first argument, or adds a guard against zero."""
    return name in VIEWS or (name in ("add", "radd") and len(args) == 2 and _is_guard(args[1]))


def _is_floor(rule: Callable[..., Any], args: Any, kwargs: Any) -> bool:
    limits = [*args[1:], *kwargs.values()]
    return rule is RULES["clamp"] and "max" not in kwargs and len(limits) == 1 and _is_guard(limits[0])


def _is_guard(value: Any) -> bool:
    return isinstance(value, float) and 0 < value <= SMALL_LIMIT


def _is_number(value: Any, number: float) -> bool:
    return isinstance(value, int | float) and value == number
