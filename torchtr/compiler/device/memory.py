"""How a thread's code reads and writes the device's memory."""

from typing import Any

from ..backend.entries import DOUBLE, LONG, Entries
from ..backend.instructions import Index, Memory
from ..backend.layout import VECTOR_WIDTH
from .layout import WARP

GLOBAL_SPACE = 1  # NVPTX's number for that memory
NUMBERS, INTEGERS = DOUBLE.as_pointer(GLOBAL_SPACE), LONG.as_pointer(GLOBAL_SPACE)


class Interleaved(Memory):
    """An operand in a thread's workspace."""

    def locate(self, place: Index, kind: Any = DOUBLE) -> Any:
        address = super().locate(place * WARP)
        return address if kind is DOUBLE else self._code.bitcast(address, kind.as_pointer(GLOBAL_SPACE))

    def get_vector(self, place: Index) -> Entries:
        vector = self.get_entry(place).spread()
        for lane in range(1, VECTOR_WIDTH):
            vector = vector.with_lane(lane, self.get_entry(place + lane))
        return vector

    def put_vector(self, place: Index, vector: Entries) -> None:
        for lane in range(VECTOR_WIDTH):
            self.put_entry(place + lane, vector.to_real().get_lane(lane))


def read_given(code: Any, given: Any, place: int) -> Entries:
    return Entries(code, code.load(code.gep(given, [LONG(place)])))
