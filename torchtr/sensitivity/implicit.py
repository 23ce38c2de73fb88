"""Makes a computation with known first derivatives an operation for autograd and for `torch.func`.

Every tensor here has a leading dimension over the calls. There is one, unless vmap has merged several.
"""

from collections.abc import Sequence
from typing import Any, Protocol

import torch
from torch import Tensor

from ..internals.torch_names import is_in_transform, peel_legacy_vmap, wrap_in_legacy_vmap

Parts = Sequence[Tensor | None]  # None stands for zeros.
FIRST_ORDER_ONLY = (
    "a solution of minimize has first derivatives only, but its gradient is being differentiated again, as "
    "by torch.func.hessian or a second backward; take differences of the first derivatives"
)


class Operation(Protocol):
    def evaluate(self, inputs: Sequence[Tensor], is_mapped: bool) -> Sequence[Tensor]:
        """Give the outputs. Unless it `is_mapped`, there is one call."""

    def is_differentiable(self, place: int) -> bool:
        """Tell whether the output at this place has derivatives."""

    def pull(self, seeds: Parts) -> Parts:
        """Multiply the transposed Jacobian by several seeds, which run along a further first dimension."""

    def push(self, tangents: Parts) -> Parts:
        """Do the same with the Jacobian itself."""


def apply_operation(operation: Operation, inputs: Sequence[Tensor]) -> list[Tensor]:
    """Give the outputs of one call, with their derivatives by the inputs."""
    _, _, *outputs = _Implicit.apply(operation, False, *(tensor.unsqueeze(0) for tensor in inputs))
    return [output.squeeze(0) for output in outputs]


class _Implicit(torch.autograd.Function):
    """The operation. Its first outputs are each call's number, and a zero that depends on all inputs."""

    @staticmethod
    def forward(operation: Operation, is_mapped: bool, *inputs: Tensor) -> tuple[Tensor, ...]:
        calls = torch.arange(len(inputs[0]), device="cpu")
        return calls, torch.zeros_like(calls, dtype=torch.float64), *operation.evaluate(inputs, is_mapped)

    @staticmethod
    def setup_context(ctx: Any, inputs: tuple[Any, ...], output: tuple[Tensor, ...]) -> None:
        ctx.operation, (calls, anchor, *outputs) = inputs[0], output
        fixed = [part for place, part in enumerate(outputs) if not ctx.operation.is_differentiable(place)]
        ctx.mark_non_differentiable(calls, *fixed)
        ctx.set_materialize_grads(False)
        ctx.save_for_backward(calls, anchor)
        ctx.save_for_forward(calls, anchor)

    @staticmethod
    def backward(ctx: Any, *seeds: Tensor | None) -> tuple[Tensor | None, ...]:
        calls, anchor = ctx.saved_tensors
        if all(seed is None for seed in seeds[2:]):
            return (None,) * len(ctx.needs_input_grad)
        return None, None, *_multiply(_Linear(ctx.operation, False), calls, anchor, seeds[2:])

    @staticmethod
    def jvp(ctx: Any, *tangents: Tensor | None) -> tuple[Tensor | None, ...]:
        calls, anchor = ctx.saved_tensors
        return (
            None,
            torch.zeros_like(anchor),
            *_multiply(_Linear(ctx.operation, True), calls, anchor, tangents[2:]),
        )

    @staticmethod
    def vmap(info: Any, dims: Any, operation: Operation, _: bool, *inputs: Tensor) -> tuple[Any, Any]:
        return _unmerge(
            _Implicit.apply(operation, True, *_merge(inputs, dims[2:], info.batch_size)), info.batch_size
        )


class _Linear:
    """The Jacobian of an operation, or its transpose."""

    def __init__(self, operation: Operation, is_forward: bool) -> None:
        self._operation, self._is_forward = operation, is_forward

    def transpose(self) -> "_Linear":
        return _Linear(self._operation, not self._is_forward)

    def __call__(self, calls: Tensor, vectors: Parts) -> Parts:
        """Multiply each row of the `vectors` by its own call's matrix. All calls have equally many."""
        count = int(calls.max()) + 1
        multiply = self._operation.push if self._is_forward else self._operation.pull
        order = calls.argsort(stable=True).view(count, -1).T.flatten()

        def arrange(part: Tensor, order: Tensor) -> Tensor:
            return part if count == 1 else part[order.to(part.device)]

        found = multiply(
            [None if part is None else arrange(part, order).unflatten(0, (-1, count)) for part in vectors]
        )
        return [None if part is None else arrange(part.flatten(0, 1), order.argsort()) for part in found]


def _multiply(linear: _Linear, calls: Tensor, anchor: Tensor, vectors: Parts) -> Parts:
    """Apply the map, so that it can be mapped over the vectors, and differentiated by them alone."""
    peeled = [None if part is None else peel_legacy_vmap(part) for part in vectors]
    if (first := next(filter(None, peeled), None)) is not None:  # as under `jacobian(vectorize=True)`
        size, level = len(first[0]), first[1]
        plain = [own[0] if own else part for part, own in zip(vectors, peeled, strict=True)]
        found = _multiply(
            linear, calls.repeat(size), anchor, _merge(plain, [own and 0 for own in peeled], size)
        )
        return [
            None if part is None else wrap_in_legacy_vmap(part, level) for part in _unmerge(found, size)[0]
        ]
    if not (torch.is_grad_enabled() or is_in_transform()):
        return linear(calls, vectors)
    return _Product.apply(linear, _Refusal.apply(anchor), calls, *vectors)


class _Product(torch.autograd.Function):
    @staticmethod
    def forward(linear: _Linear, anchor: Tensor, calls: Tensor, *vectors: Tensor | None) -> tuple[Any, ...]:
        # An output must not be one of the inputs, or a view of one.
        return tuple(None if part is None else part.clone() for part in linear(calls, vectors))

    @staticmethod
    def setup_context(ctx: Any, inputs: tuple[Any, ...], output: tuple[Any, ...]) -> None:
        ctx.linear, anchor, calls, *vectors = inputs
        ctx.is_given = [part is not None for part in vectors]
        ctx.save_for_backward(calls, anchor)
        ctx.save_for_forward(calls, anchor)

    @staticmethod
    def backward(ctx: Any, *seeds: Tensor | None) -> tuple[Tensor | None, ...]:
        calls, anchor = ctx.saved_tensors
        found = _multiply(ctx.linear.transpose(), calls, anchor, seeds)
        return (
            None,
            torch.zeros_like(anchor),
            None,
            *(part if is_given else None for part, is_given in zip(found, ctx.is_given, strict=True)),
        )

    @staticmethod
    def jvp(ctx: Any, *tangents: Tensor | None) -> tuple[Tensor | None, ...]:
        return tuple(_multiply(ctx.linear, *ctx.saved_tensors, tangents[3:]))  # type: ignore[call-arg]

    @staticmethod
    def vmap(info: Any, dims: Any, linear: _Linear, *tensors: Tensor | None) -> tuple[Any, Any]:
        return _unmerge(_Product.apply(linear, *_merge(tensors, dims[1:], info.batch_size)), info.batch_size)


class _Refusal(torch.autograd.Function):
    """Stands for how the Jacobian depends on the inputs. Only a second derivative ever asks for that."""

    generate_vmap_rule = True

    @staticmethod
    def forward(anchor: Tensor) -> Tensor:
        return anchor.clone()

    @staticmethod
    def setup_context(ctx: Any, inputs: Any, output: Any) -> None:
        pass

    @staticmethod
    def backward(ctx: Any, *seeds: Any) -> Any:
        raise RuntimeError(FIRST_ORDER_ONLY)

    jvp = backward


def _merge(tensors: Parts, dims: Sequence[Any], size: int) -> list[Any]:
    """Merge the mapped dimension of each tensor, if it has one, into that of the calls."""
    return [
        None
        if part is None
        else (part.expand(size, *part.shape) if dim is None else part.movedim(dim, 0)).flatten(0, 1)
        for part, dim in zip(tensors, dims, strict=True)
    ]


def _unmerge(tensors: Parts, size: int) -> tuple[tuple[Any, ...], tuple[int | None, ...]]:
    parts = tuple(
        None if part is None else part.unflatten(0, (size, len(part) // max(size, 1))) for part in tensors
    )
    return parts, tuple(None if part is None else 0 for part in parts)
