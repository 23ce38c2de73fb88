"""Turns the forms in which people hold limits into tensors."""

import reprlib
from typing import Any

import numpy as np
import torch
from torch import Tensor


def is_pandas(item: Any) -> bool:
    return type(item).__module__.partition(".")[0] == "pandas" or hasattr(item, "iloc")


def to_limits(given: Any, absent: float, name: str, device: torch.device) -> Tensor:
    """Give a float64 tensor, with `absent` in the place of None. pandas stores None as a missing value."""
    try:
        if is_pandas(given):
            given = np.where(np.asarray(given.isna()), absent, given.to_numpy(dtype=object))
        if isinstance(given, np.ndarray):
            # A copy, since torch takes no array that is read-only or reversed.
            given = given.tolist() if given.dtype == object else given.copy()
        return torch.as_tensor(_fill(given, absent), dtype=torch.float64, device=device)
    except (TypeError, ValueError, RuntimeError):
        raise TypeError(
            f"{name} must be a number, a tensor, an array or a list of numbers and None, "
            f"but got {reprlib.repr(given)}"
        ) from None


def _fill(given: Any, absent: float) -> Any:
    if isinstance(given, list | tuple):
        return [_fill(entry, absent) for entry in given]
    return absent if given is None else given
