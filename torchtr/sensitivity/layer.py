"""Joins a Result to the graph of whatever its problem depends on.

With the conditions R(x, y, z; θ) = 0 and their symmetric matrix K, the solution moves by −K⁻¹·dR. By the
envelope theorem, the loss moves as the Lagrangian does.
"""

from collections.abc import Sequence
from dataclasses import replace
from typing import Any

import torch
from torch import Tensor
from torch.nn.functional import pad

from ..batch import choose, dot, indices, take
from ..linalg.factorisations import MAX_MATRICES
from ..planning.planner import Planner
from ..problem.functions import Functions
from ..problem.plain import PlainFunctions
from ..problem.rows import map_nesting
from ..result import Result
from ..status import Status
from .compiled import solve_in_program
from .conditions import Conditions, KktPoint, Triple, offset_bounds, read_solution, requires_grad
from .faults import Fault, Reporter
from .implicit import Parts, apply_operation
from .system import solve_conditions
from .tape import TapeConditions, find_sources

Bounds = Sequence[Sequence[Any]]  # the lower and the upper one of each tensor, as they were given


def attach_gradients(result: Result, planner: Planner, functions: PlainFunctions, bounds: Bounds) -> Result:
    """Put graphs on the Result, if its problem depends on anything that requires grad."""
    problem, (x, status) = planner.problem, (result._warm[key] for key in ("x", "status"))
    sources = [bound for side in bounds for bound in side if requires_grad(bound)]
    if not (sources := sources or find_sources(problem, functions, x, status != Status.NON_FINITE)):
        return result
    whole = read_solution(result, problem)
    chunks = [TapeConditions(planner, functions, point) for point in split_solved(planner, whole, status)]
    layer = Layer(functions, whole, result.loss.reshape(-1), chunks, bounds)
    return replace(result, **layer.attach(sources, planner.options.multiplier_grad))


def split_solved(planner: Planner, whole: KktPoint, status: Tensor) -> list[KktPoint]:
    """Split the members that have succeeded into chunks."""
    solved, most = indices(status == Status.OPTIMAL), min(planner.placement.chunk, MAX_MATRICES)
    if 0 < len(solved) == len(status) <= most:
        return [whole]
    return [take(whole, members) for members in solved.split(most) if len(members)]


class Layer:
    """The `Operation` from the inputs of the chunks' conditions, and x − bound, to x, y, z and the loss."""

    def __init__(
        self,
        functions: Functions,
        whole: KktPoint,
        loss: Tensor,
        chunks: Sequence[Conditions],
        bounds: Bounds,
    ) -> None:
        self._variables, self._rows, self._chunks = functions.variables, functions.rows, chunks
        self._outputs = whole.x, whole.multipliers, whole.bound_multipliers, loss.double()
        self._offsets, self._reporter = (
            offset_bounds(bounds, self._variables, whole),
            Reporter(self._variables.batched),
        )
        self._inputs = [
            *(part for chunk in chunks for part in chunk.inputs),
            *([] if self._offsets is None else [self._offsets]),
        ]

    def attach(self, sources: Sequence[Tensor], with_multipliers: bool) -> dict[str, Any]:
        """Give the Result's fields that have graphs. If no member has succeeded, the `sources` get zeros."""
        self._inputs = self._inputs if self._chunks else list(sources)
        x, multipliers, bound_multipliers, loss = apply_operation(self, self._inputs)
        variables = self._variables

        def convert(tensor: Tensor) -> Tensor:
            return (tensor if variables.batched else tensor[0]).to(variables.real_dtype)

        fields = {"x": variables.arrange(variables.unflatten(x)), "loss": convert(loss)}
        if with_multipliers:
            named = self._rows.split(multipliers)
            fields["multipliers"] = map_nesting(self._rows.nesting, lambda name: convert(named[name]))
            fields["bound_multipliers"] = variables.arrange(variables.unflatten(bound_multipliers))
        return fields

    def evaluate(self, inputs: Sequence[Tensor], is_mapped: bool) -> Sequence[Tensor]:
        return [output.unsqueeze(0).clone() for output in self._outputs]

    def is_differentiable(self, place: int) -> bool:
        return True

    def pull(self, seeds: Parts) -> Parts:
        count = next(len(seed) for seed in seeds if seed is not None)
        needs_system, loss = any(seed is not None for seed in seeds[:3]), seeds[3]
        *sides, _ = _bring_members_first(seeds, self._outputs, count)
        faults, found, offsets = self._make_faults(), list[Tensor | None](), torch.zeros_like(sides[0])
        for chunk in self._chunks:
            point, m = chunk.point, chunk.point.multipliers.shape[1]
            variables, rows, bounds = (self._select(side, point) for side in sides)
            rows, stationarity, weight = pad(rows, (0, m - rows.shape[2])), None, None
            if needs_system:  # Otherwise all three are zero.
                stationarity, rows, bounds = self._solve(chunk, Triple(variables, rows, bounds), faults)
            if loss is not None:
                weight = self._select(loss[:, 0].T, point)
                rows = rows + weight.unsqueeze(2) * point.multipliers.unsqueeze(1)
                bounds = bounds + weight.unsqueeze(2) * point.bound_multipliers.unsqueeze(1)
            found += chunk.pull(stationarity, rows, weight)
            if self._offsets is not None:
                offsets.index_copy_(0, point.members, bounds)
        self._reporter.report(faults)
        if not self._chunks:
            return [source.new_zeros(count, 1, *source.shape) for source in self._inputs]
        found += [] if self._offsets is None else [offsets]
        return [None if part is None else part.transpose(0, 1).unsqueeze(1) for part in found]

    def push(self, tangents: Parts) -> Parts:
        count = next(len(part) for part in tangents if part is not None)
        outputs, faults = _bring_members_first([None] * 4, self._outputs, count), self._make_faults()
        given = _bring_members_first(tangents, self._inputs, count) if self._chunks else []
        offsets = torch.zeros_like(outputs[0]) if self._offsets is None or not given else given.pop()
        for chunk in self._chunks:
            own, given, point = given[: len(chunk.inputs)], given[len(chunk.inputs) :], chunk.point
            (stationarity, rows, loss), bounds = chunk.push(own), self._select(offsets, point)
            loss = (
                loss
                + dot(rows, point.multipliers.unsqueeze(1))
                + dot(bounds, point.bound_multipliers.unsqueeze(1))
            )
            x, rows, bounds = self._solve(chunk, Triple(stationarity, rows, bounds), faults)
            for output, part in zip(
                outputs, (x, rows[..., : outputs[1].shape[2]], bounds, loss), strict=True
            ):
                output.index_copy_(0, point.members, part)
        self._reporter.report(faults)
        return [output.transpose(0, 1).unsqueeze(1) for output in outputs]

    def _make_faults(self) -> Tensor:
        """Give each member the fault of having failed, unless it is in a chunk."""
        faults = torch.full_like(self._outputs[3], Fault.FAILED, dtype=torch.int64)
        for chunk in self._chunks:
            faults.index_fill_(0, chunk.point.members, Fault.NONE)
        return faults

    def _solve(self, chunk: Conditions, sides: Triple, faults: Tensor) -> Triple:
        """Multiply by −K⁻¹, and note the chunk's faults."""

        def moves() -> bool:
            return self._offsets is not None or chunk.has_moving_limits()

        quick = chunk.trace and solve_in_program(chunk.trace, chunk.point, sides, chunk.epsilon)
        if quick and not bool(quick[1].any()):
            return Triple(*map(torch.neg, quick[0]))
        found, own = solve_conditions(chunk.linearise(), chunk.point, sides, moves)
        faults.index_copy_(0, chunk.point.members, own)
        found = choose(quick[1], found, quick[0]) if quick else found
        return Triple(*map(torch.neg, found))

    def _select(self, part: Tensor, point: KktPoint) -> Tensor:
        return part if len(part) == len(point.members) else part.index_select(0, point.members)


def _bring_members_first(parts: Parts, likes: Sequence[Tensor], count: int) -> list[Tensor]:
    """Turn (seeds, one call, members, …) into (members, seeds, …), with the zeros written out."""
    return [
        like.new_zeros(len(like), count, *like.shape[1:]) if part is None else part[:, 0].transpose(0, 1)
        for part, like in zip(parts, likes, strict=True)
    ]
