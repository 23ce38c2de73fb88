"""torch's private names, other than those of the autograd graph, each behind a function for its job.

Where a release lacks one, its function takes a slower way, or else `find_absent` rules out what needs it.
"""

import ctypes
import sys
from collections.abc import Callable
from contextlib import AbstractContextManager, ExitStack, suppress
from functools import partial
from traceback import walk_stack
from types import FrameType
from typing import Any, NamedTuple

import torch
from torch import Tensor
from torch.nn.functional import l1_loss
from torch.optim import optimizer as optimizers
from torch.overrides import TorchFunctionMode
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
    "Uniform is not defined when low>= high",  # in torch 2.6
    "aweights cannot be negative",  # cov
)
_HOOK_TABLES = ("_global_optimizer_pre_hooks", "_global_optimizer_post_hooks")
_OWN_HOOK_TABLES = ("_optimizer_step_pre_hooks", "_optimizer_step_post_hooks")
_VMAP_NAMES = (
    "maybe_current_level", "is_functorch_wrapped_tensor", "is_batchedtensor", "maybe_get_level",
    "_unwrap_batched", "_add_batch_dim",
)  # fmt: skip
_LEGACY_LEVELS = 8  # of nested `is_grads_batched`
_PAUSE_HARD = 2  # OpenMP's omp_pause_hard


class Absent(NamedTuple):
    """The private names that this release of torch lacks, by what needs them."""

    for_tracing: tuple[str, ...] = ()
    for_smoothing: tuple[str, ...] = ()
    replaced: tuple[str, ...] = ()  # A slower way stands in for these.


def find_absent() -> Absent:
    def lacking(owner: Any, *names: str) -> tuple[str, ...]:
        return tuple(name for name in names if not hasattr(owner, name))

    return Absent(
        lacking(_C, "_storage_address", "_has_storage")
        + lacking(Tensor, "_cdata", "_base")
        + lacking(torch.ops.aten.add.Tensor, "_schema"),
        lacking(getattr(_C, "_functorch", None), *_VMAP_NAMES) + lacking(Tensor, "_version"),
        lacking(_C, "_DisableAutocast")
        + lacking(Tensor, "_is_zerotensor")
        + lacking(optimizers, *_HOOK_TABLES)
        + lacking(torch.nn.Module, "_call_impl"),
    )


# Tensors


def count_writes(tensor: Tensor) -> int:
    """Count the writes into a tensor or its views. One from inference mode keeps no count, and gives zero."""
    return 0 if tensor.is_inference() else getattr(tensor, "_version", 0)


def get_base(tensor: Tensor) -> Tensor:
    """Get the tensor that this one is a view of, or else itself."""
    base = getattr(tensor, "_base", None)
    return tensor if base is None else base


def is_sharded(tensor: Tensor) -> bool:
    """Tell whether a tensor is a DTensor, or a part of the flat parameters of the first FSDP."""
    marks = "_fsdp_flattened", "_is_flat_param"
    return hasattr(tensor, "device_mesh") or any(getattr(tensor, mark, False) for mark in marks)


def identify(tensor: Tensor) -> int:
    """Give a number that stays with the tensor, even where Python wraps it anew."""
    return tensor._cdata


def find_storage(tensor: Tensor) -> int:
    """Give a number that a tensor shares with just its views, or zero if it has no memory."""
    return _C._storage_address(tensor) if _C._has_storage(tensor) else 0


def copy_each(targets: list[Tensor], sources: list[Tensor]) -> None:
    """Copy each source into its target, in one call."""
    if targets and hasattr(torch, "_foreach_copy_"):
        torch._foreach_copy_(targets, sources)
        return
    for target, source in zip(targets, sources, strict=True):
        target.copy_(source)


def is_zero_without_memory(tensor: Tensor) -> bool:
    """Tell whether autograd has made this tensor to stand for zeros. Much of torch refuses such a one."""
    if hasattr(tensor, "_is_zerotensor"):
        return tensor._is_zerotensor()
    with suppress(RuntimeError):  # A sparse or a transformed tensor has no address.
        return tensor.data_ptr() == 0
    return False


# The transforms of torch.func


def get_transform_level() -> int | None:
    """Get the level of the innermost transform that is running, if any."""
    return _C._functorch.maybe_current_level()


def is_in_transform() -> bool:
    """Tell whether a transform is running, or forward-mode autograd."""
    is_running = getattr(_C, "_are_functorch_transforms_active", bool)()
    return is_running or getattr(torch.autograd.forward_ad, "_current_level", -1) >= 0


def may_have_derivatives(tensor: Tensor) -> bool:
    """Tell whether autograd, in either mode, or a transform other than vmap may be following the tensor."""
    while is_transformed(tensor) and _C._functorch.is_batchedtensor(tensor):
        tensor = _C._functorch.get_unwrapped(tensor)
    if not (tensor.is_floating_point() or tensor.is_complex()):
        return False
    is_recorded = tensor.requires_grad and torch.is_grad_enabled()
    return (
        is_transformed(tensor)
        or is_recorded
        or torch.autograd.forward_ad.unpack_dual(tensor).tangent is not None
    )


def peel_legacy_vmap(tensor: Tensor) -> tuple[Tensor, int] | None:
    """Take off a vmap of `is_grads_batched`, if any: the tensor with that dimension first, and the level."""
    if not getattr(_C._functorch, "is_legacy_batchedtensor", lambda _: False)(tensor):
        return None
    # A level that the tensor lacks gives a dimension of the size that is asked for.
    found = ((torch._remove_batch_dim(tensor, level, 0, 0), level) for level in range(_LEGACY_LEVELS, 0, -1))
    return next(pair for pair in found if len(pair[0]))


def wrap_in_legacy_vmap(tensor: Tensor, level: int) -> Tensor:
    return torch._add_batch_dim(tensor, 0, level)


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
    if hasattr(_C, "_DisableAutocast"):
        return _C._DisableAutocast()
    stack = ExitStack()
    for kind in ("cpu", "cuda", "xpu", "mps"):
        if torch.amp.is_autocast_available(kind) and torch.is_autocast_enabled(kind):
            stack.enter_context(torch.autocast(kind, enabled=False))
    return stack


def identify_checkpoint() -> Any:
    """Give something that is equal only inside the same checkpoints.

    That is the innermost hooks for saved tensors. Before 2.8 torch does not tell them, so its frames count.
    """
    if (read := getattr(_C._autograd, "_top_saved_tensors_default_hooks", None)) is not None:
        return read(True)
    return sum(frame.f_globals.get("__name__") == "torch.utils.checkpoint" for frame, _ in walk_stack(None))


def is_in_checkpoint() -> bool:
    """Tell whether the innermost hooks for saved tensors are a checkpoint's, which torch tells from 2.8."""
    hooks = identify_checkpoint()
    return isinstance(hooks, tuple) and getattr(hooks[0], "__module__", "") == "torch.utils.checkpoint"


def pop_saving_hooks() -> None:
    _C._autograd._pop_saved_tensors_default_hooks()


def push_saving_hooks(hooks: Any) -> None:
    _C._autograd._push_saved_tensors_default_hooks(*hooks)


def is_dynamo_loaded() -> bool:
    """Tell whether anything may have been compiled, without the import, which takes seconds."""
    return "torch._dynamo" in sys.modules


class FunctionMode(TorchFunctionMode):
    """A function mode that lets Ctrl-C through. One may fall while torch has the mode off its stack."""

    def __exit__(self, *error: Any) -> None:
        with suppress(*([] if error[0] is None else [RuntimeError])):
            super().__exit__(*error)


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
    tables = [(optimizers, name) for name in _HOOK_TABLES] + [(optimizer, name) for name in _OWN_HOOK_TABLES]
    return any(getattr(owner, name, True) for owner, name in tables)


def find_openmp_entry() -> Callable[..., None] | None:
    """Find the function that runs a C function in torch's own threads, where those are GNU OpenMP's."""
    try:
        parallel = ctypes.CDLL(_C.__file__).GOMP_parallel
    except (OSError, AttributeError):
        return None
    parallel.argtypes = (ctypes.c_void_p, ctypes.c_void_p, ctypes.c_uint, ctypes.c_uint)
    parallel.restype = None
    return parallel


def find_openmp_pause() -> Callable[[], Any] | None:
    """Find the function that ends OpenMP's idle threads. It starts others when it needs them."""
    try:
        return partial(ctypes.CDLL(_C.__file__).omp_pause_resource_all, _PAUSE_HARD)
    except (OSError, AttributeError):  # The library in torch 2.6's wheels is too old.
        return None


# Frames of torch's Python code


def find_called_module(frame: FrameType) -> torch.nn.Module | None:
    """Find the module whose call this frame is, if it is one."""
    if (call := getattr(torch.nn.Module, "_call_impl", None)) is not None:
        return frame.f_locals["self"] if frame.f_code is call.__code__ else None
    found = frame.f_locals.get("self")
    return found if isinstance(found, torch.nn.Module) else None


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
