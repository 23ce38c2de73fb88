"""Compiles a kernel with numba, once for a machine, and never lets its cache get in the way."""

import hashlib
import inspect
import sys
from collections.abc import Callable, Sequence
from contextlib import suppress
from pathlib import Path
from types import ModuleType
from typing import Any

import numba
import numpy as np
from numba.core.caching import FunctionCache
from numba.core.codegen import JITCodeLibrary
from numba.core.compiler import Compiler

from . import memory, threads
from .memory import advance, fetch_and_add, point
from .waiting import announce_compilation


def compile_kernel(
    function: Callable[..., None], flags: dict[str, Any], modules: Sequence[ModuleType] = ()
) -> Any:
    """What `run_in_threads` takes, from `function(given, room, start, stop)` for one slice of the members.

    `given` points to integers, and `room` is an address. The function cannot raise. It may import from the
    modules in its own folder, and from these other `modules`.
    """
    work = compile_inner(flags)(function)

    def draw_slices(address: int) -> None:
        task = point(address, np.int64)
        room = task[threads.ROOM] + task[threads.ROOM_BYTES] * fetch_and_add(
            advance(task, threads.NEXT_THREAD), 1
        )
        while True:
            start = fetch_and_add(advance(task, threads.NEXT_MEMBER), task[threads.STRIDE])
            if start >= task[threads.SIZE]:
                break
            work(
                advance(task, threads.GIVEN),
                room,
                start,
                min(start + task[threads.STRIDE], task[threads.SIZE]),
            )

    draw_slices.__qualname__ = f"{function.__module__}.{function.__name__}"  # Its symbol must be its own.
    kernel = numba.njit(pipeline_class=_KernelCompiler, **flags)(draw_slices)
    with suppress(RuntimeError, OSError):  # No folder for the cache can be written: compile in each process.
        kernel._cache = _Cache(function, [*modules, memory, threads, sys.modules[__name__]])
    return kernel


def compile_function(function: Callable[..., Any]) -> Any:
    """For a loop over NumPy arrays that Python calls."""
    compiled = numba.njit(function)
    with suppress(RuntimeError, OSError):
        compiled._cache = _Cache(function, [])
    return compiled


def compile_inner(flags: dict[str, Any]) -> Callable[[Callable[..., Any]], Callable[..., Any]]:
    """For a function that only kernels call."""
    return numba.njit(no_cpython_wrapper=True, no_cfunc_wrapper=True, pipeline_class=_InnerCompiler, **flags)


class _KernelCompiler(Compiler):
    """numba makes one only when its cache has missed."""

    def __init__(self, *arguments: Any) -> None:
        announce_compilation()
        super().__init__(*arguments)


class _InnerCompiler(Compiler):
    def __init__(self, typing: Any, target: Any, _: Any, *rest: Any) -> None:
        library = _InnerLibrary(target.codegen(), "inner")
        library.enable_object_caching()
        super().__init__(typing, target, library, *rest)


class _InnerLibrary(JITCodeLibrary):
    """numba would optimise a function and emit its code once for itself, and again for each caller above it.

    This leaves both to the kernel, which takes a third off the wait of the first solve.
    """

    def _optimize_final_module(self) -> None:
        pass

    def _finalize_final_module(self) -> None:
        self._finalized = True
        self._get_module_for_linking()  # It keeps a copy.
        for function in self._final_module.functions:
            if not function.is_declaration:
                function.linkage = "available_externally"
        super()._finalize_final_module()


class _Cache(FunctionCache):
    """numba's own cache watches only the kernel's file, and raises if one of its files is damaged."""

    def __init__(self, function: Callable[..., None], modules: Sequence[ModuleType]) -> None:
        super().__init__(function)
        sources = sorted(Path(inspect.getfile(function)).parent.glob("*.py"))
        sources += [Path(inspect.getfile(module)) for module in modules]
        self._sources = hashlib.sha256(b"".join(path.read_bytes() for path in sources)).hexdigest()

    def _index_key(self, signature: Any, codegen: Any) -> Any:
        return *super()._index_key(signature, codegen), self._sources

    def load_overload(self, signature: Any, context: Any) -> Any:
        with suppress(Exception):  # Unpickling a cut file can raise nearly anything.
            if (found := super().load_overload(signature, context)) is not None:
                return found
        # What is there is damaged or out of date, and would otherwise pile up.
        with suppress(OSError):
            self.flush()
        return None

    def save_overload(self, signature: Any, data: Any) -> None:
        with suppress(Exception):  # The disk may be full, or the damaged index read-only.
            super().save_overload(signature, data)
