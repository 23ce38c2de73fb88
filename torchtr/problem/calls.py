"""Calls the user's functions, and tells their errors apart: a wrong form, no gradient, or no value here."""

from __future__ import annotations

import inspect
import traceback
import warnings
from collections.abc import Callable, Mapping
from contextlib import suppress
from functools import partial
from typing import Any

import torch

from ..internals.torch_names import is_distribution_check, is_refused_value

DomainErrors = tuple[type[Exception], ...]

NO_GRADIENT = (
    "the loss changes with the parameters but has no gradient; return it with its graph (no .item(), "
    ".detach() or torch.no_grad()), or call backward() in the closure"
)
NUMPY_ON_A_VARIABLE = (
    "NumPy was given a tensor that depends on the variables, and detaching that would cut its gradient; "
    "convert your arrays with torch.as_tensor, and use torch's functions"
)


def check_closures(constraints: Any) -> None:
    """Refuse a `constraints` argument that is not None, a closure, or a list or dict of closures."""
    if constraints is None or callable(constraints):
        return
    several = isinstance(constraints, Mapping | list | tuple)
    closures = (
        list(constraints.values() if isinstance(constraints, Mapping) else constraints) if several else []
    )
    for item in closures if several else [constraints]:
        if not callable(item):
            raise TypeError(
                f"`constraints` must be a closure, or a list or dict of closures, but holds a "
                f"{type(item).__name__}; write lambda: eq(a, b), lambda: le(a, b) or lambda: ge(a, b), "
                "so that it is computed anew at each point"
            )
    functions = {item for item in closures if hasattr(item, "__closure__") and not hasattr(item, "__self__")}
    bare = [function for function in functions if not (function.__defaults__ or function.__kwdefaults__)]
    if len({(id(function.__code__), *map(id, function.__closure__ or ())) for function in bare}) < len(bare):
        warnings.warn(
            "several closures in `constraints` give identical rows, because they share their loop variable "
            "and all see its last value; bind it, as in `lambda i=i: ...` or `lambda x, i=i: ...`",
            stacklevel=5,
        )


def call_closures(constraints: Any, *arguments: Any) -> Any:
    """Give what the `constraints` argument gives at the present point."""
    call = partial(call_function, "constraints", arguments=arguments)
    if isinstance(constraints, Mapping):
        return {key: call(closure) for key, closure in constraints.items()}
    if isinstance(constraints, list | tuple):
        return type(constraints)(call(closure) for closure in constraints)
    if constraints is None:
        return None
    if (returned := call(constraints)) is None:
        warnings.warn(
            "`constraints` returned None, so it constrains nothing; add the missing `return`, or return [] "
            "if there are to be no constraints",
            stacklevel=2,
        )
    return returned


def call_function(name: str, function: Callable[..., Any], arguments: tuple[Any, ...] = ()) -> Any:
    """Call a function of the user's, and say so if it takes other arguments.

    `function` came as the argument `name`. `minimize` gives it x and `args`, and `TRNLP` nothing.
    """
    try:
        return function(*arguments)
    except TypeError:
        if (signature := _find_mismatch(function, arguments)) is None:
            raise
    except RuntimeError as error:
        if "numpy()" in str(error):  # torch advises to detach, which would cut the gradient.
            error.add_note(NUMPY_ON_A_VARIABLE)
        raise
    if not arguments:
        raise TypeError(
            f"TRNLP calls `{name}` with no arguments, but it takes {signature}; pass a closure that reads "
            "the parameters and the data, as in lambda: f(model, batch). Functions of x go to minimize"
        )
    raise TypeError(
        f"minimize calls `{name}` with x and {len(arguments) - 1} more from `args`, but it takes "
        f"{signature}; give the loss and the constraints the same arguments, (x, *args), used or not"
    )


def _find_mismatch(function: Callable[..., Any], arguments: tuple[Any, ...]) -> inspect.Signature | None:
    """Find the function's signature, if it has one that does not fit."""
    try:
        signature = inspect.signature(function, follow_wrapped=False)
    except (TypeError, ValueError):
        return None
    with suppress(TypeError):
        signature.bind(*arguments)
        return None
    return signature


def is_domain_error(error: BaseException, named: DomainErrors = ()) -> bool:
    """Tell whether torch has refused a value, or the user's code has raised one of the `named` errors."""
    frames = [frame for frame, _ in traceback.walk_tb(error.__traceback__)]
    if isinstance(error, torch.OutOfMemoryError):
        return False
    # Our own checks raise such classes too, but never from inside the user's code.
    if isinstance(error, named) and any(frame.f_code is call_function.__code__ for frame in frames[:-1]):
        return True
    if isinstance(error, ValueError) and frames and is_distribution_check(frames[-1]):
        return "invalid values" in str(error)  # The same methods also refuse wrong shapes, in other words.
    return isinstance(error, torch.linalg.LinAlgError) or is_refused_value(error)
