"""Keeps a closure the same function throughout a step, whatever it does besides returning a loss."""

import threading
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from typing import Any

import torch
from torch import Tensor, nn
from torch.overrides import TorchFunctionMode


class KeepGraph(TorchFunctionMode):
    """Makes a closure's backward() retain its graph, which the constraints and the Hessian still need."""

    def __torch_function__(
        self, func: Callable[..., Any], types: Any, args: Any = (), kwargs: dict[str, Any] | None = None
    ) -> Any:
        kwargs = kwargs or {}
        if func is Tensor.backward or func is torch.autograd.backward:
            kwargs = {**kwargs, "retain_graph": True}
        return func(*args, **kwargs)


class SideEffects:
    """The random draws and buffer updates of a step's first call.

    Every later call of the step starts from the same generators and buffers, and the step leaves
    them as its first call did, just as an optimizer that calls its closure once.
    """

    def __init__(self, device: torch.device) -> None:
        self._device = device
        self._generators: tuple[list[Tensor], list[Tensor]] | None = None
        self._buffers: list[tuple[nn.Module, str, Tensor, Tensor]] = []

    def __bool__(self) -> bool:
        return self.draws or bool(self._buffers)

    @property
    def draws(self) -> bool:
        """Whether the closure draws random numbers, and so is another function at each step."""
        return self._generators is not None

    @contextmanager
    def watch(self) -> Iterator[None]:
        """Note what the code inside changes."""
        thread, before = threading.get_ident(), self._generator_states()
        buffers: dict[nn.Module, dict[str, Tensor]] = {}

        def note(module: nn.Module, _: Any) -> None:
            if threading.get_ident() == thread and module._buffers and module not in buffers:
                buffers[module] = {
                    name: buffer.detach().clone() for name, buffer in module.named_buffers(recurse=False)
                }

        # An optimizer is given parameters, not modules: a hook is the only way to find their buffers.
        with nn.modules.module.register_module_forward_pre_hook(note):
            yield
        after = self._generator_states()
        self._generators = None if all(map(torch.equal, before, after)) else (before, after)
        self._buffers = [
            (module, name, old, new.detach().clone())
            for module, olds in buffers.items()
            for name, old in olds.items()
            if (new := module._buffers[name]) is not None and not (new.is_sparse or torch.equal(old, new))
        ]

    def restore(self, *, after: bool) -> None:
        """Go back to the moment before the first call, or to the one after it."""
        if self._generators is not None:
            torch.set_rng_state(self._generators[after][0])
            if self._device.type == "cuda":
                torch.cuda.set_rng_state(self._generators[after][1], self._device)
        for module, name, *values in self._buffers:
            buffer = module.get_buffer(name)
            if buffer.shape == values[after].shape and not buffer.requires_grad:
                buffer.data.copy_(values[after])
            else:
                setattr(module, name, values[after].clone())

    def _generator_states(self) -> list[Tensor]:
        on_device = [torch.cuda.get_rng_state(self._device)] if self._device.type == "cuda" else []
        return [torch.get_rng_state(), *on_device]
