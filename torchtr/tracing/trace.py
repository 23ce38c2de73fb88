"""One member's evaluation as a graph, from a recording, and the programs for its values and derivatives."""

import math
from collections.abc import Sequence
from functools import lru_cache, reduce
from itertools import chain
from typing import Any, NamedTuple

import numpy as np
import torch
from torch import Tensor

from ..internals.torch_names import disable_autocast, get_schema
from ..linalg import Pattern
from .clearance import measure_clearance
from .complex_numbers import Complex
from .graph import DATA, INPUT, MAXIMUM, SHARED, VARIABLES, WEIGHTS, ZERO, Graph, Untraceable
from .program import TracedProgram
from .recording import Input, Operand, Recording, counts_members, find_tensors
from .sweep import Entries, differentiate
from .symbols import Symbols
from .tracer import Tracer

# A call on a whole batch is replayed on this many members: one to trace, and one that it must not depend on.
REPLAYED_MEMBERS = 2
SIZES = {"size", "shape", "end", "length", "stride", "storage_offset", "input_sizes"}  # as arguments
MAX_TRACES = 32
# The programs of a trace. The last gives the residuals with their Jacobian.
VALUES, RESIDUALS, MISFIT = "values", "residuals", "misfit"
CLEARANCE = "clearance"  # from the nearest kink
# Those of the derivatives write whole matrices, or only the entries of their patterns.
FIRST_ORDER, SPARSE_FIRST_ORDER = "first derivatives", "sparse first derivatives"
SECOND_ORDERS = SECOND_ORDER, SPARSE_SECOND_ORDER = "second derivatives", "sparse second derivatives"
SPARSE_ORDERS = SPARSE_FIRST_ORDER, SPARSE_SECOND_ORDER
DERIVATIVE_ORDERS = FIRST_ORDER, SECOND_ORDER, *SPARSE_ORDERS
POINT = VARIABLES, DATA  # the sources that every program takes


class Patterns(NamedTuple):
    jacobian: Pattern
    hessian: Pattern


def name_order(with_hessian: bool, is_sparse: bool) -> str:
    return DERIVATIVE_ORDERS[with_hessian + 2 * is_sparse]


class Trace:
    """The graph of a recording. It builds each program once, and remembers a failure too."""

    def __init__(self, recording: Recording, limit: int, dtypes: frozenset[torch.dtype]) -> None:
        self._graph = Graph(limit)
        self._programs: dict[str, TracedProgram | Untraceable] = {}
        self._failure: Untraceable | None = None
        self.agreements: set[tuple[str, bool]] = set()  # with autograd: the order, and whether at a start
        self.unused: Tensor | None = None  # (1, n): the variables that autograd does not reach
        self._patterns: Patterns | None = None
        self._second_order: tuple[Graph, Entries, Entries] | Untraceable | None = None
        self._waiting: tuple[Recording, frozenset[torch.dtype]] | None = recording, dtypes

    def _replay_once(self) -> None:
        """Build the graph. That waits for the first program, since the plan may do without any."""
        if self._waiting is None:
            return
        (recording, dtypes), self._graph = self._waiting, Graph(self._graph.limit)
        try:
            self._replay(recording, Tracer(self._graph, dtypes))
        except Untraceable as reason:
            self._failure = reason.with_traceback(None)
        except (IndexError, ValueError):  # Shapes have changed with the number of members.
            self._failure = Untraceable("they do not treat each member alike")
        self._waiting = None

    def get_program(self, order: str) -> TracedProgram:
        """Get the program for the Values and the derivatives up to `order`. The second needs WEIGHTS.

        After the Values come a sum that is finite only if all derivatives are, the gradient, the Jacobian and
        the Hessian. RESIDUALS gives those instead, and MISFIT their Jacobian too.
        """
        if order not in self._programs:
            self._replay_once()
            try:
                self._programs[order] = self._failure or self._build_program(order)
            except Untraceable as reason:
                self._programs[order] = reason.with_traceback(None)
        if isinstance(program := self._programs[order], Untraceable):
            raise Untraceable(*program.args)
        return program

    def _build_program(self, order: str) -> TracedProgram:
        if order == VALUES:
            return TracedProgram(self._graph, self._values, POINT)
        if order == RESIDUALS:
            return TracedProgram(self._graph, [self._residuals], POINT)
        if order == CLEARANCE:
            graph = self._graph.copy()
            return TracedProgram(graph, [[measure_clearance(graph, self._outputs)]], POINT)
        n, rows = len(self._variables), len(self._residuals if order == MISFIT else self._outputs)
        if order in SECOND_ORDERS:
            graph, first, second = self._differentiate_twice()
        else:
            graph = self._graph.copy()
            first, second = differentiate(
                graph, self._residuals if order == MISFIT else self._outputs, self._variables, None
            )
        if order == MISFIT:
            return TracedProgram(graph, [self._residuals, _write_out(graph, first, range(rows), n)], POINT)
        if order in SPARSE_ORDERS:
            jacobian, hessian = self.find_patterns()
            matrices = (
                _list_entries(first, jacobian, 1),
                _list_entries(second, hessian, 0) if order in SECOND_ORDERS else [],
            )
        else:
            matrices = (
                _write_out(graph, first, range(1, rows), n),
                _write_out(graph, second, range(n * (order == SECOND_ORDER)), n),
            )
        tables = [_write_out(graph, first, range(1), n), *matrices]
        total = reduce(graph.add, sorted(set(chain(*tables))), ZERO)
        return TracedProgram(graph, [*self._values, [total], *tables], (*POINT, WEIGHTS))

    def build_pullback(self, n: int) -> TracedProgram:
        """Build the program of a `Pullback`. The variables after the first `n` are the data."""
        self._replay_once()
        if self._failure is not None:
            raise Untraceable(*self._failure.args)
        graph = self._graph.copy()

        def weigh(nodes: Sequence[int]) -> int:
            return reduce(graph.add, [graph.mul(graph.input(WEIGHTS), node) for node in nodes], ZERO)

        lagrangian = graph.add(self._outputs[0], weigh(self._outputs[1:]))
        slopes, _ = differentiate(graph, [lagrangian], self._variables, None)
        total = graph.add(
            weigh(_write_out(graph, slopes, range(1), n)), weigh([*self._outputs, *self._limits])
        )
        gradient, _ = differentiate(graph, [total], self._variables, None)
        return TracedProgram(
            graph, [_write_out(graph, gradient, range(1), len(self._variables))[n:]], (*POINT, WEIGHTS)
        )

    def find_patterns(self) -> Patterns:
        """Find where the derivatives may be other than zero, or raise `Untraceable`."""
        if self._patterns is None:
            (_, first, second), n = self._differentiate_twice(), len(self._variables)
            # A program has no tensor without entries, so the Jacobian gets one in any case.
            rows = [(row - 1, column) for row, column in first if row] or [(0, 0)]
            places = [*second, *zip(range(n), range(n), strict=True)]
            shapes = (len(self._outputs) - 1, n), (n, n)
            self._patterns = Patterns(
                *(
                    Pattern.of(np.transpose(part), shape)
                    for part, shape in zip((rows, places), shapes, strict=True)
                )
            )
        return self._patterns

    def _differentiate_twice(self) -> tuple[Graph, Entries, Entries]:
        self._replay_once()
        if (found := self._failure or self._second_order) is None:
            graph = self._graph.copy()
            try:
                weights = [graph.input(WEIGHTS) for _ in self._outputs]
                found = graph, *differentiate(graph, self._outputs, self._variables, weights)
            except Untraceable as reason:
                found = reason.with_traceback(None)
            self._second_order = found
        if isinstance(found, Untraceable):
            raise Untraceable(*found.args)
        return found

    def _replay(self, recording: Recording, tracer: Tracer) -> None:
        graph, members = self._graph, recording.members
        other = graph.other_member() if members > 1 else ZERO
        inputs = [_declare(tracer, given, members, other) for given in recording.inputs]
        results: list[Tensor] = []
        flags: dict[int, bool] = {}

        def decode(value: Any, is_size: bool = False) -> Any:
            if isinstance(value, Operand):
                tensor = results[value.place] if value.place >= 0 else inputs[~value.place]
                flags[id(tensor)] = value.differentiable
                return tensor
            if isinstance(value, tuple):
                return [decode(item, is_size) for item in value]
            return _shrink(value, members) if is_size and isinstance(value, int) else value

        with torch.no_grad(), disable_autocast():
            for func, listed, named in recording.operations:
                names = [argument.name for argument in get_schema(func).arguments]
                args = [decode(value, name in SIZES) for name, value in zip(names, listed, strict=False)]
                kwargs = {name: decode(value, name in SIZES) for name, value in named}
                results += find_tensors(tracer.apply(func, args, kwargs, flags))
        loss, rows, lower, upper, *residuals = (
            tracer.read(decode(output), output.differentiable)[0] for output in recording.outputs
        )
        low, high = lower - rows.detach(), upper - rows.detach()
        violations = abs(low.apply(MAXIMUM, -high).apply(MAXIMUM, 0))
        self._values = [part.nodes.ravel().tolist() for part in (loss, low, high, violations)]
        self._outputs = self._values[0] + rows.nodes.ravel().tolist()
        self._limits = lower.nodes.ravel().tolist() + upper.nodes.ravel().tolist()
        self._residuals = [node for part in residuals for node in part.nodes.ravel().tolist()]
        self._variables = [place for place, node in enumerate(graph.nodes) if node[:2] == (INPUT, VARIABLES)]
        if members > 1 and other in graph.find_needed(list(chain(*self._values))):
            raise Untraceable("one member's loss or constraints depend on another's variables or data")


find_trace = lru_cache(maxsize=MAX_TRACES)(Trace)


def _write_out(graph: Graph, entries: Entries, rows: range, n: int) -> list[int]:
    graph.spend(len(rows) * n // 4)
    return [entries.get((row, column), ZERO) for row in rows for column in range(n)]


def _list_entries(entries: Entries, pattern: Pattern, first_row: int) -> list[int]:
    places = zip((pattern.rows + first_row).tolist(), pattern.columns.tolist(), strict=True)
    return [entries.get(place, ZERO) for place in places]


def _declare(tracer: Tracer, given: Input, members: int, other: int) -> Tensor:
    """Make a tensor to replay with. Its numbers do not matter, since the graph has no branches."""
    (source, shape, dtype, axis, content), graph = given, tracer.graph
    if axis is not None:
        shape = (*shape[:axis], shape[axis] // members, *shape[axis + 1 :])
    if source is None:
        entries = np.reshape(content, shape)
    else:
        places = range(math.prod(shape)) if content is None else np.frombuffer(content, np.int64)
        graph.spend(len(places))
        entries = np.full((math.prod(shape), 1 + dtype.is_complex), ZERO)
        nodes = [graph.input(source) for _ in range(len(places) * entries.shape[1])]
        entries[places] = np.reshape(nodes, (len(places), entries.shape[1]))
        entries = entries.reshape(*shape, entries.shape[1])
    if axis is not None:
        rest = entries if source in (SHARED, None) else np.full_like(entries, other)
        entries = np.concatenate([entries] + [rest] * (REPLAYED_MEMBERS - 1), axis)
    if source is None:
        return torch.tensor(entries, dtype=dtype, device="cpu")
    tensor, parts = torch.ones(entries.shape[:-1], dtype=dtype, device="cpu"), np.moveaxis(entries, -1, 0)
    symbols = [Symbols(graph, part) for part in parts]
    tracer.write(tensor, Complex(*symbols) if dtype.is_complex else symbols[0])
    return tensor


def _shrink(size: int, members: int) -> int:
    return size // members * REPLAYED_MEMBERS if counts_members(size, members) else size
