"""Compiles a kernel with numba, once for a machine."""

from collections.abc import Callable
from typing import Any

import numba


def compile_cached(function: Callable[..., None], flags: dict[str, Any]) -> Callable[..., None]:
    try:
        return numba.njit(cache=True, no_cfunc_wrapper=True, **flags)(function)
    except RuntimeError:  # No folder for the cache can be written: compile in each process.
        return numba.njit(**flags)(function)
