"""Enters a solve, and leaves torch as the user had it, wherever an interrupt may fall."""

import contextvars
import os
import threading
from collections.abc import Callable, Sequence
from contextlib import suppress
from functools import cache, partial
from traceback import walk_tb
from typing import Any, TypeVar

import torch

from ..batch.clock import DEADLINE
from ..batch.limits import is_out_of_memory, measure_host_room
from ..batch.threads import may_have_lost_threads
from ..internals.torch_names import (
    identify_checkpoint,
    is_dynamo_loaded,
    is_in_checkpoint,
    pop_saving_hooks,
    push_saving_hooks,
)
from ..internals.torch_state import EAGER_STANCE, FULL_PRECISION, KEPT_FLAGS, MODES, Setting, Switch

Returned = TypeVar("Returned")
_MANAGING = ("__enter__", "__exit__")
DEPTH = contextvars.ContextVar("DEPTH", default=0)  # of solves, since a user's function may hold one


def run_with_autograd(solve: Callable[[], Returned], is_exact: bool = True) -> Returned:
    """Call `solve` as eager code in which autograd works, and in full precision if it `is_exact`."""
    run = partial(run_beside_threads, partial(_leave_checkpoints, partial(_enter, solve)))
    if is_exact or may_have_lost_threads():
        run = partial(_ARITHMETIC.hold, run)
    # A compiled backward pass can neither run twice nor be differentiated.
    return _make_eager_entry()(run) if is_dynamo_loaded() else run()


def run_beside_threads(solve: Callable[[], Returned]) -> Returned:
    """Call `solve`, and leave torch's flags of dispatch modes as they were.

    A mode sets them back to what it has found. Modes that overlap in two threads would so leave them on for
    good, and `torch.compile` may then skip every function in silence.
    """
    return _FLAGS.hold(solve) if threading.active_count() > 1 else solve()


def is_plain_eager() -> bool:
    """Tell whether work that needs no autograd can do without `run_with_autograd`."""
    is_special = torch.compiler.is_compiling() or torch.is_inference_mode_enabled()
    return not (is_special or may_have_lost_threads() or is_in_checkpoint())


@cache
def _make_eager_entry() -> Callable[[Callable[[], Returned]], Returned]:
    return torch.compiler.disable(lambda run: _STANCE.hold(run))


def run_then(action: Callable[[], Returned], finish: Callable[[], Any]) -> Returned:
    """Call `action` and then `finish`, however that ends, and with torch's modes as they were.

    Ctrl-C can fall inside any `__enter__`, `__exit__` or `finally`. So `finish` must bear being called twice.
    """
    modes = [mode.find() for mode in MODES]
    try:
        returned = action()
        finish()
    except BaseException as error:
        is_broken = _release_managers(error)
        for mode, value in zip(MODES, modes, strict=True):
            mode.restore(value)
        finish()
        if isinstance(error, RuntimeError) and isinstance(error.__context__, KeyboardInterrupt) and is_broken:
            raise error.__context__ from None  # A manager has only failed to undo what it had not done.
        raise
    return returned


def _release_managers(error: BaseException | None) -> bool:
    """Let go of the context managers that were interrupted, and tell whether there were any.

    They would otherwise exit when the traceback dies, and change the modes again.
    """
    frames = []
    while error is not None:
        frames += [frame for frame, _ in walk_tb(error.__traceback__) if frame.f_code.co_name in _MANAGING]
        error = error.__context__
    for frame in frames:
        manager: Any = frame.f_locals.get("self")
        with suppress(Exception):
            if hasattr(manager, "gen"):  # as from `contextmanager`
                manager.gen.close()
            elif isinstance(manager, torch.inference_mode):
                vars(manager).clear()
    return bool(frames)


def _leave_checkpoints(solve: Callable[[], Returned]) -> Returned:
    """Solve outside the user's checkpoints, each of which would begin again at our own backward passes."""
    if not is_in_checkpoint():
        return solve()
    hooks = identify_checkpoint()

    def begin() -> Returned:
        pop_saving_hooks()
        return _leave_checkpoints(solve)

    return run_then(begin, lambda: None if identify_checkpoint() == hooks else push_saving_hooks(hooks))


def _enter(solve: Callable[[], Returned]) -> Returned:
    depth, deadline = DEPTH.get(), DEADLINE.get()

    def begin() -> Returned:
        DEPTH.set(depth + 1)
        DEADLINE.set(None)  # An outer solve's does not count here.
        if not torch.is_inference_mode_enabled():
            return solve()
        with torch.inference_mode(False), torch.no_grad():
            return solve()

    try:
        return run_then(begin, lambda: (DEPTH.set(depth), DEADLINE.set(deadline)))
    except Exception as error:
        _name_lack_of_memory(error)
        raise


def _name_lack_of_memory(error: Exception) -> None:
    """Raise a lack of memory on the host by its name, as torch does for a device."""
    if is_out_of_memory(error) and not isinstance(error, torch.OutOfMemoryError):
        advice = f"{measure_host_room()}; solve a batch in parts, use hessian='lbfgs', or merge rows"
        kind = MemoryError if isinstance(error, MemoryError) else torch.OutOfMemoryError
        raise kind(f"the solve ran out of memory, and {advice}") from error


class _Switches:
    """Settings of the whole process, which solves in several threads share. The last one sets them back."""

    def __init__(self, switches: Sequence[Switch]) -> None:
        self._switches, self._lock, self._saved = switches, threading.RLock(), list[Any]()
        self._holders: dict[object, int] = {}  # each with its thread
        if hasattr(os, "register_at_fork"):
            os.register_at_fork(after_in_child=self._forget_other_threads)

    def hold(self, action: Callable[[], Returned]) -> Returned:
        holder = object()

        def begin() -> Returned:
            with self._lock:
                if is_first := not self._holders:
                    self._saved = [setting.find() for setting, _ in self._switches]
                self._holders[holder] = threading.get_ident()
                for setting, choose in self._switches if is_first else ():
                    if (value := setting.find()) is not None and (needed := choose(value)) != value:
                        setting.restore(needed)
            return action()

        return run_then(begin, lambda: self._release(holder))

    def _release(self, holder: object) -> None:
        with self._lock:
            if list(self._holders) == [holder]:
                for (setting, _), value in zip(self._switches, self._saved, strict=True):
                    setting.restore(value)
            self._holders.pop(holder, None)

    def _forget_other_threads(self) -> None:
        self._lock = threading.RLock()
        for holder, thread in list(self._holders.items()):
            if thread != threading.get_ident():
                self._release(holder)


_THREADS = Switch(
    Setting(lambda: torch.get_num_threads() if may_have_lost_threads() else None, torch.set_num_threads),
    lambda _: 1,
)
# TF32 keeps ten bits, too few for the tolerances and for the tests of one derivative against another.
_ARITHMETIC, _STANCE = _Switches([*FULL_PRECISION, _THREADS]), _Switches(EAGER_STANCE)
_FLAGS = _Switches(KEPT_FLAGS)
