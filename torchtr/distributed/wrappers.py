"""Finds the DistributedDataParallel modules that hold an optimizer's parameters."""

import gc
from collections.abc import Sequence
from typing import Any

import torch.distributed as dist
from torch import Tensor
from torch.nn.parallel import DistributedDataParallel


def is_among_ranks() -> bool:
    return dist.is_available() and dist.is_initialized() and dist.get_world_size() > 1


def find_wrappers(parameters: Sequence[Tensor]) -> list[DistributedDataParallel]:
    """Find the wrappers of any of these parameters.

    DDP averages only what backward() leaves in `.grad`, so the ranks would each solve their own problem. A
    parameter has no link to its wrapper, and a loop without a closure never shows us a module. So this asks
    the garbage collector, once.
    """
    own = set(map(id, parameters))
    found = (item for item in gc.get_objects() if issubclass(type(item), DistributedDataParallel))
    return [
        item for item in found if hasattr(item, "reducer") and not own.isdisjoint(map(id, item.parameters()))
    ]


def choose_group(wrappers: Sequence[DistributedDataParallel], given: Any) -> Any:
    """Choose the process group to average over: the one that was `given`, or else that of the wrappers."""
    groups = [wrapper.process_group for wrapper in wrappers] + ([] if given is None else [given])
    if len(found := {tuple(dist.get_process_group_ranks(group)) for group in groups}) > 1:
        raise ValueError(
            f"the parameters' DistributedDataParallel modules and `process_group` span different ranks, "
            f"{sorted(found)}; use one group for all, or an optimizer for each"
        )
    return groups[-1]
