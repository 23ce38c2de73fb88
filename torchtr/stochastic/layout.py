"""The parameters as one vector for each member, in their own precision: float64 would double the memory."""

import weakref
from collections.abc import Sequence

import torch
from torch import Tensor

from ..compiler.loops import PIECE_ENTRIES, Loops
from ..internals.torch_names import copy_each, is_zero_without_memory
from ..problem.variables import Variables


class Layout:
    def __init__(self, variables: Variables) -> None:
        self._variables, self.widths, self.dtype = variables, variables.widths, variables.real_dtype
        sizes = torch.tensor(self.widths, dtype=torch.float64, device=variables.device).clamp_min(1)
        self.sizes, self.run = sizes.expand(variables.size, -1), Loops(self.widths).run
        self._is_inference = any(tensor.is_inference() for tensor in variables.tensors)
        self._shapes = [_as_real(tensor).shape for tensor in variables.tensors]
        self._rooms: dict[int | str, Tensor] = {}
        self._views: dict[int, tuple[object, list[Tensor]]] = {}

    def allocate(self) -> Tensor:
        """Allocate (members, n), not yet filled."""
        return self.sizes.new_empty(self._variables.size, self._variables.count, dtype=self.dtype)

    def get_room(self, name: int | str) -> Tensor:
        """Get a vector that each step uses again. A new one would cost as much as a pass over it."""
        if name not in self._rooms:
            self._rooms[name] = self.allocate()
        return self._rooms[name]

    def release(self) -> None:
        """Let go of those vectors."""
        self._rooms = {}

    def gather(self, tensors: Sequence[Tensor | None], vector: Tensor) -> Tensor:
        """Fill `vector` from tensors that are laid out like the parameters. None stands for zeros."""
        targets, sources = [], []
        for tensor, part in zip(tensors, self._view(vector), strict=True):
            if tensor is None or is_zero_without_memory(tensor):
                part.zero_()
            else:
                targets.append(part)
                sources.append(_as_real(tensor))
        copy_each(targets, sources)
        return vector

    def add(self, tensors: Sequence[Tensor | None], vector: Tensor) -> None:
        """Add such tensors to `vector`."""
        for tensor, part in zip(tensors, self._view(vector), strict=True):
            if tensor is not None and not is_zero_without_memory(tensor):
                part += _as_real(tensor)

    def read(self) -> Tensor:
        with torch.no_grad():
            return self.gather(self._variables.tensors, self.allocate())

    def write(self, vector: Tensor) -> None:
        with torch.inference_mode() if self._is_inference else torch.no_grad():
            copy_each(list(map(_as_real, self._variables.tensors)), self._view(vector))
        torch.clear_autocast_cache()  # It holds copies of the old values.

    def holds(self, vector: Tensor) -> bool:
        """Tell whether the parameters are as `write` would leave them."""
        pairs = zip(map(_as_real, self._variables.tensors), self._view(vector), strict=True)
        return all(_is_equal(real, part) for real, part in pairs)

    def _view(self, vector: Tensor) -> list[Tensor]:
        """View a vector in the shapes of the parameters."""
        if (key := id(vector)) not in self._views:
            # The views are of an alias, so that they do not keep the vector alive and go when it goes.
            parts, views = vector.detach().split_with_sizes(self.widths, 1), self._views
            watch = weakref.ref(vector, lambda _: views.pop(key, None))
            views[key] = watch, [part.view(shape) for part, shape in zip(parts, self._shapes, strict=True)]
        return self._views[key][1]


def _as_real(tensor: Tensor) -> Tensor:
    tensor = tensor if tensor.layout is torch.strided else tensor.to_dense()
    return torch.view_as_real(tensor.resolve_conj()) if tensor.is_complex() else tensor


def _is_equal(parameter: Tensor, part: Tensor) -> bool:
    if part.dtype != parameter.dtype:
        return parameter.equal(part.to(parameter.dtype))
    if part.is_cpu and part.numel() > PIECE_ENTRIES:  # torch compares one entry at a time.
        return bool((parameter.detach().numpy() == part.numpy()).all())
    return parameter.equal(part)
