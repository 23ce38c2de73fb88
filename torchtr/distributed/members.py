"""Splits the batch of `minimize` over the ranks, and puts their Results together again."""

from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import fields, replace
from typing import Any

import torch
from torch import Tensor

from ..batch import perturbation_direction
from ..internals.torch_names import tree_flatten, tree_leaves, tree_unflatten
from ..options import Options
from ..plan import load_plan, store_plan
from ..problem.bounds import Bounds
from ..problem.plain import PlainFunctions
from ..result import Result
from .collectives import Collectives

SAME_DATA = 1e-4  # of its norm: data that ranks have computed in float32 may differ by rounding


class Partition:
    """The members that this process solves. On its own, that is all of them."""

    def __init__(self, options: Options) -> None:
        self.watched = options.callback is not None  # whether a callback needs each iteration's Result

    def claim(self, functions: PlainFunctions, bounds: Bounds) -> Tensor:
        """Give the places of these members in the batch."""
        return torch.arange(functions.variables.size, device=functions.variables.device)

    def anywhere(self, flag: bool) -> bool:
        """Tell whether `flag` is set in any process that this one keeps step with."""
        return flag

    def gather(self, own: Result) -> Result:
        """Gather the Result of all members."""
        return own


class _Interleaved(Partition):
    """Rank r takes members r, r + ranks, ..., so that a batch sorted by difficulty is still shared fairly.

    The ranks meet at the start and at the end, and after each iteration only if one has a callback.
    """

    def __init__(self, options: Options, collectives: Collectives) -> None:
        super().__init__(options)
        self._collectives, self._size = collectives, 0

    def claim(self, functions: PlainFunctions, bounds: Bounds) -> Tensor:
        collectives, everyone = self._collectives, super().claim(functions, bounds)
        data = [arg for arg in tree_leaves(functions.args) if isinstance(arg, Tensor)]
        facts = {
            "next call": "minimize",
            **collectives.options,
            **functions.variables.layout,
            "dtypes": functions.variables.dtypes,
            "shapes of `args`": [tuple(arg.shape) for arg in data],
        }
        compared = [*data, *bounds]
        reports = collectives.gather(facts, (self.watched, [_fingerprint(part) for part in compared]))
        self.watched, self._size = any(watched for watched, _ in reports), len(everyone)
        for rank, (_, fingerprints) in enumerate(reports):
            for (value, size), (first, _) in zip(fingerprints, reports[0][1], strict=True):
                if abs(value - first) > SAME_DATA * size:
                    raise ValueError(
                        f"ranks 0 and {rank} of the `process_group` have different `args` or bounds; give "
                        "every rank the whole batch, which minimize splits, or drop `process_group`"
                    )
        # A rank with no member of its own repeats the first, so that it knows the shape of a Result.
        rank, ranks = collectives.rank, collectives.size
        return everyone[rank::ranks].contiguous() if rank < self._size else everyone[:1]

    def anywhere(self, flag: bool) -> bool:
        return bool(self._collectives.agree({"next call": "callback"}, [flag])[0]) if self.watched else flag

    def gather(self, own: Result) -> Result:
        own = replace(own, _warm=own._warm | {"envelopes": None})  # Each rank has met other kinks.
        counts = ("qp_solves", "qp_rescues", "seconds", "plan", "_layout")
        names = [field.name for field in fields(own) if field.name not in counts]
        tensors, structure = tree_flatten({name: getattr(own, name) for name in names})
        facts = {"next call": "Result", **{name: own._layout[name] for name in ("constraints", "row count")}}
        content = {"tensors": tensors, **{name: getattr(own, name) for name in counts}}
        content["plan"] = store_plan(own.plan)
        parts = self._collectives.gather(facts, content)[: max(self._size, 1)]
        merged = list(map(self._interleave, zip(*(part["tensors"] for part in parts), strict=True)))
        return replace(
            own,
            **tree_unflatten(merged, structure),
            qp_solves=sum(part["qp_solves"] for part in parts),
            qp_rescues=sum(part["qp_rescues"] for part in parts),
            seconds={name: max(part["seconds"][name] for part in parts) for name in own.seconds},
            plan=load_plan(parts[0]["plan"]),
            _layout=parts[0]["_layout"],
        )

    def _interleave(self, pieces: tuple[Tensor | None, ...]) -> Tensor | None:
        """Put the ranks' pieces of a tensor together, in the order of the batch.

        A rank has a quasi-Newton memory only once a member needs it; the others' is then zero.
        """
        present = [(rank, piece) for rank, piece in enumerate(pieces) if piece is not None]
        if not present:
            return None
        widest = max((piece for _, piece in present), key=lambda piece: piece.shape[1:].numel())
        merged = widest.new_zeros(self._size, *widest.shape[1:])
        for rank, piece in present:
            if piece.numel():
                merged[rank :: self._collectives.size] = piece
        return merged


@contextmanager
def open_partition(options: Options, x0: Any) -> Iterator[Partition]:
    """Give this process its share. An exception inside is raised on every rank."""
    if options.process_group is None:
        yield Partition(options)
        return
    if not options.batched:
        raise ValueError(
            "minimize splits the members of a batch over the `process_group`, but got one problem; pass "
            "batched=True, or use TRNLP, which averages one problem over the ranks' shards of its data"
        )
    device = next((leaf.device for leaf in tree_leaves(x0) if isinstance(leaf, Tensor)), torch.device("cpu"))
    collectives = Collectives(options, device)
    with collectives.together():
        yield _Interleaved(options, collectives)
        collectives.agree({"next call": "return"})


def _fingerprint(tensor: Tensor) -> tuple[float, float]:
    """Give a number that other data move but rounding hardly does, and the norm to compare it by."""
    flat = (tensor.abs() if tensor.is_complex() else tensor).reshape(1, -1).double().nan_to_num(0.0, 0.0, 0.0)
    return float((flat * perturbation_direction(flat)).sum()), float(torch.linalg.vector_norm(flat))
