"""The checksum of an event file's records. TensorBoard's own is plain Python, and takes longer than a row."""

import struct
from typing import Any

import numpy as np

from ..batch.compilation import compile_function

CASTAGNOLI = 0x82F63B78  # the polynomial of CRC-32C, with its bits reversed
CHECKSUM_OFFSET, ALL_BITS = 0xA282EAD8, 0xFFFFFFFF  # The first is that of the TFRecord format.


@compile_function
def _divide(data: Any) -> Any:
    rest: Any = ALL_BITS
    for byte in data:
        rest ^= np.int64(byte)
        for _ in range(8):
            rest = (rest >> 1) ^ (CASTAGNOLI * (rest & 1))
    return rest ^ ALL_BITS


def frame_record(content: bytes) -> bytes:
    """Give a record of the TFRecord format: the length and the content, each with its checksum."""
    framed = b""
    for part in (struct.pack("<Q", len(content)), content):
        rest = _divide(np.frombuffer(part, np.uint8))
        framed += part + struct.pack("<I", (((rest >> 15) | (rest << 17)) + CHECKSUM_OFFSET) & ALL_BITS)
    return framed
