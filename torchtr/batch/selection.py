"""`index_select` for many tensors at once, whose overhead would otherwise outweigh the copying."""

from collections.abc import Sequence

import numpy as np
import torch
from torch import Tensor

from .allocation import NUMPY_DTYPES, allocate, check_addressable
from .threads import run_in_threads

MIN_GATHERED_TENSORS, MIN_GATHERED_MEMBERS = (
    4,
    500,
)  # With fewer of both, the kernel's own overhead is no less.
BYTES_FOR_A_THREAD = 30_000


def select_members(tensors: Sequence[Tensor], members: Tensor) -> list[Tensor]:
    is_small = len(tensors) < MIN_GATHERED_TENSORS and len(members) < MIN_GATHERED_MEMBERS
    if is_small or not tensors or not members.is_cpu or members.dtype != torch.int64:
        return [tensor.index_select(0, members) for tensor in tensors]
    (count,), size = members.shape, tensors[0].shape[0]
    results, table = [], list[int]()
    for tensor in tensors:
        (first, *tail), dtype = tensor.shape, tensor.dtype
        is_plain = tensor.is_cpu and tensor.is_contiguous() and not tensor.requires_grad
        if is_plain and first == size > 0 and dtype in NUMPY_DTYPES:
            results.append(result := allocate((count, *tail), dtype))
            table += tensor.data_ptr(), result.data_ptr(), tensor.nbytes // size
        else:
            results.append(tensor.index_select(0, members))
    _copy(table, members, size, keeps_places=False)
    return results


def copy_members(source: Tensor, target: Tensor, members: Tensor) -> None:
    """Do `target[members] = source[members]`, for contiguous tensors on the CPU."""
    check_addressable([source, target], [source.shape] * 2, source.dtype)
    check_addressable([members], [members.shape], torch.int64)
    if not (source.is_contiguous() and target.is_contiguous()):
        raise ValueError("members can be copied only between contiguous tensors")
    _copy([source.data_ptr(), target.data_ptr(), source[0].nbytes], members, len(source), keeps_places=True)


def _copy(table: list[int], members: Tensor, size: int, keeps_places: bool) -> None:
    from .gathering import gather

    members, (count,) = members.contiguous(), members.shape
    # As unsigned numbers the negative ones are too large as well.
    if table and count and (places := members.numpy().view(np.uint64))[places.argmax()] >= size:
        raise IndexError(f"a member lies outside its batch of {size}")
    given = [members.data_ptr(), keeps_places, len(table), *table]
    run_in_threads(gather, given, count, count * sum(table[2::3]) // BYTES_FOR_A_THREAD)
