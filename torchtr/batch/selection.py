"""`index_select` for many tensors at once, whose overhead would otherwise outweigh the copying."""

from collections.abc import Iterator, Sequence

import numpy as np
import torch
from torch import Tensor

from .threads import run_in_threads

LEAST_TENSORS = 4  # For fewer, the kernel's own overhead is no less.
BYTES_FOR_A_THREAD = 200_000
NUMPY_DTYPES = {torch.float64: np.dtype(np.float64), torch.int64: np.dtype(np.int64), torch.bool: np.dtype(np.bool_)}


def allocate(shape: Sequence[int], dtype: torch.dtype) -> Tensor:
    """NumPy is quicker than torch, and asks for huge pages, which spare a large tensor most of its page faults."""
    return torch.from_numpy(np.empty(shape, NUMPY_DTYPES[dtype]))


def select_members(tensors: Sequence[Tensor], members: Tensor) -> list[Tensor]:
    if len(tensors) < LEAST_TENSORS or not members.is_cpu or members.dtype != torch.int64:
        return [tensor.index_select(0, members) for tensor in tensors]
    from .gathering import gather

    members, (count,), size = members.contiguous(), members.shape, len(tensors[0])
    results, table = [], []
    for tensor in tensors:
        shape, dtype = tensor.shape, tensor.dtype
        is_plain = tensor.is_cpu and tensor.is_contiguous() and not tensor.requires_grad
        if is_plain and shape[0] == size > 0 and dtype in NUMPY_DTYPES:
            results.append(result := allocate((count, *shape[1:]), dtype))
            table += tensor.data_ptr(), result.data_ptr(), tensor.nbytes // size
        else:
            results.append(tensor.index_select(0, members))
    rows = np.array(table, np.int64).reshape(-1, 3)

    def work(slices: Iterator[tuple[int, int]]) -> None:
        for start, end in slices:
            gather(rows, members.data_ptr(), size, start, end)

    run_in_threads(work, count, count * sum(table[2::3]) // BYTES_FOR_A_THREAD)
    return results
