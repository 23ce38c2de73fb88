"""Makes the user's code act as plain eager code does: under torch.compile, inference_mode and vmap."""

import threading
from collections.abc import Callable, Iterator
from contextlib import ExitStack, contextmanager
from contextvars import ContextVar
from typing import Any, TypeVar

import torch
from torch import Tensor
from torch.overrides import TorchFunctionMode

from ..internals.torch_names import complete_keywords, disable_autocast, is_dynamo_loaded, tree_map_only

Returned = TypeVar("Returned")
DEPTH = ContextVar("DEPTH", default=0)  # of solves, since a user's function may hold one of its own


def run_with_autograd(solve: Callable[[], Returned]) -> Returned:
    """Call `solve` as eager code in which autograd works."""
    token = DEPTH.set(DEPTH.get() + 1)
    try:
        if not is_dynamo_loaded():
            return _leave_inference_mode(solve)
        return torch.compiler.disable(_run_eagerly)(solve)
    finally:
        DEPTH.reset(token)


class _EagerStance:
    """A compiled backward pass can neither run twice nor be differentiated, so compiled models run eagerly.

    torch has only one switch for that, for all threads. The last solve to end sets it back.
    """

    def __init__(self) -> None:
        self._lock, self._solves, self._stack = threading.Lock(), 0, ExitStack()

    @contextmanager
    def hold(self) -> Iterator[None]:
        with self._lock:
            if not self._solves:
                self._stack.enter_context(torch.compiler.set_stance("force_eager"))
            self._solves += 1
        try:
            yield
        finally:
            with self._lock:
                self._solves -= 1
                if not self._solves:
                    self._stack.close()


_STANCE = _EagerStance()


def _run_eagerly(solve: Callable[[], Returned]) -> Returned:
    with _STANCE.hold():
        return _leave_inference_mode(solve)


def _leave_inference_mode(solve: Callable[[], Returned]) -> Returned:
    if not torch.is_inference_mode_enabled():
        return solve()
    with torch.inference_mode(False), torch.no_grad():
        return solve()


class CopyInferenceTensors(TorchFunctionMode):
    """Copies the tensors that were made in inference mode, which autograd could not save."""

    def __torch_function__(self, func: Any, types: Any, args: Any = (), kwargs: Any = None) -> Any:
        name, kwargs = getattr(func, "__name__", ""), complete_keywords(func, kwargs)
        if name not in ("__get__", "__set__", "__setitem__", "is_inference") and (
            name.endswith("__") or not name.endswith("_")
        ):
            args, kwargs = tree_map_only(
                Tensor, lambda item: item.clone() if item.is_inference() else item, (args, kwargs)
            )
        return func(*args, **kwargs)


class ShareTies(TorchFunctionMode):
    """Under vmap, x.max() gives all of its gradient to the first of equal entries. Alone it shares it out."""

    def __torch_function__(self, func: Any, types: Any, args: Any = (), kwargs: Any = None) -> Any:
        if len(args) == 1 and not kwargs:
            func = _SHARING.get(func, func)
        return func(*args, **complete_keywords(func, kwargs))


_SHARING = {torch.max: torch.amax, Tensor.max: torch.amax, torch.min: torch.amin, Tensor.min: torch.amin}


def is_about_inference_tensors(error: RuntimeError) -> bool:
    return "Inference tensors cannot be saved" in str(error)


@contextmanager
def enable_passes() -> Iterator[None]:
    """Enable our own backward passes, whatever mode the user has called us in."""
    with torch.enable_grad(), disable_autocast():
        yield
