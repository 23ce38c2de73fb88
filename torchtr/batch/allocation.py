"""Tensors for the kernels to fill."""

import math
import threading
import weakref
from collections.abc import Iterable, Iterator, Sequence
from contextlib import contextmanager

import numpy as np
import torch
from torch import Tensor

NUMPY_DTYPES = {
    torch.float64: np.dtype(np.float64),
    torch.int64: np.dtype(np.int64),
    torch.bool: np.dtype(np.bool_),
}
# The C library gives larger blocks back to the system, which must then clear each page again.
LARGE_ENTRIES = 2**18
MAX_WASTE = 4  # A block serves a tensor that is smaller by at most this factor.


class _Pool(threading.local):
    blocks: list[tuple[np.ndarray, weakref.ref[np.ndarray]]] | None = None  # each with its latest user


_POOL = _Pool()


@contextmanager
def reuse_memory() -> Iterator[None]:
    """Keep the memory of large tensors for the next ones, until the end."""
    outer = _POOL.blocks
    _POOL.blocks = [] if outer is None else outer
    try:
        yield
    finally:
        _POOL.blocks = outer


def allocate_all(size: int, kinds: Sequence[tuple[Sequence[int], torch.dtype]], widest: int) -> list[Tensor]:
    """Allocate a tensor of `size` members for each shape and dtype.

    None has over `widest` entries for a member.
    """
    if size * widest >= LARGE_ENTRIES:
        return [allocate((size, *shape), dtype) for shape, dtype in kinds]
    return [torch.from_numpy(np.empty((size, *shape), NUMPY_DTYPES[dtype])) for shape, dtype in kinds]


def allocate(shape: Sequence[int], dtype: torch.dtype = torch.float64) -> Tensor:
    """Allocate a tensor on the CPU, not yet filled. NumPy is quicker at this than torch."""
    if (
        (count := math.prod(shape)) < LARGE_ENTRIES
        or dtype != torch.float64
        or (blocks := _POOL.blocks) is None
    ):
        return torch.from_numpy(np.empty(shape, NUMPY_DTYPES[dtype]))
    free = [(len(block), place) for place, (block, user) in enumerate(blocks) if user() is None]
    fitting = [entry for entry in free if count <= entry[0] <= MAX_WASTE * count]
    # Without one that fits, the smallest makes way, so that the pool does not grow with each new size.
    block = blocks.pop(min(fitting or free)[1])[0] if free else None
    block = block if fitting and block is not None else np.empty(count)
    array = block[:count].reshape(shape)
    blocks.append((block, weakref.ref(array)))
    return torch.from_numpy(array)


def check_addressable(tensors: Iterable[Tensor], shapes: Iterable[Sequence[int]], dtype: torch.dtype) -> None:
    """Refuse tensors that are not what a kernel takes them for. It sees only addresses, and trusts them."""
    for tensor, shape in zip(tensors, shapes, strict=True):
        if tensor.shape != shape or tensor.dtype != dtype or not tensor.is_cpu:
            raise ValueError(
                f"a kernel needs a CPU tensor of {dtype} with shape {tuple(shape)}, but got one of "
                f"{tensor.dtype} with shape {tuple(tensor.shape)} on {tensor.device}"
            )
