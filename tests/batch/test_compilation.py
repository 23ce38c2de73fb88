"""A kernel's cache through upgrades and accidents, each in a new process."""

import os
import subprocess
import sys

import pytest

from torchtr.batch.compilation import compile_kernel
from torchtr.batch.threads import run_in_threads
from torchtr.batch.waiting import explain_waits

KERNEL = """
import numpy as np
from torchtr.batch.compilation import compile_kernel
from torchtr.batch.memory import point
from torchtr.batch.threads import run_in_threads
from constants import FACTOR

def fill(given, room, start, stop):
    point(given[0], np.int64)[start] = FACTOR

kernel, numbers = compile_kernel(fill, {}), np.zeros(2, np.int64)
run_in_threads(kernel, [numbers.ctypes.data], 2, 2)
print(numbers[0], sum(kernel.stats.cache_hits.values()))
"""


@pytest.fixture
def run(tmp_path):
    (tmp_path / "kernel.py").write_text(KERNEL)
    (tmp_path / "constants.py").write_text("FACTOR = 2")

    def value_and_hits(**variables):
        environment = {key: value for key, value in os.environ.items() if key != "NUMBA_CACHE_DIR"}
        command = [sys.executable, "-B", "-c", "import kernel"]
        said = subprocess.check_output(command, cwd=tmp_path, env=environment | variables, text=True)
        return tuple(map(int, said.split()))

    return value_and_hits


def test_a_changed_constant_and_damaged_files(run, tmp_path):
    assert run() == (2, 0)
    (tmp_path / "constants.py").write_text("FACTOR = 3")
    assert run() == (3, 0)
    for suffix, kept in (("nbi", 0), ("nbc", 100)):
        [file] = tmp_path.glob(f"__pycache__/*.{suffix}")
        file.write_bytes(file.read_bytes()[:kept])
        assert run() == (3, 0)
    assert run() == (3, 1)


def test_a_wait_is_explained_only_if_there_is_one_and_progress_is_wanted(capsys):
    for wanted in (False, True):
        # Code with no file has no cache.
        kernels = [compile_kernel(eval("lambda given, room, start, stop: None"), {}) for _ in range(2)]
        with explain_waits(wanted):
            for kernel in kernels:
                run_in_threads(kernel, [], 1, 1)
        assert capsys.readouterr().err.count("compiling") == wanted
    with explain_waits(True):
        run_in_threads(kernels[0], [], 1, 1)
    assert not capsys.readouterr().err


def test_nowhere_to_write(run, tmp_path):
    """A file in the place of each folder stops root too."""
    (blocked := tmp_path / "__pycache__").touch()
    assert run(HOME=str(blocked), XDG_CACHE_HOME=str(blocked)) == (2, 0)


def test_two_processors_share_a_cache_and_a_failed_write_leaves_no_wrong_code(tmp_path):
    code = """
import os, resource
import numpy as np
from torchtr.problem.sparsity.greedy import colour_greedily
if "FULL" in os.environ:  # The small index fits, and the code does not.
    resource.setrlimit(resource.RLIMIT_FSIZE, (8000, 8000))
colour_greedily(*(np.array(part, np.int64) for part in ([0, 1], [0], [0, 1], [0])))
print("loaded" if colour_greedily.stats.cache_hits else "compiled")
"""
    generic, shared = {"NUMBA_CPU_NAME": "generic"}, os.environ | {"NUMBA_CACHE_DIR": str(tmp_path)}
    seen = [
        subprocess.check_output([sys.executable, "-Bc", code], env=shared | machine, text=True).strip()
        for machine in ({}, generic | {"FULL": "1"}, generic, {})
    ]
    assert seen == ["compiled", "compiled", "compiled", "loaded"]
