"""`minimize`: the front door for plain functions."""

from collections.abc import Callable, Mapping
from typing import Any, TypeVar, Unpack, overload

from numpy.typing import ArrayLike
from torch import Tensor

from .chains import solve_in_chain
from .internals.torch_names import is_in_transform
from .options import KeywordOptions, Options, describe_options
from .problem.entry import run_with_autograd
from .result import Result
from .transforms import solve_transformed

Key = TypeVar("Key")


@overload
def minimize(
    loss: Callable[..., Any],
    x0: Mapping[Key, Any],
    constraints: Any = None,
    *,
    args: Any = (),
    warm_start: Result[Any] | None = None,
    **options: Unpack[KeywordOptions],
) -> Result[dict[Key, Tensor]]: ...


@overload
def minimize(
    loss: Callable[..., Any],
    x0: Tensor | ArrayLike,
    constraints: Any = None,
    *,
    args: Any = (),
    warm_start: Result[Any] | None = None,
    **options: Unpack[KeywordOptions],
) -> Result[Tensor]: ...


@describe_options
def minimize(
    loss: Callable[..., Any],
    x0: Any,
    constraints: Any = None,
    *,
    args: Any = (),
    warm_start: Result[Any] | None = None,
    **options: Unpack[KeywordOptions],
) -> Result[Any]:
    """Minimise `loss(x, *args)` subject to `constraints(x, *args)`, and return a Result.

        result = minimize(lambda x: x @ x, [1.0, 2.0], lambda x: eq(x.sum(), 1), lower=0)

    The Result's `x` and `loss` carry gradients to whatever requires grad in `args`, in `lower` and
    `upper`, or among the tensors that the functions capture. The transforms of `torch.func` work too.

    Args:
        loss: A function of x that returns a scalar tensor, or (loss, constraints).
        x0: The start, which is left unchanged: a tensor, an array, a list, or a dict of those. With a dict,
            `lower` and `upper` may be dicts too.
        constraints: None, a function, or a list or dict of functions. Each returns what `eq`, `le`, `ge` or
            `between` builds, or a list or dict of those.
        args: Further arguments of the functions. With `batched=True` the functions are still written for
            one problem, while `x0` and each tensor in `args` have a leading batch dimension.
        warm_start: An earlier Result, whose point, multipliers and curvature replace the cold start.
    """
    solve = solve_transformed if is_in_transform() else solve_in_chain
    return run_with_autograd(lambda: solve(loss, x0, constraints, args, warm_start, Options.of(options)))
