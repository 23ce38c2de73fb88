"""Closures that call backward() themselves, and what trainers do around that."""

import warnings
from collections.abc import Sequence
from typing import Any

import torch
from torch import Tensor

from ..internals.torch_names import FunctionMode, complete_keywords, count_writes
from .derivatives import Gradients


class KeepGraph(FunctionMode):
    """Makes a closure's backward() retain its graph, which the constraints and the Hessian still need."""

    def __init__(self, parameters: Sequence[Tensor]) -> None:
        super().__init__()
        self._parameters = parameters
        self.gradients: Gradients | None = None  # as the last backward() left them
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
        self._left: list[tuple[Tensor | None, int]] | None = None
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

    def check_accumulation(self, parameters: Sequence[Tensor]) -> None:
        """Call it after each step of a closure that calls backward(). Steps leave .grad as they found it."""
        found = [(part.grad, 0 if part.grad is None else count_writes(part.grad)) for part in parameters]
        pairs, self._left = zip(found, self._left or found, strict=True), found
        if any(
            new is not None and (new is not old or now != then) and bool(new.any())
            for (new, now), (old, then) in pairs
        ):
            self._warn(
                "gradients were accumulated outside the closure, and TRNLP ignores them: it must evaluate "
                "the whole loss again at each trial point; use a larger batch in the place of accumulation "
                "(accumulate_grad_batches in Lightning), or loop over the parts inside the closure"
            )

    def _warn(self, message: str) -> None:
        if message not in self._warned:
            self._warned.add(message)
            warnings.warn(message, stacklevel=2)
