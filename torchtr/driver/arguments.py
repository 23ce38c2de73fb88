"""Checks the arguments of `minimize`, and makes a problem of them."""

from collections.abc import Mapping
from typing import Any, NamedTuple

import numpy as np
import torch
from torch import Tensor

from ..batch.conversion import is_pandas
from ..internals.torch_names import tree_leaves, tree_map_only
from ..options import Options
from ..problem.base import Problem
from ..problem.bounds import BoundsReader
from ..problem.plain import PlainFunctions
from ..problem.variables import Variables


class Arguments(NamedTuple):
    problem: Problem
    functions: PlainFunctions
    x: Tensor  # the start
    bounds: list[list[Any]]  # the lower and the upper bound of each tensor, as they were given


def read_arguments(loss: Any, x0: Any, constraints: Any, args: Any, options: Options) -> Arguments:
    """Check the arguments of `minimize`, and make a problem of them."""
    if not callable(loss):
        raise TypeError(f"`loss` must be a function of x, but got {type(loss).__name__}; pass lambda x: ...")
    keys = list(x0) if isinstance(x0, Mapping) else None
    names = ["x0"] if keys is None else [f"x0[{key!r}]" for key in keys]
    starts = list(map(_convert_start, [x0] if keys is None else x0.values(), names))
    variables = Variables(starts, names, options.batched, keys)
    bounds = [_split_bound(side, getattr(options, side), keys) for side in ("lower", "upper")]

    args = tuple(args) if isinstance(args, tuple | list) else (args,)
    args = tree_map_only(Tensor, lambda arg: arg.clone() if arg.is_inference() else arg, args)
    if options.batched:
        args = tree_map_only(is_pandas, lambda table: table.to_numpy().copy(), args)
        args = tree_map_only(np.ndarray, lambda array: torch.tensor(array, device=variables.device), args)
        for arg in tree_leaves(args):
            if isinstance(arg, Tensor) and arg.shape[:1] != (variables.size,):
                raise ValueError(
                    f"with batched=True each tensor in `args` needs the leading dimension {variables.size} "
                    f"of `x0`, but one has shape {tuple(arg.shape)}; give `x0` a row for each member, as in "
                    "x0.expand(members, -1), and let the functions capture data that all members share"
                )
    functions = PlainFunctions(variables, loss, constraints, args, options.domain_errors)
    problem = Problem(functions, BoundsReader(variables).read(*bounds))
    return Arguments(problem, functions, variables.read(), bounds)


def _convert_start(given: Any, name: str) -> Tensor:
    if isinstance(given, Tensor):
        return given.detach() if given.is_floating_point() or given.is_complex() else given.double()
    try:
        array = np.asarray(given)
        return torch.tensor(array.astype(complex if np.iscomplexobj(array) else float), device="cpu")
    except (TypeError, ValueError, RuntimeError):
        raise TypeError(
            f"{name} must be a tensor, an array or a list of numbers, but got {given!r}; "
            "several tensors go in a dict"
        ) from None


def _split_bound(side: str, bound: Any, keys: list[Any] | None) -> list[Any]:
    """Give a bound for each tensor of x0. A dict may leave some out."""
    if not isinstance(bound, Mapping):
        return [bound] * (1 if keys is None else len(keys))
    if unknown := [key for key in bound if key not in (keys or ())]:
        raise ValueError(f"`{side}` has the keys {unknown}, which `x0` lacks; use the keys of `x0`")
    return [bound.get(key) for key in keys or [None]]
