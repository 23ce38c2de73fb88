"""Runs the user's code with each kinked function replaced by its rule."""

from functools import cache
from inspect import signature
from itertools import zip_longest
from typing import Any

import torch
from torch import Tensor

from ...internals.torch_names import FunctionMode, complete_keywords, identify_checkpoint
from ..entry import DEPTH
from . import layers, matrices  # noqa: F401  They register their rules.
from .envelopes import Envelopes, is_variable
from .order import Orders
from .origins import Origin, Origins
from .spellings import RULES
from .totals import Totals

RENAMED = {"axis": "dim", "keepdims": "keepdim", "A": "input"}
_get_signature = cache(signature)


class Smoother(FunctionMode):
    """Replaces the kinked functions in one call of the user's code."""

    def __init__(self, envelopes: Envelopes, orders: Orders) -> None:
        super().__init__()
        self._envelopes, self._origins, self._orders = envelopes, Origins(), orders
        self._totals = Totals(envelopes)
        self._depth, self._checkpoint = DEPTH.get(), identify_checkpoint()

    def __torch_function__(self, func: Any, types: Any, args: Any = (), kwargs: Any = None) -> Any:
        spelled, kwargs = getattr(func, "__name__", ""), complete_keywords(func, kwargs)
        # An inner solve smooths its own kinks, and a checkpoint runs its code again with no mode.
        if (
            DEPTH.get() != self._depth
            or identify_checkpoint() != self._checkpoint
            or kwargs.get("out") is not None
        ):
            return func(*args, **kwargs)
        name = spelled.strip("_") if spelled.endswith("_") else spelled
        in_place = (spelled.endswith("_") and not spelled.endswith("__")) or kwargs.get("inplace", False)
        if name in RULES and torch.is_grad_enabled() and any(map(is_variable, [*args, *kwargs.values()])):
            result = self._apply_rule(func, name, args, kwargs, in_place)
        elif in_place or not args:
            return func(*args, **kwargs)
        elif not isinstance(args[0], Tensor):
            result = func(*args, **kwargs)
        else:
            args = self._origins.restore_exact(name, args)
            result = func(*self._replace_spectrum(name, args, kwargs), **kwargs)
            if (roots := self._origins.follow_squares(name, args, kwargs, result)) is not None:
                return self._origins.note(
                    self._envelopes.norm(roots).to(result.dtype), Origin(result, True, True)
                )
        if not in_place:
            self._orders.follow(func, name, args, kwargs, result)
            self._totals.follow(func, name, args, kwargs, result)
            if args:
                self._origins.follow_guards(func, name, args, kwargs, result)
        return result

    def _apply_rule(self, func: Any, name: str, args: Any, kwargs: Any, in_place: bool) -> Any:
        """Replace a kinked function by its rule.

        The function itself checks the arguments, and gives the shapes, the dtypes and any indices.
        """
        named = {
            RENAMED.get(key, key): value for key, value in kwargs.items() if key not in ("inplace", "out")
        }
        if not _accepts(name, args, named) or (in_place and not args):
            return func(*args, **kwargs)
        target, envelopes = args[0] if in_place else None, self._envelopes
        exact = func(args[0].clone(), *args[1:], **kwargs) if in_place else func(*args, **kwargs)
        args = (args[0].clone(), *args[1:]) if in_place else args
        given = exact if isinstance(exact, tuple) else (exact,)
        envelopes.vanishing.clear()
        if not given[0].numel() or (found := self._call_rule(name, args, named)) is None:
            return exact if target is None else target.copy_(exact)
        parts = found if isinstance(found, tuple) else (found,)
        results = [
            like if part is None else part.reshape(like.shape).to(like.dtype)
            for part, like in zip_longest(parts, given)
        ]
        results[0] = results[0] if target is None else target.copy_(results[0])
        vanishes = envelopes.vanishing == [given[0].numel()]
        self._origins.note(results[0], Origin(given[0], vanishes, vanishes))
        return type(exact)(results) if isinstance(exact, tuple) else results[0]

    def _call_rule(self, name: str, args: Any, named: Any) -> Any:
        args = self._replace_spectrum(name, args, named)
        if (ordered := self._orders.slice(name, args, named)) is not None:
            return ordered
        if (norm := self._totals.take_norm(name, args, named)) is not None:
            return norm
        return RULES[name](self._envelopes, *self._orders.narrow(name, args, named), **named)

    def _replace_spectrum(self, name: str, args: Any, kwargs: Any) -> Any:
        """Give the arguments, with a matrix's values in the form that suits what is done with all of them."""
        if (values := self._totals.find_singular_values(name, args, kwargs)) is not None:
            self._orders.begin(values, are_singular=True)
        elif not args or (values := self._totals.find_sharp(name, args, kwargs)) is None:
            return args
        return values, *args[1:]


def _accepts(name: str, args: Any, named: Any) -> bool:
    """Tell whether a rule knows this spelling. If not, the function is left as it is."""
    try:
        _get_signature(RULES[name]).bind(None, *args, **named)
    except TypeError:
        return False
    return not any(isinstance(arg, Tensor) and arg.layout != torch.strided for arg in args)
