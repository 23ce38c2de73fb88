"""Gives the solutions of a prepared solver a backward pass that is compiled."""

import threading
from collections.abc import Sequence
from contextlib import suppress
from typing import Any

import torch
from torch import Tensor

from ..batch import take
from ..methods.snapshot import Snapshot
from ..planning.planner import Planner
from ..problem.plain import Args, PlainFunctions
from ..status import Status
from ..tracing import Traced
from ..tracing.frozen import Frozen
from ..tracing.graph import Untraceable
from ..tracing.pullback import Pullback, trace_pullback
from ..tracing.recorded import MemberData
from ..tracing.recording import join_columns
from .conditions import KktPoint
from .layer import Bounds, Layer, split_solved
from .traced import TracedConditions


class PreparedGradients:
    """Keeps the programs, for each choice of the `args` that require grad. Threads may share it."""

    def __init__(self, planner: Planner, trace: Traced, x: Tensor, members: Tensor) -> None:
        self._planner, self._trace, self._place, self._lock = planner, trace, (x, members), threading.Lock()
        self._programs: dict[tuple[bool, ...], tuple[Frozen, Pullback] | None] = {}

    def is_refused(self, live: Sequence[bool]) -> bool:
        """Tell whether it has turned out that these of the data need autograd. The bounds alone do."""
        return not any(live) or self._programs.get(tuple(live), ()) is None

    def attach(
        self, functions: PlainFunctions, args: Args, solved: Snapshot, data: MemberData, bounds: Bounds
    ) -> dict[str, Any] | None:
        """Give the fields of the Result that have graphs, or None if that must be left to autograd."""
        (point, _, _, warm, _), tensors, size = solved, functions.list_data(args), functions.variables.size
        if (programs := self._find_programs(functions, args, solved)) is None:
            return None
        x, multipliers = point.x, point.multipliers
        whole = KktPoint(
            self._place[1], x, *multipliers, *data.bounds, warm.scaling.loss, warm.scaling.variables
        )
        sources = [part for part in tensors if part.requires_grad]
        rows = (
            torch.cat([part.reshape(size, -1).double() for part in sources], 1),
            join_columns([part for part in tensors if not part.requires_grad], size),
            data.data,
        )
        chunks = []
        for own in split_solved(self._planner, whole, warm.status):
            *parts, joined = rows if own is whole else take(rows, own.members)
            trace = programs[0]._replace(data=joined.clone())
            chunks.append(TracedConditions(trace, programs[1], own, parts, self._planner.problem.epsilon))
        return Layer(functions, whole, point.loss, chunks, bounds).attach(
            sources, self._planner.options.multiplier_grad
        )

    def _find_programs(
        self, functions: PlainFunctions, args: Args, solved: Snapshot
    ) -> tuple[Frozen, Pullback] | None:
        tensors, sound = functions.list_data(args), solved.warm.status == Status.OPTIMAL
        if (key := tuple(part.requires_grad for part in tensors)) not in self._programs and sound.any():
            member, programs = int(sound.byte().argmax()), None
            with self._lock, suppress(Untraceable, RuntimeError):  # Autograd may have no second derivatives.
                trace = self._planner.freeze_trace(*self._place, is_demanded=True)
                if trace is not None and all(
                    part.is_cpu and not part.is_complex() for part in tensors if part.requires_grad
                ):
                    programs = trace, trace_pullback(functions, args, solved.point.x, member, self._trace)
            self._programs[key] = programs
        return self._programs.get(key)
