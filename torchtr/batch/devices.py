"""What a device offers: its memory, its precision and its random numbers."""

import os
from typing import Any

import torch
from torch import Tensor

UNKNOWN_MEMORY = 2**36


def measure_memory(device: torch.device) -> int:
    """The bytes that can still be had on a device. The host, or a device that does not tell, has the RAM."""
    module = _find_module(device)
    if not hasattr(module, "mem_get_info"):
        has_size = hasattr(os, "sysconf")
        return os.sysconf("SC_PHYS_PAGES") * os.sysconf("SC_PAGE_SIZE") if has_size else UNKNOWN_MEMORY
    # The driver counts as taken what torch's allocator only keeps for later.
    has_cache = hasattr(module, "memory_reserved") and hasattr(module, "memory_allocated")
    cached = module.memory_reserved(device) - module.memory_allocated(device) if has_cache else 0
    return int(module.mem_get_info(device)[0] + cached)


def has_double(device: torch.device) -> bool:
    """A device may refuse float64 with either kind of error, so the message decides."""
    try:
        torch.ones(1, dtype=torch.float64, device=device)
    except (TypeError, RuntimeError) as error:
        if any(name in str(error).lower() for name in ("float64", "fp64", "double")):
            return False
        raise
    return True


def read_generator(device: torch.device) -> list[Tensor]:
    """The state of the device's own default generator, if it has one."""
    module = _find_module(device)
    return [module.get_rng_state(device)] if hasattr(module, "get_rng_state") else []


def write_generator(device: torch.device, states: list[Tensor]) -> None:
    for state in states:
        _find_module(device).set_rng_state(state, device)


def _find_module(device: torch.device) -> Any:
    return None if device.type == "cpu" else getattr(torch, device.type, None)
