"""Solves under the transforms of `torch.func`, and under forward-mode autograd.

The solver cannot run on their tensors. So the solve is one operation for them, whose inputs are all tensors
that the problem depends on. It runs below the transforms, on plain tensors, and the calls of a vmap are
one batch.
"""

from collections.abc import Callable, Sequence
from contextlib import nullcontext, suppress
from dataclasses import replace
from functools import partial
from typing import Any

import torch
from torch import Tensor

from .batch.conversion import to_limits
from .driver.arguments import check_functions, check_warm_start, read_args, read_start, split_bounds
from .internals.torch_names import (
    is_transformed,
    may_have_derivatives,
    tree_flatten,
    tree_map_only,
    tree_unflatten,
)
from .options import Options
from .problem.captured import Substitution, find_captured
from .result import MEMBER_FIELDS, Result
from .sensitivity.implicit import Parts, apply_operation
from .solving import solve_functions


def solve_transformed(
    loss: Any, x0: Any, constraints: Any, args: Any, warm_start: Result | None, options: Options
) -> Result:
    """Do what `minimize` does, with tensors that a transform has wrapped."""
    check_warm_start(warm_start)
    check_functions(loss, constraints, options)
    solve = _Solve(loss, x0, constraints, args, warm_start, options)
    outputs = iter(apply_operation(solve, solve.inputs))
    result = replace(
        solve.result, **tree_map_only(Tensor, lambda _: next(outputs), _list_fields(solve.result))
    )
    vars(result)["_plain"] = solve.result
    return result


class _Solve:
    """The `Operation` from the start, the bounds, `args` and the captured tensors to those of the Result."""

    result: Result  # below the transforms

    def __init__(
        self, loss: Any, x0: Any, constraints: Any, args: Any, warm_start: Result | None, options: Options
    ) -> None:
        self._loss = loss
        self._constraints = constraints
        self._warm_start = warm_start
        self._options = options
        self._keys, _, starts = read_start(x0)
        args = read_args(args, starts[0], options.batched)
        bounds = [
            [_spread(bound, start, name, absent) for bound, start in zip(side, starts, strict=True)]
            for side, name, absent in zip(
                split_bounds(options, self._keys), ("lower", "upper"), (-torch.inf, torch.inf), strict=True
            )
        ]
        inside = self._arrange(list(map(_clamp, starts, *bounds)))
        self._captured = find_captured(loss, constraints, inside, args, options.batched)
        self._leaves, self._form = tree_flatten((starts, bounds, args))
        # One problem's constant `args` are the same in all calls, and are left where they are.
        given = len(self._leaves) - len(tree_flatten(args)[0])
        self._places = [
            place
            for place, leaf in enumerate(self._leaves)
            if isinstance(leaf, Tensor)
            and (place < given or options.batched or is_transformed(leaf) or may_have_derivatives(leaf))
        ]
        self._first_arg = sum(place < given for place in self._places)
        self.inputs = [*(self._leaves[place] for place in self._places), *self._captured]
        self._is_live = [
            place >= len(starts) and may_have_derivatives(part) for place, part in enumerate(self.inputs)
        ]

    def evaluate(self, inputs: Sequence[Tensor], is_mapped: bool) -> Sequence[Tensor]:
        self._sources = [
            part.detach().requires_grad_(is_live) for part, is_live in zip(inputs, self._is_live, strict=True)
        ]
        calls, size = len(inputs[0]), inputs[0].shape[1] if self._options.batched else 1
        with torch.set_grad_enabled(any(self._is_live)):
            self.result = self._solve(is_mapped, size)
            leading = (calls, size) if self._options.batched else (calls,)
            self._outputs = [
                part.unflatten(0, leading) if is_mapped else part.unsqueeze(0)
                for part in tree_flatten(_list_fields(self.result))[0]
                if isinstance(part, Tensor)
            ]
        return [part.detach().clone() for part in self._outputs]

    def is_differentiable(self, place: int) -> bool:
        return self._outputs[place].requires_grad

    def pull(self, seeds: Parts) -> Parts:
        return _multiply(self._outputs, self._sources, seeds)

    def push(self, tangents: Parts) -> Parts:
        # The backward pass is linear in its seeds, so its gradient by them is the Jacobian's product.
        with torch.enable_grad():
            seeds = [torch.zeros_like(part, requires_grad=part.requires_grad) for part in self._outputs]
            gradients = _take_gradients(self._outputs, self._sources, seeds, has_graph=True)
        return _multiply(gradients, seeds, tangents)

    def _solve(self, is_mapped: bool, size: int) -> Result:
        options, count, warm_start = self._options, len(self._places), self._warm_start
        parts = [part if is_mapped else part[0] for part in self._sources]
        if is_mapped and options.batched:  # What a call captures is shared by its members.
            parts = [part.flatten(0, 1) for part in parts[:count]] + [
                part.repeat_interleave(size, 0) for part in parts[count:]
            ]
        starts, bounds, _ = self._rebuild(parts[:count], self._places)
        given, shared = (
            (parts[self._first_arg :], []) if is_mapped else (parts[self._first_arg : count], parts[count:])
        )
        lower, upper = map(self._arrange, bounds)
        options = replace(options, lower=lower, upper=upper, batched=options.batched or is_mapped)
        if is_mapped and warm_start is not None:
            warm_start = _repeat(warm_start, len(starts[0]))
        adapt = partial(self._adapt, shared=shared)
        constraints = tree_map_only(callable, adapt, self._constraints)
        return solve_functions(
            adapt(self._loss), self._arrange(starts), constraints, given, warm_start, options
        )[0]

    def _adapt(self, function: Callable[..., Any], shared: Sequence[Tensor]) -> Callable[..., Any]:
        """Make a function of the user's take plain tensors, in `args` and for those that it captures."""
        places = self._places[self._first_arg :]

        def call(x: Any, *given: Tensor) -> Any:
            args = self._rebuild(given[: len(places)], places)[2]
            mode = Substitution(self._captured, [*given[len(places) :], *shared])
            with mode if self._captured else nullcontext():
                returned = function(x, *args)
            return mode.replace(returned)

        return call

    def _rebuild(self, tensors: Sequence[Tensor], places: Sequence[int]) -> Any:
        """Give the starts, the bounds and `args`, with these tensors in these places."""
        replaced = dict(zip(places, tensors, strict=True))
        return tree_unflatten(
            [replaced.get(place, leaf) for place, leaf in enumerate(self._leaves)], self._form
        )

    def _arrange(self, parts: Sequence[Any]) -> Any:
        return parts[0] if self._keys is None else dict(zip(self._keys, parts, strict=True))


def _list_fields(result: Result) -> dict[str, Any]:
    return {name: getattr(result, name) for name in MEMBER_FIELDS}


def _spread(bound: Any, start: Tensor, name: str, absent: float) -> Any:
    """Give a bound that is more than a number an entry for each variable of each member."""
    if bound is None or isinstance(bound, int | float):
        return bound
    bound = to_limits(bound, absent, f"`{name}`", start.device)
    try:
        return bound.expand(start.shape)
    except RuntimeError:
        raise ValueError(
            f"`{name}` has shape {tuple(bound.shape)}, which does not broadcast to the start's "
            f"{tuple(start.shape)}; give each tensor a bound of its own shape"
        ) from None


def _clamp(start: Tensor, lower: Any, upper: Any) -> Tensor:
    for bound, choose in ((lower, torch.maximum), (upper, torch.minimum)):
        if bound is not None and not start.is_complex():
            start = choose(start, torch.as_tensor(bound, dtype=start.dtype, device=start.device).detach())
    return start


def _repeat(warm_start: Result, size: int) -> Result:
    """Let the warm start of one call serve each call of a batch of this size."""
    own = len(warm_start._warm["x"])
    if not own or size % own:  # The usual error follows.
        return warm_start
    warm = tree_map_only(Tensor, lambda part: torch.cat([part] * (size // own)), warm_start._warm)
    return replace(warm_start, _warm=warm, _layout={**warm_start._layout, "batch size": size})


def _take_gradients(
    outputs: Parts, sources: Sequence[Tensor], seeds: Parts, has_graph: bool = False
) -> Parts:
    """Give the gradient of each source that requires grad."""
    pairs = [
        pair
        for pair in zip(outputs, seeds, strict=True)
        if pair[0] is not None and pair[0].requires_grad and pair[1] is not None
    ]
    live: Any = [source for source in sources if source.requires_grad]
    if pairs:
        used, given = zip(*pairs, strict=True)
        found = iter(torch.autograd.grad(used, live, given, True, has_graph, materialize_grads=True))
    else:
        found = map(torch.zeros_like, live)
    return [next(found) if source.requires_grad else None for source in sources]


def _multiply(outputs: Parts, sources: Sequence[Tensor], seeds: Parts) -> Parts:
    """Take the gradients for each of the seeds, which run along the first dimension."""
    places = [place for place, seed in enumerate(seeds) if seed is not None]

    def take(*given: Tensor) -> list[Tensor]:
        own = dict(zip(places, given, strict=True))
        found = _take_gradients(outputs, sources, [own.get(place) for place in range(len(seeds))])
        return [part for part in found if part is not None]

    given: Any = [seeds[place] for place in places]
    stacked = None
    if len(given[0]) > 1:
        with suppress(RuntimeError):  # If vmap is not the cause, the loop meets the error too.
            stacked = torch.func.vmap(take)(*given)
    found = iter(stacked or [torch.stack(parts) for parts in zip(*map(take, *given), strict=True)])
    return [next(found) if source.requires_grad else None for source in sources]
