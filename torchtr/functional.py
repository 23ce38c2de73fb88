"""`minimize`: the front door for plain functions."""

from __future__ import annotations

import time
from collections.abc import Callable, Mapping
from typing import Any

import numpy as np
import torch
from torch import Tensor
from torch.utils._pytree import tree_leaves, tree_map_only

from .algorithm.run import Run
from .algorithm.start import cold_start, warm_point, warmed
from .options import Options
from .problem.functions import FunctionProblem
from .problem.rows import check_closures
from .problem.variables import Variables
from .qp import Solver
from .report import Monitor
from .result import Result
from .solving import advance, result_of, rows_layout, variables_layout
from .storage import check_fit


def minimize(
    loss: Callable[..., Any],
    x0: Any,
    constraints: Any = None,
    *,
    args: Any = (),
    warm_start: Result | None = None,
    **options: Any,
) -> Result:
    """Minimise `loss(x, *args)` subject to `constraints(x, *args)`, from `x0`, which is left unchanged.

    `x0` is a tensor or a dict of tensors. With `batched=True` the functions are still written for one
    problem, while `x0` and each tensor in `args` have a leading batch dimension. `warm_start` is an
    earlier Result. The `options` are those of `TRNLP`.
    """
    began = time.perf_counter()
    checked = Options.of(options)
    if not callable(loss):
        raise TypeError(f"`loss` must be a function of x, but got {type(loss).__name__}; pass lambda x: ...")
    check_closures(constraints)
    problem, x = _problem(loss, x0, constraints, args, checked)
    variables = problem.variables
    earlier = None
    if warm_start is not None:
        if not isinstance(warm_start, Result):
            raise TypeError(
                f"`warm_start` must be a Result, but got {type(warm_start).__name__}; a point goes in `x0`"
            )
        check_fit(warm_start._layout, variables_layout(variables), "`warm_start`")
        earlier = tree_map_only(Tensor, lambda tensor: tensor.to(x.device), warm_start._warm)
        x = warm_point(x, earlier)

    members = torch.arange(len(x), device=x.device)
    settings, state = cold_start(problem, problem.inside(x, members), members, checked)
    if warm_start is not None and earlier is not None:
        check_fit(warm_start._layout, rows_layout(problem.rows), "`warm_start`")
        state = warmed(state, earlier, settings, warm_start._layout["hessian"] == settings.hessian)
    solver, monitor = Solver(checked.qp), Monitor(checked)
    run = Run(problem, solver, settings, state)

    def result() -> Result:
        seconds = {"total": time.perf_counter() - began, "derivatives": problem.seconds}
        return result_of(
            run.state(), variables, problem.rows, problem.arranged, settings.hessian, solver, seconds
        )

    try:
        while run.running:
            advance(run, monitor)
            if run.running and checked.callback is not None and checked.callback(result()):
                monitor.record(run, run.stop())
    except BaseException:
        monitor.finish(None)
        raise
    final = result()
    monitor.finish(lambda: final)
    return final


def _problem(
    loss: Any, x0: Any, constraints: Any, args: Any, options: Options
) -> tuple[FunctionProblem, Tensor]:
    """The problem, and its start."""
    keys = list(x0) if isinstance(x0, Mapping) else None
    names = ["x0"] if keys is None else [f"x0[{key!r}]" for key in keys]
    starts = [
        _start(part, name) for part, name in zip([x0] if keys is None else x0.values(), names, strict=True)
    ]
    variables = Variables(starts, names, options.batched)
    bounds = variables.bounds(*(_by_key(side, getattr(options, side), keys) for side in ("lower", "upper")))

    args = tuple(args) if isinstance(args, tuple | list) else (args,)
    if options.batched:
        args = tree_map_only(np.ndarray, lambda array: torch.tensor(array, device=variables.device), args)
        for arg in tree_leaves(args):
            if isinstance(arg, Tensor) and arg.shape[:1] != (variables.size,):
                raise ValueError(
                    f"with batched=True each tensor in `args` needs the leading dimension {variables.size} of `x0`, "
                    f"but one has shape {tuple(arg.shape)}; let the functions capture data that all members share"
                )
    detached = tree_map_only(Tensor, lambda arg: arg.detach() if arg.requires_grad else arg, args)
    problem = FunctionProblem(variables, bounds, keys, loss, constraints, detached)
    return problem, variables.start(starts)


def _start(given: Any, name: str) -> Tensor:
    if isinstance(given, Tensor):
        return given.detach() if given.is_floating_point() or given.is_complex() else given.double()
    try:
        array = np.asarray(given)
        return torch.tensor(array.astype(complex if np.iscomplexobj(array) else float), device="cpu")
    except (TypeError, ValueError, RuntimeError):
        raise TypeError(
            f"{name} must be a tensor, an array or a list of numbers, but got {given!r}; several tensors go in a dict"
        ) from None


def _by_key(side: str, bound: Any, keys: list[Any] | None) -> list[Any]:
    """A bound for each tensor of x0. A dict may leave some out."""
    if not isinstance(bound, Mapping):
        return [bound] * (1 if keys is None else len(keys))
    if unknown := [key for key in bound if key not in (keys or ())]:
        raise ValueError(f"`{side}` has the keys {unknown}, which `x0` lacks; use the keys of `x0`")
    return [bound.get(key) for key in keys or [None]]
