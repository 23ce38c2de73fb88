"""Keeps the buffers of a closure's modules the same throughout a step, as batch norm's statistics."""

import inspect
import sys
from collections.abc import Callable
from contextlib import suppress
from types import FrameType
from typing import Any

import torch
from torch import Tensor, nn

from ..internals.torch_names import FunctionMode, complete_keywords, count_writes, find_called_module


class ModuleFinder(FunctionMode):
    """Calls `found` for each module, before the first operation inside it.

    An optimizer is given parameters, not modules. A forward hook would find them too, but it would be
    global. This mode belongs to one thread, and reads the modules off that thread's stack.
    """

    def __init__(self, found: Callable[[nn.Module], None]) -> None:
        super().__init__()
        self._found = found
        self._outermost: FrameType | None = sys._getframe(1)
        self._frames: set[FrameType] = set()

    def __torch_function__(self, func: Any, types: Any, args: Any = (), kwargs: Any = None) -> Any:
        frame = sys._getframe().f_back
        while frame is not None and frame is not self._outermost and frame not in self._frames:
            if (module := find_called_module(frame)) is not None:
                self._frames.add(frame)
                self._found(module)
            frame = frame.f_back
        return func(*args, **complete_keywords(func, kwargs))

    def __exit__(self, *error: Any) -> None:
        # The frames hold every activation.
        self._frames.clear()
        self._outermost = None
        super().__exit__(*error)


def find_scripts(closure: Any) -> list[nn.Module]:
    """Find the TorchScript modules that a closure names. No mode sees the operations inside one."""
    if not inspect.isfunction(closure):
        return []
    named = [closure.__globals__.get(name) for name in closure.__code__.co_names]
    for cell in closure.__closure__ or ():
        with suppress(ValueError):  # The variable has no value yet.
            named.append(cell.cell_contents)
    return [item for item in named if isinstance(item, torch.jit.ScriptModule)]


class Buffers:
    """The buffers that a step's first call has changed.

    Every later call starts from the same values, and the step leaves them as its first call did, just as
    an optimizer that calls its closure once.
    """

    def __init__(self) -> None:
        self._before: dict[nn.Module, dict[str, tuple[Tensor, Tensor, int]]] = {}
        self.changed: list[tuple[nn.Module, str, Tensor, Tensor]] = []

    def note(self, module: nn.Module) -> None:
        """Copy the buffers of a module that is about to run. TorchScript runs its parts out of sight."""
        for part in module.modules() if isinstance(module, torch.jit.ScriptModule) else [module]:
            if part not in self._before:
                self._before[part] = {
                    name: (old.detach().clone(), old, count_writes(old))
                    for name, old in part.named_buffers(recurse=False)
                }

    def compare(self) -> None:
        """Find the buffers that the first call, which has just ended, has changed.

        A buffer that was written counts even if it holds what it held: a power iteration that has converged
        at this point will move at the next. Values count too, since batch norm's writes leave no mark.
        """
        self.changed = [
            (module, name, values, new.detach().clone())
            for module, olds in self._before.items()
            for name, (values, old, writes) in olds.items()
            if (new := getattr(module, name)) is not None
            and not new.is_sparse
            and not (new is old and count_writes(new) == writes and torch.equal(values, new))
        ]
        self._before = {}

    def restore(self, *, after: bool) -> None:
        """Go back to the moment before the first call, or to the one after it."""
        for module, name, *values in self.changed:
            buffer = getattr(module, name)
            if buffer.shape == values[after].shape and not buffer.requires_grad:
                buffer.data.copy_(values[after])
            else:
                setattr(module, name, values[after].clone())
