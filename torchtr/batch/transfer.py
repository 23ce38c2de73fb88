"""Moves records between a device and the host, each in one copy, since the device waits at every copy."""

import torch
from torch import Tensor

from . import Batched, list_tensors, replace_tensors

HOST = torch.device("cpu")


def move(record: Batched, device: torch.device) -> Batched:
    """The record on `device`. Its tensors hold float64, flags, or integers that float64 holds exactly."""
    tensors = [tensor for tensor in list_tensors(record) if tensor.device != device]
    if len(tensors) < 2:
        return replace_tensors(record, tensors, [tensors[0].to(device)]) if tensors else record
    packed = torch.cat(
        [tensor.reshape(-1) for tensor in tensors] + [tensors[0].new_empty(0, dtype=torch.float64)]
    )
    parts: tuple[Tensor, ...] = packed.to(device).split([tensor.numel() for tensor in tensors])
    moved = [part.view(tensor.shape).to(tensor.dtype) for part, tensor in zip(parts, tensors, strict=True)]
    return replace_tensors(record, tensors, moved)
