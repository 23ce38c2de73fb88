"""The collectives of a process group, arranged so that no rank is ever left waiting.

Every exchange opens with `agree`, whose size is fixed. A rank that has failed, or that is about to do
something else than the others, is found out there, and then all raise.
"""

import io
import zlib
from collections.abc import Iterator, Mapping, Sequence
from contextlib import contextmanager
from typing import Any

import torch
import torch.distributed as dist
from torch import Tensor

from ..options import Options

MAX_FLAGS = 9  # the most that one header carries
# The options that decide the steps, and so must be the same on every rank.
SHARED_OPTIONS = (
    "batched",
    "minibatch",
    "hessian",
    "qp",
    "variant",
    "radius",
    "penalty",
    "norm",
    "tol",
    "max_iter",
    "max_time",
)


class Collectives:
    """This process among the ranks of `options.process_group`. `device` is that of the variables."""

    def __init__(self, options: Options, device: torch.device) -> None:
        self.group = options.process_group
        self.rank, self.size = dist.get_rank(self.group), dist.get_world_size(self.group)
        self.options = {f"option `{name}`": getattr(options, name) for name in SHARED_OPTIONS}
        self._device = device
        # Messages are made and read on the host, so they stay there if the back end allows it.
        self._wire = torch.device("cpu") if "gloo" in dist.get_backend_config(self.group) else device
        self._exchanging = False

    def agree(self, facts: Mapping[str, Any], flags: Sequence[int] = ()) -> list[int]:
        """Raise on all ranks unless all give the same `facts`. Returns the largest of each of the `flags`."""
        self._exchanging = True
        reports = {name: repr(fact) for name, fact in facts.items()}
        faulty, same, largest = self._reduce_header(False, zlib.crc32(repr(reports).encode()), flags)
        if faulty or not same:
            raise _explain(self._all_gather(reports))
        self._exchanging = False
        return largest

    def enter(self) -> None:
        """Begin a stretch of work in which the others count on this rank."""
        self._exchanging = False

    def fail(self, error: BaseException) -> None:
        """Make the other ranks raise at their next `agree`, unless `error` came out of an exchange."""
        if not self._exchanging:
            self._reduce_header(True, 0, ())
            self._all_gather(f"{type(error).__name__}: {error}")

    @contextmanager
    def together(self) -> Iterator[None]:
        """Raise an exception from inside on all ranks, provided that the block ends with an exchange."""
        self.enter()
        try:
            yield
        except BaseException as error:
            self.fail(error)
            raise

    def mean(self, tensors: Sequence[Tensor]) -> list[Tensor]:
        """Give the mean of each over the ranks, in one collective. The shapes must have been agreed."""
        packed = torch.cat([tensor.reshape(-1) for tensor in tensors])
        self._exchanging = True
        dist.all_reduce(packed, group=self.group)
        self._exchanging = False
        parts = packed.div_(self.size).split([tensor.numel() for tensor in tensors])
        return [part.view(tensor.shape) for part, tensor in zip(parts, tensors, strict=True)]

    def broadcast(self, tensor: Tensor) -> None:
        """Overwrite `tensor`, whose shape must have been agreed, with that of rank 0."""
        dist.broadcast(tensor, dist.get_global_rank(self.group, 0), group=self.group)

    def gather(self, facts: Mapping[str, Any], content: Any) -> list[Any]:
        """Agree on `facts`, and return each rank's `content`: plain containers of tensors and numbers."""
        self.agree(facts)
        self._exchanging = True
        contents = self._all_gather(content)
        self._exchanging = False
        return contents

    def _reduce_header(self, faulty: bool, digest: int, flags: Sequence[int]) -> tuple[bool, bool, list[int]]:
        entries = [faulty, digest, -digest, *flags, *[0] * (MAX_FLAGS - len(flags))]
        header = torch.tensor(entries, dtype=torch.int64, device=self._wire)
        dist.all_reduce(header, dist.ReduceOp.MAX, self.group)
        anywhere, most, least, *largest = header.tolist()
        return bool(anywhere), most == -least, largest[: len(flags)]

    def _all_gather(self, content: Any) -> list[Any]:
        stream = io.BytesIO()
        torch.save(content, stream)
        own = torch.frombuffer(stream.getbuffer(), dtype=torch.uint8).to(self._wire)
        lengths = torch.zeros(self.size, dtype=torch.int64, device=self._wire)
        lengths[self.rank] = len(own)
        dist.all_reduce(lengths, group=self.group)
        parts = [own.new_empty(int(lengths.max())) for _ in range(self.size)]
        dist.all_gather(parts, torch.cat([own, own.new_zeros(len(parts[0]) - len(own))]), self.group)
        return [
            content
            if rank == self.rank
            else torch.load(io.BytesIO(part[:length].cpu().numpy().data), self._device, weights_only=True)
            for rank, (part, length) in enumerate(zip(parts, lengths.tolist(), strict=True))
        ]


def _explain(reports: Sequence[Any]) -> Exception:
    """Make the error that says how the ranks differ. `reports` holds each one's facts or exception."""
    for rank, report in enumerate(reports):
        if isinstance(report, str):
            return RuntimeError(f"rank {rank} of the `process_group` raised {report}")
    rank, facts = next((rank, facts) for rank, facts in enumerate(reports) if facts != reports[0])
    name = next(name for name in facts if facts[name] != reports[0].get(name))
    return ValueError(
        f"the ranks of the `process_group` differ in their {name}: rank 0 has {reports[0].get(name)}, but "
        f"rank {rank} has {facts[name]}; make that the same on all of them"
    )
