"""Compiles a kernel with numba, once for a machine, and never lets its cache get in the way."""

import hashlib
import inspect
from collections.abc import Callable, Sequence
from contextlib import suppress
from pathlib import Path
from types import ModuleType
from typing import Any

import numba
from numba.core.caching import FunctionCache


def compile_cached(function: Callable[..., None], flags: dict[str, Any], modules: Sequence[ModuleType] = ()) -> Callable[..., None]:
    """A kernel may import from the modules in its own folder, and from these other `modules`."""
    kernel = numba.njit(no_cfunc_wrapper=True, **flags)(function)
    with suppress(RuntimeError, OSError):  # No folder for the cache can be written: compile in each process.
        kernel._cache = _Cache(function, modules)
    return kernel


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
