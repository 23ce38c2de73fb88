"""Compiles a kernel with numba, once for a machine, and never lets its cache get in the way."""

import hashlib
import inspect
import sys
from collections.abc import Callable, Sequence
from pathlib import Path
from types import ModuleType
from typing import Any

import numba
import numpy as np

from ..internals import numba_names
from ..internals.numba_names import attach_cache, compile_announced, compile_inner
from . import memory, threads
from .memory import advance, fetch_and_add, point
from .waiting import announce_compilation


def compile_kernel(
    function: Callable[..., None], flags: dict[str, Any], modules: Sequence[ModuleType] = ()
) -> Any:
    """Compile `function(given, room, start, stop)`, which takes a slice of members, for `run_in_threads`.

    `given` points to integers, and `room` is an address. The function cannot raise. It may import from the
    modules in its own folder, and from these other `modules`.
    """
    work = compile_inner(flags)(function)

    def draw_slices(address: int) -> None:
        task = point(address, np.int64)
        room, size, stride = task[threads.ROOM], task[threads.SIZE], task[threads.STRIDE]
        is_shared = stride < size  # The counters are slow beside a small QP, and one slice needs none.
        if is_shared:
            room += task[threads.ROOM_BYTES] * fetch_and_add(advance(task, threads.NEXT_THREAD), 1)
        while True:
            start = fetch_and_add(advance(task, threads.NEXT_MEMBER), stride) if is_shared else 0
            if start < size:
                work(advance(task, threads.GIVEN), room, start, min(start + stride, size))
            if start + stride >= size:
                break

    draw_slices.__qualname__ = f"{function.__module__}.{function.__name__}"  # Its symbol must be its own.
    kernel = compile_announced(draw_slices, flags, announce_compilation)
    kernel.for_a_slice = work  # A device's thread calls this for its one member.
    shared = [memory, threads, numba_names, sys.modules[__name__]]
    attach_cache(kernel, function, _digest_sources(function, [*modules, *shared]))
    return kernel


def compile_function(function: Callable[..., Any], modules: Sequence[ModuleType] = ()) -> Any:
    """Compile a function that Python calls. It may import from its own folder, and from these `modules`."""
    compiled = numba.njit(function)
    attach_cache(compiled, function, _digest_sources(function, modules))
    return compiled


def _digest_sources(function: Callable[..., Any], modules: Sequence[ModuleType]) -> str:
    sources = sorted(Path(inspect.getfile(function)).parent.glob("*.py"))
    sources += [Path(inspect.getfile(module)) for module in modules]
    return hashlib.sha256(b"".join(path.read_bytes() for path in sources)).hexdigest()
