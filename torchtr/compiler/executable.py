"""Runs a program on a batch. It records rare branches as they are taken."""

from __future__ import annotations

import ctypes
import math
import os
from array import array
from collections.abc import Callable, Sequence
from functools import cache
from typing import Any, NamedTuple

import numpy as np
import torch

from ..batch import threads
from ..batch.clock import read_clock
from ..batch.threads import find_entry, run_in_threads
from .assembly import Assembler
from .backend import layout
from .backend.layout import CALLEE_FIELDS, CALLEES, FUNCTION_LANES, INSTRUCTION_BYTES
from .device.blocks import Blocks
from .image import Encoder, Image, narrow_to_one_lane
from .program import Kernel, Program
from .tiers import Outlook, Tiered
from .validation import InvalidProgram, open_body

# Below this many numbers computed in all, a thread costs more than it saves. A call counts as many.
NUMBERS_FOR_A_THREAD, NUMBERS_FOR_A_CALL = 20_000, 2_000
# With twice as many members in progress as there are lanes, most calls of a function fill those. Large frames
# are fewer, so that they stay in the cache.
MAX_SLOTS, MAX_FRAME_NUMBERS = 2 * FUNCTION_LANES, 2**20
# Members are drawn so many at a time, so that two threads seldom write to one cache line.
MAX_DRAWN, DRAWS_FOR_A_THREAD = 32, 16
# A launch draws no more members after the first time, so that Python can serve Ctrl-C. After the second,
# those that are still at work are interrupted.
PAUSE_SECONDS, INTERRUPTION_SECONDS = 0.1, 0.5


class Linked(NamedTuple):
    """A function with the numbers that its members share."""

    function: Function
    pool: np.ndarray


class Launch:
    """What a program that makes calls is to run with, and what those have then taken."""

    def __init__(
        self,
        link: Callable[[str], Linked],
        seconds: float = math.inf,
        to_come: int = 0,
        is_first: bool = False,
        time_left: float = math.inf,
    ) -> None:
        """Describe a launch.

        Args:
            link: Gives the function of a name.
            seconds: After so long, `is_interrupted` holds for all members.
            to_come: The members that will follow in further launches of the same solve.
            is_first: Whether it is the first launch of its solve.
            time_left: The seconds that its solve may still take, if the clock has no deadline for that.
        """
        self.link, self.deadline = link, read_clock() + seconds
        self.to_come, self.is_first, self.time_left = to_come, is_first, time_left
        # Runs members elsewhere, and sets the flags of those that it has finished. The host runs the others.
        self.offload: Callable[[Executable, list[int], array[int]], None] | None = None
        # Each is by the callee's name. Times are means over the threads.
        self.calls: dict[str, int] = {}
        self.function_seconds: dict[str, float] = {}
        self.kernel_seconds: dict[str, float] = {}


class Function(Tiered):
    """A program for a rule to call, which runs for a member in each lane."""

    def __init__(self, program: Program) -> None:
        super().__init__(program, FUNCTION_LANES)
        self._places = [self._pool.place(value).offset for value in program.shared]
        assembler, encoder = Assembler(self._pool, lanes=FUNCTION_LANES), Encoder(self.image, self._pool)
        self.results = np.array(assembler.assemble_function(program), np.int64)
        encoder.add_block(assembler)
        self.image = encoder.finish()
        self.signature = (tuple(map(len, program.parameters)), tuple(program.tables))

        self._interpreted = self.image
        self._scalar: Image | None = None

    def choose_image(self, is_alone: bool) -> Image:
        """Give the image to run. For a member that `is_alone` the interpreter takes one lane only."""
        if not is_alone or self.image is not self._interpreted:
            return self.image
        self._scalar = self._scalar or narrow_to_one_lane(self.image)
        return self._scalar

    def bind(self, shared: np.ndarray | Sequence[float]) -> Linked:
        """Give the function with these values of its shared numbers."""
        pool = self.image.pool.copy()
        pool[self._places] = shared
        return Linked(self, pool)

    def read_shared(self, pool: np.ndarray) -> np.ndarray:
        """Read the numbers that `bind` was given."""
        return pool[self._places]


class _Plan(NamedTuple):
    """What the scheduler is given for an image and its callees, apart from the members."""

    image: Image
    functions: list[tuple[Linked, Image]]
    given: list[int]  # from FIRST_FRAME on
    max_slots: int
    work: int  # the numbers that a member computes at least
    tables: list[np.ndarray]  # that `given` has addresses of


class Executable(Tiered):
    """A rule's program, whose results go into tensors of these `dtypes`."""

    def __init__(self, program: Program, dtypes: Sequence[torch.dtype]) -> None:
        super().__init__(program, layout.VECTOR_WIDTH)
        assembler, encoder = Assembler(self._pool), Encoder(self.image, self._pool)
        assembler.assemble_rule(program, dtypes)
        encoder.add_block(assembler)
        self.image, self._tensors = encoder.finish(), len(program.loads) + len(dtypes)
        self._plan: _Plan | None = None
        self.dtypes = dtypes

    def run(self, addresses: list[int], size: int, launch: Launch | None = None) -> bool:
        """Run `size` members, on tensors that must fit the program. False means that torch must do it."""
        if len(addresses) != self._tensors:
            raise ValueError(f"{self.program.name} takes {self._tensors} tensors, but got {len(addresses)}")
        done, left, is_first = array("b", bytes(size)), size, launch is not None and launch.is_first
        if launch is not None and launch.offload is not None:
            launch.offload(self, addresses, done)
            if not (left := done.count(0)):
                return True
        while True:
            # A rule that Python calls is expected to do as much again as it has done.
            outlook = (
                Outlook(left + launch.to_come, is_first, launch.time_left)
                if launch
                else Outlook(left + self._members)
            )
            plan = self._make_plan(launch, outlook, size == 1)
            halt, turns = self._launch(plan, size, done.buffer_info()[0], addresses, launch)
            earlier, left, is_first = left, done.count(0) if halt else 0, False
            self.note_turns(turns[0] * (earlier - left), earlier - left)
            for (linked, _), made in zip(plan.functions, turns[1:], strict=True):
                linked.function.note_turns(made, earlier - left)
            if not left:
                return True
            if halt == layout.HALT_FOR_TORCH:
                return False
            if halt != layout.HALT_FOR_PYTHON:
                self._fill_gap((halt - plan.image.code.ctypes.data) // INSTRUCTION_BYTES)

    def assemble_all(self) -> Blocks:
        with self._lock:
            return Blocks(self.program, self.dtypes)

    def _fill_gap(self, place: int) -> None:
        """Record a rare branch. The members that have come to it then begin again."""
        with self._lock:
            if (gap := self.image.gaps.get(place)) is None:  # Another thread has.
                return
            encoder = Encoder(self.image, self._pool)
            if open_body(gap.site.line):
                encoder.fill_gap(place)
            else:
                encoder.leave_at_gap(place)
            self.image = encoder.finish()

    def _make_plan(self, launch: Launch | None, outlook: Outlook, is_alone: bool) -> _Plan:
        self.review(outlook)
        image, plan, functions = self.image, self._plan, []
        for callee in image.callees:
            if isinstance(callee, str):
                assert launch is not None
                linked = launch.link(callee)
                linked.function.review(outlook)
                functions.append((linked, linked.function.choose_image(is_alone)))
        if (
            plan is None
            or plan.image is not image
            or not all(
                old[0] is new[0] and old[1] is new[1]
                for old, new in zip(plan.functions, functions, strict=True)
            )
        ):
            self._plan = plan = _lay_out_room(image, functions)
        return plan

    def _launch(
        self, plan: _Plan, size: int, done: int, addresses: list[int], launch: Launch | None
    ) -> tuple[int, list[float]]:
        """Run members that are not `done`. Give why it halted.

        Also give the share of the members that fell to one thread, and the turns of each function on that.
        """
        workers = slots = stride = 1
        if size > 1:
            workers = max(1, min(torch.get_num_threads(), size, size * plan.work // NUMBERS_FOR_A_THREAD))
            slots = min(plan.max_slots, -(-size // workers))
            stride = max(1, min(MAX_DRAWN, size // (workers * DRAWS_FOR_A_THREAD)))
        seconds = (
            INTERRUPTION_SECONDS
            if launch is None
            else min(launch.deadline - read_clock(), INTERRUPTION_SECONDS)
        )
        limits = int(1e9 * PAUSE_SECONDS), int(1e9 * seconds)
        given = [0, 0, size, stride, done, *limits, _find_clock(), slots, *plan.given, *addresses]
        room = given[layout.FIRST_FRAME] + slots * given[layout.FRAME_SIZE] + FUNCTION_LANES
        task = run_in_threads(_load_scheduler(), given, workers, workers, room)[threads.GIVEN :]
        turns = [1 / workers]
        for place, callee in enumerate(plan.image.callees):
            start, name = CALLEES + place * CALLEE_FIELDS, callee if isinstance(callee, str) else callee.name
            calls = task[start + layout.CALL_COUNT]
            if isinstance(callee, str):
                turns.append(calls / (workers * min(slots, FUNCTION_LANES)))
            if launch is not None:
                launch.calls[name] = launch.calls.get(name, 0) + calls
                account = launch.function_seconds if isinstance(callee, str) else launch.kernel_seconds
                account[name] = account.get(name, 0.0) + 1e-9 * task[start + layout.CALL_TIME] / workers
        return task[layout.HALT], turns


def _lay_out_room(image: Image, functions: list[tuple[Linked, Image]]) -> _Plan:
    """Place the scheduler's tables, each callee's room and the frames, each with its pool below it."""
    count, linked, callees, tables = len(image.callees), iter(functions), list[int](), []
    top = _pad(threads.GIVEN + layout.count_table_numbers(MAX_SLOTS, count))
    for callee in image.callees:
        if isinstance(callee, Kernel):
            tables.append(sizes := np.array(callee.sizes, np.int64))
            callees += (
                find_entry(callee.load(callee.name)),
                top,
                callee.room,
                0,
                0,
                sizes.ctypes.data,
                len(sizes),
                0,
                0,
            )
            top += _pad(callee.room)
            continue
        (function, pool), own = next(linked)
        if any(name == callee and tuple(widths) != function.signature for name, *widths in image.signatures):
            raise InvalidProgram(f"the function {callee} does not take and give what it is called with")
        top += _pad(len(pool))
        callees += own.code.ctypes.data, top, own.frame_size, pool.ctypes.data, len(pool)
        callees += function.results.ctypes.data, 0, 0, 0
        top += own.frame_size + FUNCTION_LANES
    below = _pad(len(image.pool))
    # An odd number of cache lines, so that the frames do not compete for the same part of the cache.
    frame_size = (below + image.frame_size + FUNCTION_LANES) | FUNCTION_LANES
    given = [top + below, frame_size, image.code.ctypes.data, image.pool.ctypes.data, len(image.pool), count]
    slots = max(1, min(MAX_SLOTS, MAX_FRAME_NUMBERS // frame_size)) if functions else 1
    work = sum(
        max(part.count, 1) * max(part.inner, 1)
        for part in image.pieces[0].instructions
        if part.operation not in layout.LOADING + layout.STORING
    )
    work += NUMBERS_FOR_A_CALL * count + sum(len(own.code) for _, own in functions)
    return _Plan(image, functions, given + callees, slots, work, tables)


def _pad(count: int) -> int:
    return count + -count % FUNCTION_LANES


@cache
def _load_scheduler() -> Any:
    from .backend.scheduler import schedule

    return schedule


@cache
def _find_clock() -> int:
    """Find C's own clock, which compiled code can read without Python's lock."""
    name, library = ("_timespec64_get", "ucrtbase") if os.name == "nt" else ("timespec_get", None)
    return ctypes.cast(getattr(ctypes.CDLL(library), name), ctypes.c_void_p).value or 0
