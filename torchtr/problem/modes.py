"""Makes the user's code act as plain eager code does: under inference_mode, autocast and vmap."""

from collections.abc import Iterator
from contextlib import contextmanager
from typing import Any

import torch
from torch import Tensor

from ..internals.torch_names import FunctionMode, complete_keywords, disable_autocast, tree_map_only


class CopyInferenceTensors(FunctionMode):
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


class ShareTies(FunctionMode):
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
