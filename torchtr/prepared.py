"""`prepare`: the front door for a problem that is solved again and again."""

from collections.abc import Callable
from contextlib import suppress
from functools import partial
from typing import Any, Unpack

from torch import Tensor

from .batch.waiting import explain_waits
from .driver.arguments import check_warm_start, read_form
from .driver.preparation import Preparation
from .internals.torch_names import is_in_transform, tree_map_only
from .options import KeywordOptions, Options, describe_options
from .problem.entry import is_plain_eager, run_beside_threads, run_with_autograd
from .result import Result
from .solving import solve_functions
from .tracing.sentinel import Outdated
from .transforms import solve_transformed

MAX_PREPARED_SHAPES = 16  # that one solver keeps


@describe_options
def prepare(
    loss: Callable[..., Any],
    x0: Any,
    constraints: Any = None,
    *,
    args: Any = (),
    **options: Unpack[KeywordOptions],
) -> "Prepared":
    """Trace and check a problem once, and return a function that solves it for any start and data.

        solve = prepare(loss, x0, constraints, args=(target,), lower=0)
        result = solve(x0, args=(other_target,), warm_start=earlier)

    A call gives the Result that `minimize` would. It reads `x0`, `args` and the bounds anew, and notices if
    anything that the functions capture has changed. That, like another shape or dtype, has the problem
    prepared again, so what changes often belongs in `args`, as tensors. Threads may share one solver.

    Args:
        loss: A function of x that returns a scalar tensor, or (loss, constraints).
        x0: A start in the form that the calls will have, as for `minimize`.
        constraints: None, a function, or a list or dict of functions.
        args: Further arguments of the functions, in the form that the calls will have. A call that gives none
            uses these.
    """
    return Prepared(loss, x0, constraints, args, Options.of(options))


class Prepared:
    """A solver from `prepare`."""

    def __init__(self, loss: Any, x0: Any, constraints: Any, args: Any, options: Options) -> None:
        self._loss, self._constraints, self._args, self._options = loss, constraints, args, options
        self._preparations: dict[Any, Preparation] = {}
        if not is_in_transform():
            self._prepare(x0, args)

    def __call__(self, x0: Any, *, args: Any = None, warm_start: Result[Any] | None = None) -> Result[Any]:
        """Solve from `x0`, or from an earlier Result. The `args` are by default those of `prepare`."""
        args = self._args if args is None else args
        if is_in_transform():
            return run_with_autograd(
                partial(solve_transformed, self._loss, x0, self._constraints, args, warm_start, self._options)
            )
        solve = partial(self._solve, x0, args, warm_start)
        return run_beside_threads(solve) if is_plain_eager() else run_with_autograd(solve)

    def __getstate__(self) -> dict[str, Any]:
        """Give the problem for a copy or a pickle, which prepares it anew at its first call."""
        args = tree_map_only(Tensor, lambda arg: arg if arg.is_leaf else arg.detach(), self._args)
        return vars(self) | {"_args": args, "_preparations": {}}

    def _solve(self, x0: Any, args: Any, warm_start: Result | None) -> Result:
        check_warm_start(warm_start)
        form, starts, read = read_form(x0, args, self._options.batched)
        preparation = self._preparations.get(form) or self._prepare(x0, args)
        try:
            result = preparation.solve(starts, read, warm_start)
        except Outdated:
            preparation, result = self._prepare(x0, args), None
            with suppress(Outdated):  # They may change at every call.
                result = preparation.solve(starts, read, warm_start)
        problem = self._loss, x0, self._constraints, args, warm_start, self._options
        return result or run_with_autograd(partial(solve_functions, *problem, preparation.is_traced))[0]

    def _prepare(self, x0: Any, args: Any) -> Preparation:
        with explain_waits(self._options.progress):
            preparation = run_with_autograd(
                partial(Preparation, self._loss, x0, self._constraints, args, self._options)
            )
        kept = list(self._preparations.items())[1 - MAX_PREPARED_SHAPES :]
        self._preparations = dict(kept) | {read_form(x0, args, self._options.batched)[0]: preparation}
        return preparation
