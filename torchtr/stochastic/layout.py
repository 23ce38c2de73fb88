"""The parameters as one vector for each member, in their own precision: float64 would double the memory."""

from collections.abc import Sequence

import torch
from torch import Tensor

from ..internals.torch_names import is_zero_without_memory
from ..problem.variables import Variables


class Layout:
    def __init__(self, variables: Variables) -> None:
        self._variables, self.widths = variables, variables.widths
        self.dtype = variables.real_dtype
        self.sizes = torch.tensor(self.widths, dtype=self.dtype, device=variables.device).clamp_min(1)

    def allocate(self, *middle: int) -> Tensor:
        """Allocate (members, *middle, n), not yet filled."""
        return self.sizes.new_empty(self._variables.size, *middle, self._variables.count)

    def split(self, vector: Tensor) -> Sequence[Tensor]:
        """Give a view for each parameter."""
        return vector.split_with_sizes(self.widths, -1)

    def norms(self, vector: Tensor) -> Tensor:
        """Measure the root mean square of each parameter's part, as (members, parameters)."""
        return torch.stack([torch.linalg.vector_norm(part, dim=1) for part in self.split(vector)], 1) / (
            self.sizes.sqrt()
        )

    def pool(self, norms: Tensor) -> Tensor:
        """Measure the root mean square of the whole vector from its `norms`, as (members, 1)."""
        return (norms.square() @ self.sizes / self._variables.count).sqrt().unsqueeze(1)

    def gather(self, tensors: Sequence[Tensor | None], vector: Tensor) -> Tensor:
        """Fill `vector` from tensors that are laid out like the parameters. None stands for zeros."""
        for tensor, part in zip(tensors, self.split(vector), strict=True):
            if tensor is None or is_zero_without_memory(tensor):
                part.zero_()
            else:
                part.copy_(_as_real(tensor.to_dense()).reshape(part.shape))
        return vector

    def add(self, tensors: Sequence[Tensor | None], vector: Tensor) -> None:
        """Add such tensors to `vector`."""
        for tensor, part in zip(tensors, self.split(vector), strict=True):
            if tensor is not None and not is_zero_without_memory(tensor):
                part += _as_real(tensor.to_dense()).reshape(part.shape)

    def read(self) -> Tensor:
        return self.gather(self._variables.tensors, self.allocate())

    def write(self, vector: Tensor) -> None:
        for tensor, part in zip(self._variables.tensors, self.split(vector), strict=True):
            with torch.inference_mode(tensor.is_inference()):
                target = _as_real(tensor.detach())
                target.copy_(part.view(target.shape))
        torch.clear_autocast_cache()  # It holds copies of the old values.

    def holds(self, vector: Tensor) -> bool:
        """Tell whether the parameters are as `write` would leave them."""
        reals = (_as_real(tensor.detach()) for tensor in self._variables.tensors)
        pairs = zip(reals, self.split(vector), strict=True)
        return all(torch.equal(real, part.view(real.shape).to(real.dtype)) for real, part in pairs)


def _as_real(tensor: Tensor) -> Tensor:
    return torch.view_as_real(tensor.resolve_conj()) if tensor.is_complex() else tensor


def inner(left: Tensor, right: Tensor) -> Tensor:
    """Give each member's inner product, without a temporary of the vectors' size."""
    if len(left) == 1:
        return torch.dot(left[0], right[0]).unsqueeze(0)
    return torch.einsum("bn,bn->b", left, right)
