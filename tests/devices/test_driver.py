"""What the kernel asks of the driver, and what comes of the driver's errors. These need the stand-in."""

import ctypes
import gc
import subprocess
import sys
from concurrent.futures import ThreadPoolExecutor

import pytest
import torch

from benchmarks.devices import upload
from tests.common import assert_near
from tests.devices.assembler import assemble, find_ptxas
from tests.devices.driver import forget_kernels, standing_in
from tests.devices.simulator import MEMORY, TRAITS, counting
from tests.devices.test_kernel import by_formula, draw, project
from torchtr.compiler.device import driver as calls
from torchtr.compiler.device import executable, layout

pytestmark = pytest.mark.filterwarnings("error:device_kernel")


@pytest.fixture
def driver(accelerator):
    with standing_in() as standing:
        yield standing


@pytest.fixture
def first_use(driver, monkeypatch):
    """The driver, with no kernel loaded. The code is written only once for all these tests."""
    for name in ("ThreadCode", "link"):
        write = getattr(executable, name)
        monkeypatch.setattr(
            executable, name, lambda *given, name=name, write=write: remember(name, write, given)
        )
    forget_kernels()
    yield driver
    forget_kernels()


WRITTEN = {}


def remember(name, write, given):
    return WRITTEN.get(name) or WRITTEN.setdefault(name, write(*given))


def assert_fallback(accelerator, reason):
    with pytest.warns(UserWarning, match=reason):
        result = project(points := draw(300, accelerator))
    assert result.plan.place.name == "cpu" and reason in result.plan.place.reason
    assert_near(result.x, by_formula(points), 1e-5)


@pytest.mark.parametrize("door", ["solve", "optimize"])
def test_a_batch_takes_one_launch_of_ours_and_few_of_torchs(driver, door):
    solve = getattr(upload("arm", 3000), door)
    solve(device_kernel=True)
    driver.reset()
    with counting() as counts:
        solve(device_kernel=True)
    assert driver.launches == [3008] and not driver.calls["cuModuleLoadDataEx"]
    assert counts.launches.total() <= 300 and counts.syncs.total() <= 30


@pytest.mark.skipif(find_ptxas() is None, reason="ptxas is not installed")
@pytest.mark.parametrize("architecture", ["sm_80", "sm_90"])
def test_ptxas_takes_it(accelerator, architecture, tmp_path):
    forget_kernels()
    with standing_in(writes_ptx=True) as driver:
        project(draw(300, accelerator))
    (path := tmp_path / "kernel.ptx").write_text(driver.latest)
    assert assemble(path, architecture, "-O1").stack <= 16 * 1024


def test_each_process_writes_the_same_code(accelerator):
    """Only then does the driver find the assembled kernel in its cache."""
    script = """
import hashlib, sys, torch
from benchmarks.devices import upload, standing_in
from torchtr.compiler.device import executable

def note(module, *_):
    sys.exit(print(hashlib.sha256(module.encode()).hexdigest()))

executable.load_kernel = note
upload("arm", int(sys.argv[1])).solve(max_iter=int(sys.argv[2]), qp="native")
with standing_in():
    upload("arm", int(sys.argv[1])).solve(device_kernel=True)
"""
    runs = ("300", "0"), ("900", "50")  # The second has recorded rare branches on the host.
    first, second = (subprocess.check_output([sys.executable, "-c", script, *run]) for run in runs)
    assert first == second and len(first) > 64


def test_a_batch_that_does_not_fit_goes_in_parts(accelerator, driver, monkeypatch):
    whole = project(points := draw(1000, accelerator))
    driver.reset()
    gc.collect()
    monkeypatch.setattr(TRAITS, "memory", MEMORY.used + 2**23)
    assert project(points).x.equal(whole.x) and len(driver.launches) > 3


def test_slow_threads_are_interrupted_and_go_on_in_the_next_launch(accelerator, driver):
    whole = project(points := draw(300, accelerator))
    driver.reset()
    driver.tick = 200_000_000
    assert project(points).x.equal(whole.x) and len(driver.launches) > 2


def test_max_time_is_given_to_the_threads(accelerator, driver):
    project(points := draw(300, accelerator), max_time=60)
    allowed, driver.tick = [], 10**9
    driver.after_launch = lambda given: allowed.append(
        ctypes.c_int64.from_address(given + 8 * layout.NANOSECONDS_ALLOWED).value
    )
    project(points, max_time=0.45)
    assert len(allowed) > 1 and max(allowed) < 0.45e9


def test_another_thread_launches_and_is_left_without_a_context(accelerator, driver):
    def solve():
        return project(draw(300, accelerator)).plan.place.name, driver.context

    with ThreadPoolExecutor(1) as pool:
        assert pool.submit(solve).result() == ("sim", None)


@pytest.mark.parametrize(
    "function, code, reason",
    [
        ("cuModuleLoadDataEx", 218, "CUDA_ERROR_INVALID_PTX ptxas fatal: an example"),
        ("cuModuleGetFunction", 500, "CUDA_ERROR_NOT_FOUND"),
        ("cuLaunchKernel", 701, "CUDA_ERROR_LAUNCH_OUT_OF_RESOURCES"),
        ("cuLaunchKernel", 12345, "cuLaunchKernel gave 12345"),
    ],
)
def test_an_error_of_the_driver_leaves_the_batch_to_the_cpu(accelerator, first_use, function, code, reason):
    first_use.faults[function] = code
    assert_fallback(accelerator, reason)
    assert_fallback(accelerator, reason)
    assert first_use.calls[function] == 1 and first_use.context is None


def test_a_lack_of_memory_is_not_held_against_the_kernel(accelerator, first_use):
    first_use.faults["cuModuleLoadDataEx"] = 2
    assert_fallback(accelerator, "CUDA_ERROR_OUT_OF_MEMORY")
    first_use.reset()
    assert project(draw(300, accelerator)).plan.place.name == "sim"


def test_a_kernel_whose_answers_differ_is_not_used(accelerator, first_use):
    def spoil(given):  # as a device would that computed 0.01% too much
        read = ctypes.c_int64.from_address
        end = read(given + 8 * layout.CALL_COUNTS).value
        numbers = torch.frombuffer((ctypes.c_char * (end - given)).from_address(given), dtype=torch.float64)
        numbers[numbers.abs() > 1e-100] *= 1.0001

    first_use.after_launch = spoil
    assert_fallback(accelerator, "only 0% of the kernel's answers")
    assert first_use.launches == [32]


def test_a_kernel_that_is_interrupted_in_its_trial_passes_it(accelerator, first_use):
    first_use.tick = 10**9
    assert project(draw(300, accelerator)).plan.place.name == "sim"


def test_a_module_is_unloaded_with_its_kernel(accelerator, first_use):
    project(draw(300, accelerator))
    gc.collect()
    first_use.reset()
    forget_kernels()
    gc.collect()
    assert first_use.calls["cuModuleUnload"] == 1


def test_a_machine_without_the_library_says_so(accelerator, monkeypatch):
    def fail():
        raise OSError("no such file")

    monkeypatch.setattr(calls, "DEVICE_KIND", "sim")
    monkeypatch.setattr(calls, "_load_library", fail)
    assert "library does not load (no such file)" in project(draw(5, accelerator)).plan.place.reason
