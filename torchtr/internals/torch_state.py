"""torch's modes and switches, read and set as a whole. Most of them have only private names."""

import sys
from collections.abc import Callable
from contextlib import suppress
from functools import partial
from operator import attrgetter
from typing import Any, NamedTuple

import torch
from torch.utils import _python_dispatch

_C: Any = torch._C
_DISPATCH_FLAGS = (
    "_is_in_torch_dispatch_mode",
    "_is_in_non_infra_torch_dispatch_mode",
    "_is_in_any_mode_without_ignore_compile_internals",
)
# From torch 2.9 on, each has an `fp32_precision`.
_PRECISION_OWNERS = ("cuda.matmul", "cudnn.conv", "cudnn.rnn", "mkldnn.matmul", "mkldnn.conv", "mkldnn.rnn")


class Setting(NamedTuple):
    read: Callable[[], Any]
    write: Callable[[Any], Any]

    def find(self) -> Any:
        """Read the value, or give None if this release of torch lacks it, or refuses to tell."""
        try:
            return self.read()
        except (AttributeError, RuntimeError):
            return None

    def restore(self, value: Any) -> None:
        if value is not None and self.find() != value:
            with suppress(AttributeError, RuntimeError):  # The user may have frozen the backends' flags.
                self.write(value)


def _describe_stack(length: str, get: str, pop: Callable[[], Any], push: str) -> Setting:
    def read() -> list[Any]:
        return [getattr(_C, get)(place) for place in range(getattr(_C, length)())]

    def write(modes: list[Any]) -> None:
        # While a mode handles a call it is off the stack, so one may be missing too.
        while (present := read()) != modes[: len(present)]:
            pop()
        for mode in modes[len(present) :]:
            getattr(_C, push)(mode)

    return Setting(read, write)


def _write_dispatch_flag(name: str, value: bool) -> None:
    setattr(_python_dispatch, name, value)
    if name == _DISPATCH_FLAGS[-1]:
        _C._dynamo.guards.set_is_in_mode_without_ignore_compile_internals(value)


# They say whether a dispatch mode is on, and belong to the whole process.
_FLAGS = tuple(
    Setting(partial(getattr, _python_dispatch, name), partial(_write_dispatch_flag, name))
    for name in _DISPATCH_FLAGS
)
# What a `with` block changes for its thread.
MODES = (
    _describe_stack(
        "_len_torch_function_stack",
        "_get_function_stack_at",
        lambda: _C._pop_torch_function_stack(),
        "_push_on_torch_function_stack",
    ),
    _describe_stack(
        "_len_torch_dispatch_stack",
        "_get_dispatch_stack_at",
        lambda: _C._pop_torch_dispatch_stack(None),
        "_push_on_torch_dispatch_stack",
    ),
    Setting(
        lambda: _C._functorch.get_dynamic_layer_stack_depth(),
        lambda depth: _C._functorch.pop_dynamic_layer_stack_and_undo_to_depth(depth),
    ),
    *_FLAGS,
    Setting(torch.is_grad_enabled, torch.set_grad_enabled),
    *(
        Setting(partial(torch.is_autocast_enabled, kind), partial(torch.set_autocast_enabled, kind))
        for kind in ("cpu", "cuda")
    ),
)


def _describe_precision(owner: str) -> Setting:
    read = partial(attrgetter(f"{owner}.fp32_precision"), torch.backends)

    def write(value: str) -> None:
        # With "none" it follows the wider switches, as it may have done before.
        attrgetter(owner)(torch.backends).fp32_precision = "none"
        if read() != value:
            attrgetter(owner)(torch.backends).fp32_precision = value

    return Setting(read, write)


def _read_stance() -> Any:
    return getattr(sys.modules.get("torch._dynamo.eval_frame"), "_stance", "default")


def _write_stance(stance: Any) -> None:
    if hasattr(stance, "stance"):
        torch.compiler.set_stance(
            stance.stance, skip_guard_eval_unsafe=stance.skip_guard_eval_unsafe, force_backend=stance.backend
        )
    else:  # only its name
        torch.compiler.set_stance(stance)


class Switch(NamedTuple):
    """A setting of the whole process, with the value that a solve needs in the place of each other one."""

    setting: Setting
    choose: Callable[[Any], Any]


# The older switches come first, since they set the newer ones too.
FULL_PRECISION = (
    Switch(
        Setting(
            lambda: torch.backends.cudnn.allow_tf32, partial(setattr, torch.backends.cudnn, "allow_tf32")
        ),
        lambda _: False,
    ),
    Switch(
        Setting(torch.get_float32_matmul_precision, torch.set_float32_matmul_precision), lambda _: "highest"
    ),
    *(
        Switch(_describe_precision(owner), lambda value: value if value == "none" else "ieee")
        for owner in _PRECISION_OWNERS
    ),
)
EAGER_STANCE = (Switch(Setting(_read_stance, _write_stance), lambda _: "force_eager"),)
KEPT_FLAGS = tuple(Switch(flag, lambda value: value) for flag in _FLAGS)
