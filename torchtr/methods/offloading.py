"""Has a device's kernel run the program of the iteration, once it has agreed with the host."""

from __future__ import annotations

import threading
import warnings
from array import array
from collections.abc import Callable
from typing import TYPE_CHECKING, Any
from weakref import WeakKeyDictionary

import torch
from torch import Tensor

from ..algorithm.loop import Course
from ..batch import largest
from ..compiler.device.blocks import Blocks
from ..compiler.device.layout import Unavailable
from ..compiler.executable import Executable, Launch, Linked
from ..planning.planner import Planner
from ..tracing.graph import Untraceable

if TYPE_CHECKING:
    from ..compiler.device.executable import DeviceExecutable

TRIAL_MEMBERS, TRIAL_TURNS = 32, 3
# Rounding differs between the two, and takes a few members another way.
TRIAL_TOLERANCE, MIN_AGREEING_SHARE = 1e-6, 0.75
MAX_KEPT_KERNELS = 8  # for each program of the iteration
Trial = Callable[[Launch, Tensor | int], Course | None]  # advances a few members by so many iterations

# A program's blocks, and its kernel for each device and functions, or else why there is none.
_KEPT: WeakKeyDictionary[Executable, tuple[Blocks, dict[Any, DeviceExecutable | str]]] = WeakKeyDictionary()
_KEPT_LOCK = threading.Lock()


def offload(planner: Planner, launch: Launch, run_trial: Trial) -> None:
    """Send a launch to the device."""

    def run(executable: Executable, addresses: list[int], done: array[int]) -> None:
        try:
            kernel, functions = _find_kernel(executable, planner.problem.variables.device, launch, run_trial)
            kernel.run(functions, addresses, done, launch)
        except Unavailable as reason:
            planner.give_up_kernel(str(reason))
            warnings.warn(f"device_kernel=True has fallen back to the CPU, since {reason}", stacklevel=2)

    launch.offload = run


def _find_kernel(
    executable: Executable, device: torch.device, launch: Launch, run_trial: Trial
) -> tuple[DeviceExecutable, dict[str, Linked]]:
    from ..compiler.device.executable import DeviceExecutable

    with _KEPT_LOCK:
        blocks, kernels = _KEPT.get(executable) or _KEPT.setdefault(
            executable, (executable.assemble_all(), {})
        )
    try:
        functions = {name: launch.link(name) for name in blocks.functions}
    except Untraceable as reason:  # The host needs a function only if a member comes to its call.
        raise Unavailable(f"not all derivatives can be traced: {reason}") from None
    with _KEPT_LOCK:
        if (kernel := kernels.get(key := (device, *(part.function for part in functions.values())))) is None:
            try:
                kernel = DeviceExecutable(executable, blocks, functions, device)
                _compare(kernel, functions, launch, run_trial)
            except Unavailable as reason:
                if reason.may_pass:
                    raise
                kernel = str(reason)
            kernels[key] = kernel
            if len(kernels) > MAX_KEPT_KERNELS:
                del kernels[next(iter(kernels))]
    if isinstance(kernel, str):
        raise Unavailable(kernel)
    return kernel, functions


def _compare(
    kernel: DeviceExecutable,
    functions: dict[str, Linked],
    launch: Launch,
    run_trial: Trial,
) -> None:
    """Raise `Unavailable` unless the kernel takes the trial's members where the host does."""
    trial, finished = Launch(launch.link), list[int]()

    def run(_: Executable, addresses: list[int], done: array[int]) -> None:
        kernel.run(functions, addresses, done, trial)
        finished.extend(done)

    trial.offload = run
    found, share = run_trial(trial, TRIAL_TURNS), 0.0
    # A slow device may be interrupted, so the host makes as many iterations as each thread has begun.
    turns = (
        TRIAL_TURNS if found is None else (TRIAL_TURNS - found.turns + found.goes_on).clamp(1, TRIAL_TURNS)
    )
    if (expected := run_trial(Launch(launch.link), turns)) is None:
        raise Unavailable("the members of its trial need torch", may_pass=True)
    if found is not None:
        (x, _, values, _), own = expected.state.iterate, found.state.iterate
        near = TRIAL_TOLERANCE * largest(x).unsqueeze(1)
        agrees = (((own.x - x).abs() <= near) | (own.x.isnan() & x.isnan())).all(1)
        size = TRIAL_TOLERANCE * expected.state.scaling.loss.fmax(values.loss.abs())
        agrees &= ((own.values.loss - values.loss).abs() <= size) | ~values.loss.isfinite()
        agrees &= (found.state.outcome.status == expected.state.outcome.status) & (
            found.goes_on == expected.goes_on
        )
        share = float((agrees & torch.tensor(finished, dtype=torch.bool, device="cpu")).double().mean())
    if share < MIN_AGREEING_SHARE:
        raise Unavailable(f"in a trial only {share:.0%} of the kernel's answers were the CPU's")
