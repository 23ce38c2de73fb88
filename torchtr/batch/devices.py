"""What a device offers, in memory, precision and random numbers, and the way to and from it."""

from typing import Any

import torch
from torch import Tensor

from . import Batched, list_tensors, replace_tensors
from .limits import Room, measure_host_room

HOST = torch.device("cpu")


def measure_memory(device: torch.device) -> Room:
    """Measure the bytes that can still be had on a device. One that does not tell has the host's."""
    module = _find_module(device)
    if not hasattr(module, "mem_get_info"):
        return measure_host_room()
    # The driver counts as taken what torch's allocator only keeps for later.
    has_cache = hasattr(module, "memory_reserved") and hasattr(module, "memory_allocated")
    cached = module.memory_reserved(device) - module.memory_allocated(device) if has_cache else 0
    return Room(int(module.mem_get_info(device)[0] + cached), "the device's free memory")


def has_double(device: torch.device) -> bool:
    """Tell whether a device has float64. It may refuse with either kind of error, so the message decides."""
    try:
        torch.ones(1, dtype=torch.float64, device=device)
    except (TypeError, RuntimeError) as error:
        if any(name in str(error).lower() for name in ("float64", "fp64", "double")):
            return False
        raise
    return True


def read_generator(device: torch.device) -> list[Tensor]:
    """Read the state of the device's own default generator, if it has one."""
    module = _find_module(device)
    return [module.get_rng_state(device)] if hasattr(module, "get_rng_state") else []


def write_generator(device: torch.device, states: list[Tensor]) -> None:
    for state in states:
        _find_module(device).set_rng_state(state, device)


def _find_module(device: torch.device) -> Any:
    return None if device.type == "cpu" else getattr(torch, device.type, None)


def move(record: Batched, device: torch.device) -> Batched:
    """Move a record to `device` in one copy, since a device waits at every copy.

    Its tensors hold float64, flags, or integers that float64 holds exactly.
    """
    tensors = [tensor for tensor in list_tensors(record) if tensor.device != device]
    if len(tensors) < 2:
        return replace_tensors(record, tensors, [tensors[0].to(device)]) if tensors else record
    packed = torch.cat(
        [tensor.reshape(-1) for tensor in tensors] + [tensors[0].new_empty(0, dtype=torch.float64)]
    )
    parts: tuple[Tensor, ...] = packed.to(device).split([tensor.numel() for tensor in tensors])
    moved = [part.view(tensor.shape).to(tensor.dtype) for part, tensor in zip(parts, tensors, strict=True)]
    return replace_tensors(record, tensors, moved)
