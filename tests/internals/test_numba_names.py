"""Each private name of numba that we use. A failure here means that numba has removed or changed it."""

import ctypes

import numba
import numpy as np
import pytest
from numba.core.caching import FunctionCache
from numba.core.codegen import JITCodeLibrary

from torchtr.batch.memory import point
from torchtr.internals import numba_names as names


@pytest.mark.parametrize(
    ("kind", "name"),
    [
        (FunctionCache, "_index_key"),
        (FunctionCache, "load_overload"),
        (FunctionCache, "save_overload"),
        (JITCodeLibrary, "_optimize_final_module"),
        (JITCodeLibrary, "_finalize_final_module"),
        (JITCodeLibrary, "_get_module_for_linking"),
    ],
)
def test_a_method_that_we_override_or_call_exists(kind, name):
    assert callable(getattr(kind, name))


def test_nrt_forbids_allocation():
    assert numba.njit(lambda: np.ones(2))().sum() == 2
    with pytest.raises(Exception, match="NRT"):
        numba.njit(**names.NO_REFERENCE_COUNTS)(lambda: np.ones(2))()


def test_a_kernel_with_an_inner_function_is_announced_once_and_callable_from_c():
    triple, announcements = names.compile_inner({})(lambda value: 3 * value), []

    def work(address):
        point(address, np.int64)[0] = triple(point(address, np.int64)[0])

    kernel, number = names.compile_announced(work, {}, lambda: announcements.append(None)), np.full(1, 2)
    ctypes.CFUNCTYPE(None, ctypes.c_int64)(names.find_entry(kernel))(number.ctypes.data)
    kernel(number.ctypes.data)
    assert number[0] == 18 and len(announcements) == 1


def add_one(value):
    return value + 1


def test_the_dispatcher_reads_the_cache_that_we_attach(tmp_path, monkeypatch):
    monkeypatch.setattr(numba.config, "CACHE_DIR", str(tmp_path))
    hits = []
    for sources in ("first", "first", "second"):
        names.attach_cache(compiled := numba.njit(add_one), add_one, sources)
        assert compiled(1) == 2
        hits.append(sum(compiled.stats.cache_hits.values()))
    assert hits == [0, 1, 0]
