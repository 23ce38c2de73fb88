"""Checks the arguments of `minimize`, and makes a problem of them."""

from collections.abc import Mapping
from typing import Any, NamedTuple

import numpy as np
import torch
from torch import Tensor

from ..batch.conversion import is_pandas
from ..internals.torch_names import tree_leaves, tree_map_only
from ..options import Options
from ..planning.refusals import check_fixed_problem
from ..problem.base import Problem
from ..problem.bounds import BoundsReader
from ..problem.calls import check_closures
from ..problem.plain import PlainFunctions
from ..problem.variables import Variables
from ..result import Result


class Arguments(NamedTuple):
    problem: Problem
    functions: PlainFunctions
    x: Tensor  # the start
    bounds: list[list[Any]]  # the lower and the upper bound of each tensor, as they were given


def read_arguments(
    loss: Any, x0: Any, constraints: Any, args: Any, options: Options, has_data: bool = False
) -> Arguments:
    """Check the arguments of `minimize`, and make a problem of them. `PlainFunctions` explains `has_data`."""
    check_functions(loss, constraints, options)
    keys, names, starts = read_start(x0)
    variables = Variables(starts, names, options.batched, keys)
    bounds = split_bounds(options, keys)
    args = read_args(args, starts[0], options.batched)
    functions = PlainFunctions(variables, loss, constraints, args, options.domain_errors, has_data)
    problem = Problem(functions, BoundsReader(variables).read(*bounds))
    return Arguments(problem, functions, variables.read(), bounds)


def check_functions(loss: Any, constraints: Any, options: Options) -> None:
    check_closures(constraints)
    check_fixed_problem(options)
    if not callable(loss):
        raise TypeError(f"`loss` must be a function of x, but got {type(loss).__name__}; pass lambda x: ...")


def read_start(x0: Any) -> tuple[list[Any] | None, list[str], list[Tensor]]:
    """Give the keys of `x0`, if it has any, and its tensors with their names."""
    if isinstance(x0, Tensor) or not isinstance(x0, Mapping):
        return None, ["x0"], [_convert_start(x0, "x0")]
    names = [f"x0[{key!r}]" for key in x0]
    return list(x0), names, list(map(_convert_start, x0.values(), names))


def read_args(args: Any, start: Tensor, batched: bool) -> tuple[Any, ...]:
    """Give `args` as the functions get them. `start` is a tensor of `x0`."""
    args = leaves = tuple(args) if isinstance(args, tuple | list) else (args,)
    if not all(type(arg) is Tensor and not arg.is_inference() for arg in args):
        args = tree_map_only(Tensor, lambda arg: arg.clone() if arg.is_inference() else arg, args)
        if batched:
            args = tree_map_only(is_pandas, lambda table: table.to_numpy().copy(), args)
            args = tree_map_only(np.ndarray, lambda array: torch.tensor(array, device=start.device), args)
        leaves = tuple(tree_leaves(args))
    for arg in leaves if batched and start.dim() else ():
        if isinstance(arg, Tensor) and arg.shape[:1] != start.shape[:1]:
            raise ValueError(
                f"with batched=True each tensor in `args` needs the leading dimension {len(start)} "
                f"of `x0`, but one has shape {tuple(arg.shape)}; give `x0` a row for each member, as in "
                "x0.expand(members, -1); expand what all members share in the same way, or let the "
                "functions capture it if it needs no gradient"
            )
    return tuple(args)


def read_form(x0: Any, args: Any, batched: bool) -> tuple[Any, list[Tensor], tuple[Any, ...]]:
    """Give what one preparation serves, the tensors of `x0`, and `args` as the functions get them."""
    keys, _, starts = read_start(x0)
    read = read_args(args, starts[0], batched) if starts else ()
    leaves = read if all(type(arg) is Tensor for arg in read) else tree_leaves(read)
    tensors = [
        (part.shape, part.dtype, part.device) for part in (*starts, *leaves) if isinstance(part, Tensor)
    ]
    return (keys and tuple(keys), *tensors), starts, read


def check_warm_start(warm_start: Any) -> None:
    if not isinstance(warm_start, Result | None):
        raise TypeError(
            f"`warm_start` must be a Result, but got {type(warm_start).__name__}; a point goes in `x0`"
        )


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


def split_bounds(options: Options, keys: list[Any] | None) -> list[list[Any]]:
    """Give the lower and the upper bound of each tensor of x0, as they were given."""
    return [_split_bound(side, getattr(options, side), keys) for side in ("lower", "upper")]


def _split_bound(side: str, bound: Any, keys: list[Any] | None) -> list[Any]:
    """Give a bound for each tensor of x0. A dict may leave some out."""
    if not isinstance(bound, Mapping):
        return [bound] * (1 if keys is None else len(keys))
    if unknown := [key for key in bound if key not in (keys or ())]:
        raise ValueError(f"`{side}` has the keys {unknown}, which `x0` lacks; use the keys of `x0`")
    return [bound.get(key) for key in keys or [None]]
