"""Runs a program on a batch. It records rare branches as they are taken, and compiles once that would pay."""

from __future__ import annotations

import ctypes
import math
import os
import threading
from collections import Counter, defaultdict
from collections.abc import Callable, Sequence
from functools import cache
from typing import Any, NamedTuple

import numpy as np
import torch

from ..batch import threads
from ..batch.threads import find_entry, run_in_threads
from .assembly import Assembler, Pool
from .backend import layout
from .backend.layout import CALLEE_FIELDS, CALLEES, INSTRUCTION_BYTES, VECTOR_WIDTH
from .image import EMPTY_IMAGE, Encoder, Image, Piece
from .program import Kernel, Program
from .recording import TooLarge
from .validation import InvalidProgram, validate, validate_body

# Below this many numbers computed in all, a thread costs more than it saves. A call counts as many.
NUMBERS_FOR_A_THREAD, NUMBERS_FOR_A_CALL = 20_000, 2_000
# With twice as many members in progress as there are lanes, most calls of a function fill those. Large frames
# are fewer, so that they stay in the cache.
MAX_SLOTS, MAX_FRAME_NUMBERS = 2 * VECTOR_WIDTH, 2**20
# Members are drawn so many at a time, so that two threads seldom write to one cache line.
MAX_DRAWN, DRAWS_FOR_A_THREAD = 32, 16
# LLVM takes about this long for an instruction. It is asked once the interpreter has spent as much on them.
SECONDS_TO_COMPILE = 2e-4
HOT_SHARE = 0.02  # of the turns of the busiest block: a rarer one stays with the interpreter
NO_TIME_LIMIT = 2**62


class Linked(NamedTuple):
    """A function with the numbers that its members share."""

    function: Function
    pool: np.ndarray


class Launch:
    """What a program that makes calls is to run with, and what those have then taken."""

    def __init__(self, link: Callable[[str], Linked], seconds: float = math.inf) -> None:
        self.link, self.seconds = link, seconds  # After so long, `is_interrupted` holds.
        self.calls = Counter[str]()  # by the callee's name
        self.kernels: set[str] = set()  # those of the callees that are no functions
        self.times = defaultdict[str, float](float)  # in seconds, as the mean over the threads


class _Tiered:
    """An image that is replaced by machine code, once it has run for long enough."""

    def __init__(self, program: Program) -> None:
        validate(program)
        self.program, self._pool, self._lock = program, Pool(), threading.RLock()
        self.image = EMPTY_IMAGE
        self._seconds = 0.0  # since it was last compiled
        self._next_review = 0.0
        self._compiled: frozenset[int] = frozenset()  # the starts of those pieces

    def note_time(self, seconds: float) -> None:
        self._seconds += seconds

    def prepare_image(self) -> Image:
        """Give the image to run, after compiling its hot pieces if that is due."""
        if self._seconds > self._next_review:
            with self._lock:
                count = sum(len(piece.instructions) for piece in self._list_hot_pieces())
                self._next_review = count * SECONDS_TO_COMPILE if count else 2 * self._seconds
                if count and self._seconds > self._next_review:
                    self.compile()
        return self.image

    def compile(self, everything: bool = False) -> None:
        """Replace the hot pieces, or all, by machine code."""
        from .backend.machine_code import compile_pieces

        with self._lock:
            image = self.image
            pieces = image.pieces if everything else self._list_hot_pieces()
            engine, handlers = compile_pieces([(piece.start, piece.instructions) for piece in pieces])
            code = image.code.copy()
            code.view(np.int64)[list(handlers), 0] = list(handlers.values())
            self.image = image._replace(code=code, kept=(*image.kept, engine))
            self._compiled |= {piece.start for piece in pieces}
            self._seconds, self._next_review = 0.0, 10 * self._seconds  # Little of that time is left to gain.

    def _list_hot_pieces(self) -> list[Piece]:
        pieces, pool = self.image.pieces, self.image.pool
        turns = [math.inf if piece.counter is None else pool[piece.counter] for piece in pieces]
        least = HOT_SHARE * max(turns[1:], default=0.0)
        return [
            piece
            for piece, count in zip(pieces, turns, strict=True)
            if count > least and piece.start not in self._compiled
        ]


class Function(_Tiered):
    """A program for a rule to call, which runs for a member in each lane."""

    def __init__(self, program: Program) -> None:
        super().__init__(program)
        self._places = [self._pool.place(value).offset for value in program.shared]
        assembler, encoder = Assembler(self._pool, lanes=VECTOR_WIDTH), Encoder(self.image, self._pool)
        self.results = np.array(assembler.assemble_function(program), np.int64)
        encoder.add_block(assembler)
        self.image, self.signature = (
            encoder.finish(),
            (tuple(map(len, program.parameters)), tuple(program.tables)),
        )

    def bind(self, shared: np.ndarray | Sequence[float]) -> Linked:
        """Give the function with these values of its shared numbers."""
        pool = self.image.pool.copy()
        pool[self._places] = shared
        return Linked(self, pool)


class _Plan(NamedTuple):
    """What the scheduler is given for an image and its callees, apart from the members."""

    image: Image
    functions: list[tuple[Linked, Image]]
    given: list[int]  # from FIRST_FRAME on
    max_slots: int
    work: int  # the numbers that a member computes at least


class Executable(_Tiered):
    """A rule's program, whose results go into tensors of these `dtypes`."""

    def __init__(self, program: Program, dtypes: Sequence[torch.dtype]) -> None:
        super().__init__(program)
        assembler, encoder = Assembler(self._pool), Encoder(self.image, self._pool)
        assembler.assemble_rule(program, dtypes)
        encoder.add_block(assembler)
        self.image, self._tensors = encoder.finish(), len(program.loads) + len(dtypes)
        self._plan: _Plan | None = None

    def run(self, addresses: list[int], size: int, launch: Launch | None = None) -> bool:
        """Run `size` members, on tensors that must fit the program. False means that torch must do it."""
        if len(addresses) != self._tensors:
            raise ValueError(f"{self.program.name} takes {self._tensors} tensors, but got {len(addresses)}")
        done = bytearray(size)
        flags = ctypes.addressof(ctypes.c_char.from_buffer(done))
        while True:
            plan = self._make_plan(launch)
            if not (halt := self._launch(plan, [size, 1, flags, NO_TIME_LIMIT], addresses, launch)):
                return True
            if halt == layout.HALT_FOR_TORCH:
                return False
            try:
                self._fill_gap((halt - plan.image.code.ctypes.data) // INSTRUCTION_BYTES)
            except TooLarge:
                return False

    def _fill_gap(self, place: int) -> None:
        """Record a rare branch. The members that have come to it then begin again."""
        with self._lock:
            if (gap := self.image.gaps.get(place)) is not None:
                gap.site.line.detail.open()
                validate_body(gap.site.line)
                encoder = Encoder(self.image, self._pool)
                encoder.fill_gap(place)
                self.image = encoder.finish()

    def _make_plan(self, launch: Launch | None) -> _Plan:
        image, plan, functions = self.prepare_image(), self._plan, []
        for callee in image.callees:
            if isinstance(callee, str):
                assert launch is not None
                linked = launch.link(callee)
                functions.append((linked, linked.function.prepare_image()))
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

    def _launch(self, plan: _Plan, rows: list[int], addresses: list[int], launch: Launch | None) -> int:
        """Run the members that are not done, and give the reason if they have halted."""
        size = rows[0]
        workers = max(1, min(torch.get_num_threads(), size, size * plan.work // NUMBERS_FOR_A_THREAD))
        slots = min(plan.max_slots, -(-size // workers))
        given = [0, 0, 0, *rows, _find_clock(), slots, *plan.given, *addresses]
        given[layout.ROW_STRIDE] = max(1, min(MAX_DRAWN, size // (workers * DRAWS_FOR_A_THREAD)))
        if launch is not None and launch.seconds < math.inf:
            given[layout.TIME_LIMIT] = int(1e9 * launch.seconds)
        room = given[layout.FIRST_FRAME] + slots * given[layout.FRAME_SIZE] + VECTOR_WIDTH
        task = run_in_threads(_load_scheduler(), given, workers, workers, room)[threads.GIVEN :]
        own, functions = 1e-9 * task[layout.ELAPSED], iter(plan.functions)
        for place, callee in enumerate(plan.image.callees):
            start, name = CALLEES + place * CALLEE_FIELDS, callee if isinstance(callee, str) else callee.name
            own -= (seconds := 1e-9 * task[start + layout.CALL_TIME])
            if isinstance(callee, str):
                next(functions)[0].function.note_time(seconds / workers)
            if launch is not None:
                launch.calls[name] += task[start + layout.CALL_COUNT]
                launch.times[name] += seconds / workers
                launch.kernels.update(() if isinstance(callee, str) else (name,))
        self.note_time(own / workers)
        return task[layout.HALT]


def _lay_out_room(image: Image, functions: list[tuple[Linked, Image]]) -> _Plan:
    """Place the scheduler's tables, each callee's room and the frames, each with its pool below it."""
    count, linked, callees = len(image.callees), iter(functions), list[int]()
    top = _pad(threads.GIVEN + layout.count_table_numbers(MAX_SLOTS, count))
    for callee in image.callees:
        if isinstance(callee, Kernel):
            entry, sizes = _link_kernel(callee)
            callees += entry, top, callee.room, 0, 0, sizes.ctypes.data, len(sizes), 0, 0
            top += _pad(callee.room)
            continue
        (function, pool), own = next(linked)
        if any(name == callee and tuple(widths) != function.signature for name, *widths in image.signatures):
            raise InvalidProgram(f"the function {callee} does not take and give what it is called with")
        top += _pad(len(pool))
        callees += own.code.ctypes.data, top, own.frame_size, pool.ctypes.data, len(pool)
        callees += function.results.ctypes.data, 0, 0, 0
        top += own.frame_size + VECTOR_WIDTH
    below = _pad(len(image.pool))
    # An odd number of cache lines, so that the frames do not compete for the same part of the cache.
    frame_size = (below + image.frame_size + VECTOR_WIDTH) | VECTOR_WIDTH
    given = [top + below, frame_size, image.code.ctypes.data, image.pool.ctypes.data, len(image.pool), count]
    slots = max(1, min(MAX_SLOTS, MAX_FRAME_NUMBERS // frame_size)) if functions else 1
    work = sum(
        max(part.count, 1) * max(part.inner, 1)
        for part in image.pieces[0].instructions
        if part.operation not in layout.LOADING + layout.STORING
    )
    work += NUMBERS_FOR_A_CALL * count + sum(len(own.code) for _, own in functions)
    return _Plan(image, functions, given + callees, slots, work)


def _pad(count: int) -> int:
    return count + -count % VECTOR_WIDTH


@cache
def _link_kernel(kernel: Kernel) -> tuple[int, np.ndarray]:
    return find_entry(kernel.load(kernel.name)), np.array(kernel.sizes, np.int64)


@cache
def _load_scheduler() -> Any:
    from .backend.scheduler import schedule

    return schedule


@cache
def _find_clock() -> int:
    """Find C's own clock, which compiled code can read without Python's lock."""
    name, library = ("_timespec64_get", "ucrtbase") if os.name == "nt" else ("timespec_get", None)
    return ctypes.cast(getattr(ctypes.CDLL(library), name), ctypes.c_void_p).value or 0
