"""torch's private names, other than those of the autograd graph, each behind a function for its job."""

import ctypes
import sys
from collections.abc import Callable
from contextlib import AbstractContextManager
from types import FrameType
from typing import Any

import torch
from torch import Tensor
from torch.nn.functional import l1_loss
from torch.optim import optimizer as optimizers
from torch.utils._python_dispatch import TorchDispatchMode
from torch.utils._pytree import tree_flatten, tree_leaves, tree_map, tree_map_only, tree_unflatten

__all__ = ["TorchDispatchMode", "tree_flatten", "tree_leaves", "tree_map", "tree_map_only", "tree_unflatten"]

_C: Any = torch._C
# The methods of torch.distributions.Distribution that check parameters and samples.
_ARGUMENT_CHECKS = ("__init__", "_validate_sample")
# The words in which torch's losses and samplers refuse a value. Their errors have no class of their own.
_REFUSALS = (
    "all elements of input should be between 0 and 1",  # binary_cross_entropy
    "all elements of target should be between 0 and 1",
    "var has negative entry",  # gaussian_nll_loss
    "expected to be greater than ndim - 1",  # Wishart
    "normal expects all elements of std >= 0",
    "Expected p_in >= 0 && p_in <= 1",  # bernoulli
    "probability tensor contains either",  # multinomial
    "invalid Poisson rate",
    "aweights cannot be negative",  # cov
)
_MODULE_CALL = torch.nn.Module._call_impl.__code__


# Tensors


def count_writes(tensor: Tensor) -> int:
    """Count the writes into a tensor or its views. One from inference mode keeps no count, and gives zero."""
    return 0 if tensor.is_inference() else tensor._version


def get_base(tensor: Tensor) -> Tensor:
    """Get the tensor that this one is a view of, or else itself."""
    return tensor if tensor._base is None else tensor._base


def identify(tensor: Tensor) -> int:
    """Give a number that stays with the tensor, even where Python wraps it anew."""
    return tensor._cdata


def find_storage(tensor: Tensor) -> int:
    """Give a number that a tensor shares with just its views, or zero if it has no memory."""
    return _C._storage_address(tensor) if _C._has_storage(tensor) else 0


def is_zero_without_memory(tensor: Tensor) -> bool:
    """Tell whether autograd has made this tensor to stand for zeros. Much of torch refuses such a one."""
    return tensor._is_zerotensor()


# The transforms of torch.func


def get_transform_level() -> int | None:
    """Get the level of the innermost transform that is running, if any."""
    return _C._functorch.maybe_current_level()


def is_transformed(tensor: Tensor) -> bool:
    """Tell whether any transform has wrapped the tensor."""
    return _C._functorch.is_functorch_wrapped_tensor(tensor)


def peel_vmap(tensor: Tensor) -> tuple[Tensor, int, int] | None:
    """Take off the innermost vmap, if one is outermost: the tensor under it, its dimension and its level."""
    if not _C._functorch.is_batchedtensor(tensor):
        return None
    level = _C._functorch.maybe_get_level(tensor)
    inner, dim = _C._functorch._unwrap_batched(tensor, level)
    return inner, dim, level


def wrap_in_vmap(tensor: Tensor, level: int) -> Tensor:
    """Make the first dimension the one that the vmap of this level runs over."""
    return _C._functorch._add_batch_dim(tensor, 0, level)


# Modes and the dispatcher


def disable_autocast() -> AbstractContextManager[Any]:
    """Turn autocast off for every kind of device at once."""
    return _C._DisableAutocast()


def get_saving_hooks() -> Any:
    """Get the innermost hooks for saved tensors, which a checkpoint sets. torch 2.6 does not tell."""
    read = getattr(_C._autograd, "_top_saved_tensors_default_hooks", None)
    return None if read is None else read(True)


def is_dynamo_loaded() -> bool:
    """Tell whether anything may have been compiled, without the import, which takes seconds."""
    return "torch._dynamo" in sys.modules


class LightDispatchMode(TorchDispatchMode):
    """A dispatch mode that does not import dynamo. It must never run under torch.compile."""

    @classmethod
    def _should_skip_dynamo(cls) -> bool:
        return False


def get_schema(operation: Any) -> Any:
    """Get the signature of one overload of an ATen operation, with its `arguments` and `is_mutable`."""
    return operation._schema


# Optimizers and threads


def has_step_hooks(optimizer: torch.optim.Optimizer) -> bool:
    """Tell whether a hook runs around this optimizer's steps, be it its own or a global one."""
    shared = optimizers._global_optimizer_pre_hooks or optimizers._global_optimizer_post_hooks
    return bool(shared or optimizer._optimizer_step_pre_hooks or optimizer._optimizer_step_post_hooks)


def find_openmp_entry() -> Callable[..., None] | None:
    """Find the function that runs a C function in torch's own threads, where those are GNU OpenMP's."""
    try:
        parallel = ctypes.CDLL(_C.__file__).GOMP_parallel
    except (OSError, AttributeError):
        return None
    parallel.argtypes = (ctypes.c_void_p, ctypes.c_void_p, ctypes.c_uint, ctypes.c_uint)
    parallel.restype = None
    return parallel


# Frames of torch's Python code


def find_called_module(frame: FrameType) -> torch.nn.Module | None:
    """Find the module whose call this frame is, if it is one."""
    return frame.f_locals["self"] if frame.f_code is _MODULE_CALL else None


def complete_keywords(func: Any, kwargs: Any) -> dict[str, Any]:
    """Give a function mode all keywords of a call. l1_loss keeps back its `weight`, so its frame is asked."""
    if func is not l1_loss:
        return kwargs or {}
    frame: Any = sys._getframe()
    while frame is not None and frame.f_code is not l1_loss.__code__:
        frame = frame.f_back
    weight = frame and frame.f_locals.get("weight")
    return kwargs if weight is None else kwargs | {"weight": weight}


def is_refused_value(error: BaseException) -> bool:
    """Tell whether one of torch's losses or samplers has refused a value as out of its range."""
    return isinstance(error, RuntimeError | ValueError) and any(words in str(error) for words in _REFUSALS)


def is_distribution_check(frame: FrameType) -> bool:
    """Tell whether this is the frame in which a distribution checks its parameters or a sample."""
    is_inside = frame.f_globals.get("__name__") == "torch.distributions.distribution"
    return is_inside and frame.f_code.co_name in _ARGUMENT_CHECKS
