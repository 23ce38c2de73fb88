"""numba's private names, each behind a function for its job. Importing this imports numba."""

import glob
import hashlib
from collections.abc import Callable
from contextlib import suppress
from pathlib import Path
from typing import Any

import numba
from numba import types
from numba.core.caching import FunctionCache, IndexDataCacheFile
from numba.core.codegen import JITCodeLibrary
from numba.core.compiler import Compiler

NO_REFERENCE_COUNTS = {"_nrt": False}  # a flag for code that never allocates


def compile_announced(
    function: Callable[..., Any], flags: dict[str, Any], announce: Callable[[], None]
) -> Any:
    """Compile a function on first use, and call `announce` if it is not found in the cache."""

    class Announcing(Compiler):
        def __init__(self, *arguments: Any) -> None:
            announce()
            super().__init__(*arguments)

    return numba.njit(pipeline_class=Announcing, **flags)(function)


def compile_inner(flags: dict[str, Any]) -> Callable[[Callable[..., Any]], Callable[..., Any]]:
    """Make the decorator for a function that only kernels call."""
    return numba.njit(no_cpython_wrapper=True, no_cfunc_wrapper=True, pipeline_class=_InnerCompiler, **flags)


def attach_cache(compiled: Any, function: Callable[..., Any], sources: str) -> None:
    """Keep the code of `compiled` on disk beside `function`, for as long as the digest `sources` holds."""
    with suppress(RuntimeError, OSError):  # No folder for the cache can be written: compile in each process.
        compiled._cache = _Cache(function, sources)


def find_entry(kernel: Any) -> int:
    """Find the address at which a kernel of one integer can be called as a C function."""
    kernel.compile((types.int64,))
    return int(types.CompileResultWAP(kernel.overloads[kernel.signatures[0]]).address)


def write_unoptimised(function: Any) -> tuple[str, str]:
    """Give the symbol and the module of a kernel's inner function, before they are fitted to the host."""
    function.compile(signature := (types.CPointer(types.int64), *[types.int64] * 3))
    compiled = function.overloads[signature]
    return compiled.fndesc.mangled_name, str(compiled.library._get_module_for_linking())


class _InnerCompiler(Compiler):
    def __init__(self, typing: Any, target: Any, _: Any, *rest: Any) -> None:
        library = _InnerLibrary(target.codegen(), "inner")
        library.enable_object_caching()
        super().__init__(typing, target, library, *rest)


class _InnerLibrary(JITCodeLibrary):
    """Leaves the optimisation of a function, and the emission of its code, to the kernel that calls it.

    numba would do both once for the function and again for each caller above it, half as long again in all.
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
    """Watches all of a kernel's sources, and survives damage. numba's own watches one file, and raises.

    Each processor and signature has files of its own, so machines that share them never undo each other.
    """

    def __init__(self, function: Callable[..., None], sources: str) -> None:
        super().__init__(function)
        self._sources = sources

    def _index_key(self, signature: Any, codegen: Any) -> Any:
        return *super()._index_key(signature, codegen), self._sources

    def _open_files(self, signature: Any, codegen: Any) -> str:
        """Turn to the files of this processor and signature, and give the start of their names."""
        target = repr(([str(kind) for kind in signature], codegen.magic_tuple()))
        name = f"{self._impl.filename_base}.{hashlib.sha256(target.encode()).hexdigest()[:16]}"
        # The sources are in the key, so their times of change, which differ between machines, do not count.
        self._cache_file = IndexDataCacheFile(self._cache_path, name, None)
        return name

    def load_overload(self, signature: Any, context: Any) -> Any:
        name = self._open_files(signature, context.codegen())
        with suppress(Exception):  # Unpickling a cut file can raise nearly anything.
            if (found := super().load_overload(signature, context)) is not None:
                return found
        # What is there is damaged or out of date. numba writes the index first, so no old code may stay.
        with suppress(OSError):
            for path in sorted(Path(self._cache_path).glob(f"{glob.escape(name)}*.nb[ci]")):
                path.unlink(missing_ok=True)
        return None

    def save_overload(self, signature: Any, data: Any) -> None:
        with suppress(Exception):  # The disk may be full, or the damaged index read-only.
            self._open_files(signature, data.codegen)
            super().save_overload(signature, data)
