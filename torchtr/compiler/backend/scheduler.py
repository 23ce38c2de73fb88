"""Runs a program for the members of a batch, each at its own pace.

A thread has a few members in progress, each in a slot with a frame of its own. A member runs until it calls a
function, and then waits. The function that most are waiting for is run for them at once, with one in each
lane of its vectors. So a rule never computes a branch that its member does not take, while the user's
functions, which have no branches, share each instruction among eight members.
"""

from typing import Any

import numpy as np

from ...batch import threads
from ...batch.compilation import compile_kernel
from ...batch.memory import FLAGS, address_of, advance, call_address, copy_bytes, fetch_and_add, point
from ...internals.numba_names import compile_inner
from . import layout
from .layout import CALLEE_FIELDS, CALLEES, FRAME_HEADER, FUNCTION_LANES, INSTRUCTION_BYTES

READY, IDLE = -1, -2  # in the place of the callee that a slot waits for
NANOSECONDS, TIME_UTC = 10**9, 1
_inner = compile_inner(FLAGS)


@_inner
def _read_clock(given: Any, room: int) -> int:
    """Read C's `timespec_get`, in nanoseconds."""
    call_address(given[layout.CLOCK], room, TIME_UTC)
    return point(room, np.int64)[0] * NANOSECONDS + point(room + 8, np.int32)[0]


@_inner
def _enter(frame: int, instruction: int) -> int:
    """Run from this instruction on, and give the one that returns."""
    return call_address(point(instruction, np.int64)[0], frame, instruction)


@_inner
def _find_call(instruction: int) -> Any:
    """Find a call's table: its callee, how many operands and buffers it has, and each place and width."""
    return point(point(instruction + 4 * layout.SECOND_FIELD, np.int64)[0], np.int64)


@_inner
def _run_kernel(callee: Any, call: Any, frame: int, room: int) -> None:
    task, sizes = point(room, np.int64), point(callee[layout.CALLEE_TABLE], np.int64)
    for k in range(threads.GIVEN):
        task[k] = 0
    task[threads.SIZE] = task[threads.STRIDE] = 1
    task[threads.ROOM], count = room + 8 * callee[layout.CALLEE_PLACE], callee[layout.KERNEL_SIZES]
    for k in range(count):
        task[threads.GIVEN + k] = sizes[k]
    for k in range(call[2]):
        task[threads.GIVEN + count + k] = frame + 8 * call[3 + 2 * k]
    call_address(callee[layout.CALLEE_ENTRY], room, 0)


@_inner
def _run_function(callee: Any, frames: Any, instructions: Any, count: int, room: int) -> None:
    """Run a function for so many members, with these frames, that stand at these calls."""
    own = room + 8 * callee[layout.CALLEE_PLACE]
    numbers, results = point(own, np.float64), point(callee[layout.CALLEE_TABLE], np.int64)
    point(own, np.int64)[layout.USED_LANES] = count
    for lane in range(count):
        call, frame = _find_call(instructions[lane]), point(frames[lane], np.float64)
        target = advance(numbers, FRAME_HEADER + lane)
        for k in range(call[1]):
            source, width = advance(frame, call[3 + 2 * k]), call[4 + 2 * k]
            for j in range(width):
                target[FUNCTION_LANES * j] = source[j]
            target = advance(target, FUNCTION_LANES * width)
    _enter(own, callee[layout.CALLEE_ENTRY])
    for lane in range(count):
        call, frame = _find_call(instructions[lane]), point(frames[lane], np.float64)
        source, places = advance(numbers, lane), results
        for k in range(call[1], call[2]):
            target, width, j = advance(frame, call[3 + 2 * k]), call[4 + 2 * k], 0
            while j + 1 < width:  # Written so, LLVM does not turn it into gathers, which are slower.
                target[j], target[j + 1], j = source[places[j]], source[places[j + 1]], j + 2
            target[width - 1], places = source[places[width - 1]], advance(places, width)


@_inner
def _lay_out(place: int, size: int, pool: int, pool_size: int) -> None:
    """Clear so many numbers, since stale bits may be denormal, which is slow. Put a pool below them."""
    numbers = point(place, np.float64)
    for k in range(size):
        numbers[k] = 0.0
    copy_bytes(place - 8 * pool_size, pool, 8 * pool_size)


@_inner
def _add_counters(address: int, size: int, frames: Any, slots: int) -> None:
    """Add to a pool what its copies below the frames have counted."""
    pool, first = point(address, np.float64), point(frames[0] - 8 * size, np.float64)
    for slot in range(1, slots):
        own = point(frames[slot] - 8 * size, np.float64)
        for k in range(size):
            if own[k] > pool[k]:
                first[k] += own[k] - pool[k]
    copy_bytes(address, frames[0] - 8 * size, 8 * size)


def _schedule(given: Any, room: int, worker: int, _: int) -> None:
    """Draw members until none is left. `layout` says what is given, and `executable` lays out the room."""
    slots, callees, size = given[layout.SLOT_COUNT], given[layout.CALLEE_COUNT], given[layout.ROW_COUNT]
    done, pool_size = point(given[layout.DONE_FLAGS], np.int8), given[layout.POOL_SIZE]
    entry, frame_bytes = given[layout.ENTRY], 8 * given[layout.FRAME_SIZE]
    # After a kernel's task come the tables: by lane, by slot, by callee, and by both of those.
    lane_frames = point(room + 8 * (threads.GIVEN + layout.MAX_KERNEL_ARGUMENTS), np.int64)
    lane_calls, frames = advance(lane_frames, FUNCTION_LANES), advance(lane_frames, 2 * FUNCTION_LANES)
    places, awaited, waiting = advance(frames, slots), advance(frames, 2 * slots), advance(frames, 3 * slots)
    calls = advance(waiting, callees)
    timed = advance(waiting, 2 * callees)
    times = advance(waiting, 3 * callees)
    own_calls = advance(waiting, 4 * callees)
    for k in range((4 + slots) * callees):
        waiting[k] = 0
    began, is_cleared = _read_clock(given, room), size > slots
    for k in range(callees):
        callee = advance(given, CALLEES + k * CALLEE_FIELDS)
        place, length = room + 8 * callee[layout.CALLEE_PLACE], callee[layout.CALLEE_SIZE]
        is_kernel = callee[layout.KERNEL_SIZES] > 0
        _lay_out(
            place,
            length * (is_cleared | is_kernel),
            callee[layout.CALLEE_POOL],
            callee[layout.CALLEE_POOL_SIZE],
        )
    for slot in range(slots):
        frames[slot] = room + given[layout.FIRST_FRAME] * 8 + slot * frame_bytes
        places[slot] = 0
        awaited[slot] = READY
        _lay_out(
            frames[slot], (given[layout.FRAME_SIZE] - pool_size) * is_cleared, given[layout.POOL], pool_size
        )
        header = point(frames[slot], np.int64)
        header[layout.TENSOR_TABLE] = address_of(advance(given, CALLEES + callees * CALLEE_FIELDS))
        header[layout.USED_LANES] = 1 << 30
    row = end = 0
    is_late = False
    while True:
        for slot in range(slots):
            frame = frames[slot]
            while awaited[slot] == READY:
                if not places[slot]:
                    if row == end:
                        row = fetch_and_add(advance(given, layout.NEXT_ROW), given[layout.ROW_STRIDE])
                        end = row + given[layout.ROW_STRIDE]
                    if row >= size or given[layout.HALT]:
                        awaited[slot] = IDLE
                        break
                    row += 1
                    if done[row - 1]:
                        continue
                    point(frame, np.int64)[layout.MEMBER_ROW], places[slot] = row - 1, entry
                point(frame, np.float64)[layout.INTERRUPTION] = is_late
                stop = _enter(frame, places[slot])
                reason = point(stop, np.int32)[layout.TARGET_FIELD] if stop else layout.REFUSES
                if reason == layout.CALLS:
                    call, places[slot] = _find_call(stop), stop + INSTRUCTION_BYTES
                    k = call[0]
                    callee = advance(given, CALLEES + k * CALLEE_FIELDS)
                    own_calls[slot * callees + k] += 1
                    if not callee[layout.KERNEL_SIZES]:
                        awaited[slot] = k
                        waiting[k] += 1
                    elif slot:
                        _run_kernel(callee, call, frame, room)
                    else:  # Reading the clock takes as long as a small kernel, so one slot stands for all.
                        before = _read_clock(given, room)
                        _run_kernel(callee, call, frame, room)
                        times[k] += _read_clock(given, room) - before
                        timed[k] += 1
                    continue
                places[slot], is_finished = 0, reason == layout.FINISHES
                done[point(frame, np.int64)[layout.MEMBER_ROW]] = is_finished
                for k in range(callees):
                    calls[k] += own_calls[slot * callees + k] * is_finished
                    own_calls[slot * callees + k] = 0
                if not is_finished:
                    given[layout.HALT] = stop if reason == layout.RECORDS else layout.HALT_FOR_TORCH
        chosen, count = 0, 0
        for k in range(callees):
            chosen = k if waiting[k] > waiting[chosen] else chosen
        for slot in range(slots):
            if awaited[slot] == chosen and count < FUNCTION_LANES:
                lane_frames[count], lane_calls[count] = frames[slot], places[slot] - INSTRUCTION_BYTES
                awaited[slot], count = READY, count + 1
        if not count:
            break
        before = _read_clock(given, room)
        _run_function(advance(given, CALLEES + chosen * CALLEE_FIELDS), lane_frames, lane_calls, count, room)
        waiting[chosen] -= count
        times[chosen] += _read_clock(given, room) - before
        is_late = before - began > given[layout.INTERRUPTION_TIME]
        if before - began > given[layout.PAUSE_TIME] and not given[layout.HALT]:
            given[layout.HALT] = layout.HALT_FOR_PYTHON
    for k in range(callees):
        callee = advance(given, CALLEES + k * CALLEE_FIELDS)
        fetch_and_add(advance(callee, layout.CALL_COUNT), calls[k])
        fetch_and_add(
            advance(callee, layout.CALL_TIME), np.int64(times[k] * (calls[k] / timed[k] if timed[k] else 1.0))
        )
    if not worker:  # One thread's turns of each block stand for all.
        _add_counters(given[layout.POOL], pool_size, frames, slots)


schedule = compile_kernel(_schedule, FLAGS)
