"""How instructions, frames and launches lie in memory.

A member's frame holds its values as float64, with 0 and 1 for masks. Places in it count numbers, not bytes.
Instructions take whole vectors, so a buffer is padded to those, and its padding holds anything.
"""

from collections.abc import Sequence
from itertools import product
from typing import Any, NamedTuple

from .. import operations as op

VECTOR_WIDTH = 4  # Wider ones would gain little on short rows, and most processors would have to split them.
FUNCTION_LANES = (
    8  # A function runs for this many members at once, one in each lane. That fills a cache line.
)

# A frame begins with the address of the tensors' addresses, the member's row in them, whether time is up, and
# the number of lanes in use. All but the third are integers.
TENSOR_TABLE, MEMBER_ROW, INTERRUPTION, USED_LANES = range(4)
FRAME_HEADER = FUNCTION_LANES

# The instructions that are no operation of a program.
COPY, FILL, JUMP, FINISH = "copy", "fill", "jump", "finish"
RECORD = "record"  # stands in for the body of a rare branch
REFUSE = "refuse"  # leaves the whole launch to torch
LOAD_BOOLEAN, LOAD_INTEGER, LOAD_REAL = LOADING = "load_boolean", "load_integer", "load_real"
STORE_BOOLEAN, STORE_INTEGER, STORE_REAL = STORING = "store_boolean", "store_integer", "store_real"
# These return to the scheduler, which reads the reason from the instruction's target.
RETURNING = op.CALL, FINISH, RECORD, REFUSE
CALLS, FINISHES, RECORDS, REFUSES = range(len(RETURNING))
STRAIGHT = COPY, FILL, op.MOVE, op.REPEAT, op.TILE, op.APPLY, op.PRODUCT, op.TRANSPOSED_PRODUCT

# An instruction is eight 32-bit fields: its handler's address in the first two, the places of its target and
# its operands, and two sizes. An address of a table takes the fields of the second and the third operand.
TARGET_FIELD, FIRST_FIELD, SECOND_FIELD, THIRD_FIELD, COUNT_FIELD, INNER_FIELD = range(2, 8)
INSTRUCTION_FIELDS = 8
INSTRUCTION_BYTES = 4 * INSTRUCTION_FIELDS

# What the scheduler is given. The integers for each callee follow, and then the tensors' addresses.
(
    NEXT_ROW, HALT, ROW_COUNT, ROW_STRIDE, DONE_FLAGS, PAUSE_TIME, INTERRUPTION_TIME, CLOCK,
    SLOT_COUNT, FIRST_FRAME, FRAME_SIZE, ENTRY, POOL, POOL_SIZE, CALLEE_COUNT, CALLEES,
) = range(16)  # fmt: skip
# For each callee. A function has results, and a kernel has sizes. A kernel's pool is empty.
(
    CALLEE_ENTRY, CALLEE_PLACE, CALLEE_SIZE, CALLEE_POOL, CALLEE_POOL_SIZE, CALLEE_TABLE, KERNEL_SIZES,
    CALL_COUNT, CALL_TIME, CALLEE_FIELDS,
) = range(10)  # fmt: skip
MAX_KERNEL_ARGUMENTS = 40
HALT_FOR_TORCH, HALT_FOR_PYTHON = -1, -2  # Any other reason to halt is the address of a RECORD.


class Buffer:
    """A place in the frame, for as long as it holds one value."""

    __slots__ = ("numbers", "offset", "width")

    def __init__(self, offset: int, width: int, numbers: Sequence[float] | None = None) -> None:
        self.offset, self.width, self.numbers = offset, width, numbers  # the last of a constant


class Instruction(NamedTuple):
    operation: str
    target: Buffer | None
    sources: Sequence[Buffer]  # For a jump or a return, all that must be in memory by then.
    count: int  # type: ignore[assignment]  # the entries, or the rows
    inner: int  # the length of a row; for a load or a store, the place of its tensor
    detail: Any

    @property
    def form(self) -> tuple[Any, ...]:
        """What names its handler: the operation, and which operands are one number for all entries."""
        if self.operation in op.ENTRYWISE:
            return self.operation, *(source.width == 1 for source in self.sources)
        return (COPY, self.count == 1) if self.operation == COPY else (self.operation,)


def count_table_numbers(slots: int, callees: int) -> int:
    """Count what the scheduler keeps: a kernel's arguments, and tables by lane, slot and callee."""
    return MAX_KERNEL_ARGUMENTS + 2 * FUNCTION_LANES + 3 * slots + (4 + slots) * callees


def list_forms() -> list[tuple[Any, ...]]:
    """List the interpreter's handlers."""
    counts = op.ENTRYWISE | {COPY: 1}
    others = *STRAIGHT[1:], *op.ROW_REDUCTIONS, *LOADING, *STORING, *RETURNING, op.BRANCH, JUMP
    return [
        *((name, *flags) for name, count in counts.items() for flags in product((False, True), repeat=count)),
        *((name,) for name in others),
    ]
