"""Closures that call backward() themselves, and what trainers do around that."""

import warnings
import weakref
from collections.abc import Sequence
from typing import Any

import torch
from torch import Tensor

from ..internals.torch_names import FunctionMode, complete_keywords, count_writes
from .derivatives import Gradients

# By then minibatches would have been detected, on which accumulation works, and the steps so far undone.
MAX_ACCUMULATIONS = 8


class KeepGraph(FunctionMode):
    """Makes a closure's backward() retain its graph, which the constraints and the Hessian still need."""

    def __init__(self, parameters: Sequence[Tensor]) -> None:
        super().__init__()
        self._parameters = parameters
        self.gradients: Gradients | None = None  # of the `parameters`, as the last backward() left them
        self.losses: list[Tensor] = []

    def __torch_function__(self, func: Any, types: Any, args: Any = (), kwargs: Any = None) -> Any:
        if func is not Tensor.backward and func is not torch.autograd.backward:
            return func(*args, **complete_keywords(func, kwargs))
        func(*args, **{**(kwargs or {}), "retain_graph": True})
        self.losses += [args[0]] if isinstance(args[0], Tensor) else args[0]
        self.gradients = [
            None if part.grad is None else part.grad.detach().clone() for part in self._parameters
        ]
        return None


class GradientCheck:
    """Warns once of clipping, and once of accumulation. Neither leaves the gradient of the closure's loss."""

    def __init__(self) -> None:
        self._left: list[tuple[weakref.ref[Tensor], int] | None] | None = None
        self._accumulations = 0  # steps in a row
        self._warned: set[str] = set()

    def undo_clipping(self, final: Gradients, original: Gradients | None) -> Gradients:
        """Give the `original` gradients, if the `final` ones are only those made shorter."""
        pairs = [(new, old) for new, old in zip(final, original or final, strict=True) if new is not old]
        if original is None or any(new is None or old is None or new.is_sparse for new, old in pairs):
            return final
        shares = [(new / old)[new != old].real for new, old in pairs if new is not None and old is not None]
        if not any(map(len, shares)) or not all(bool(((share > 0) & (share < 1)).all()) for share in shares):
            return final
        self._warn(
            "the closure clips its gradients, which TRNLP ignores: its trust region limits each step, and "
            "needs the true gradient; remove the clipping (gradient_clip_val in Lightning)"
        )
        return original

    def note(self, parameters: Sequence[Tensor]) -> None:
        """Note the gradients as a step leaves them. They are not kept alive."""
        grads = (part.grad for part in parameters)
        self._left = [None if grad is None else (weakref.ref(grad), count_writes(grad)) for grad in grads]

    def has_changed(self, parameters: Sequence[Tensor]) -> bool:
        """Tell whether anything has been put into `.grad` since the last step."""
        pairs = zip((part.grad for part in parameters), self._left or [None] * len(parameters), strict=True)
        return any(
            new is not None
            and (old is None or old[0]() is not new or old[1] != count_writes(new))
            and bool(new.any())
            for new, old in pairs
        )

    def check_accumulation(self, parameters: Sequence[Tensor]) -> None:
        """Call it after each trust-region step of a closure that calls backward()."""
        self._accumulations = self._accumulations + 1 if self.has_changed(parameters) else 0
        self.note(parameters)
        if self._accumulations > MAX_ACCUMULATIONS:
            self._warn(
                "gradients were accumulated outside the closure, and TRNLP ignores them on a fixed problem: "
                "it must evaluate the whole loss again at each trial point; pass minibatch=True, or loop "
                "over the parts inside the closure"
            )

    def _warn(self, message: str) -> None:
        if message not in self._warned:
            self._warned.add(message)
            warnings.warn(message, stacklevel=2)
