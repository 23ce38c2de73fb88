"""The needed nodes of a graph as a function of the compiler's."""

from collections import Counter
from collections.abc import Collection, Sequence
from functools import cache
from itertools import chain
from typing import Any

import torch
from torch import Tensor

from ..compiler import operations as op
from ..compiler.control import call
from ..compiler.executable import Function, Launch, Linked
from ..compiler.fusion import Programs
from ..compiler.program import BOOLEAN, REAL, Program, Value, prune
from .graph import INPUT, PREDICATES, SHARED, STOP, Graph

Row = tuple[int, ...]


class TracedProgram:
    """Computes `tables` of nodes, from a row of each of the `sources`. Those without entries are left out.

    What follows from the shared inputs alone is computed once, by `bind`.
    """

    def __init__(self, graph: Graph, tables: Sequence[Sequence[int]], sources: Sequence[int]) -> None:
        self.sources = [source for source in sources if graph.inputs[source]]
        self.widths = [len(table) for table in tables]
        shared = graph.numbers if SHARED in sources else _find_shared(graph)
        program, hoisted = _translate(graph, list(chain(*tables)), self.sources, shared)
        program.tables = [width for width in self.widths if width]
        self.function = Function(program)
        self._hoisted = TracedProgram(graph, [hoisted], [SHARED]) if hoisted else None
        self._latest: tuple[bytes, Linked] | None = None

    def bind(self, shared: Tensor) -> Linked:
        """Give the function for these shared inputs, which come as one row."""
        key, latest, hoisted = shared.numpy().tobytes() if self._hoisted else b"", self._latest, self._hoisted
        if latest is None or latest[0] != key:
            numbers: Any = (
                [] if hoisted is None else hoisted(hoisted.bind(shared), {SHARED: shared})[0][0].numpy()
            )
            self._latest = latest = key, self.function.bind(numbers)
        return latest[1]

    def __call__(self, linked: Linked, inputs: dict[int, Tensor]) -> list[Tensor]:
        """Give each table as (members, width), from each source as (members, columns)."""
        rows = tuple(inputs[source] for source in self.sources)
        if not all(row.is_cpu and row.dtype == torch.float64 for row in rows):
            raise ValueError("a traced program needs float64 tensors on the CPU")
        found = _find_caller(tuple(self.widths)).run(rows, Launch(lambda _: linked))
        return [rows[0].new_empty(0, width) for width in self.widths] if found is None else list(found[0])


def call_function(name: str, rows: Sequence[Tensor], widths: Sequence[int]) -> tuple[Tensor, ...]:
    """Record a call of the function that will be linked by this name, and give its tables."""
    operands = [row for row in rows if row.shape[1]]
    found = iter(call(name, operands, [(width,) for width in widths if width]))
    return tuple(next(found) if width else rows[0][:, :0] for width in widths)


@cache
def _find_caller(widths: Row) -> Programs:
    def evaluate(*rows: Tensor) -> tuple[Tensor, ...]:
        return call_function("trace", rows, widths)

    return Programs(evaluate)


def _find_shared(graph: Graph) -> set[int]:
    """Find the nodes that are the same for all members."""
    shared = set(graph.numbers)
    for place, (operation, *operands) in enumerate(graph.nodes):
        if operands[0] == SHARED if operation == INPUT else shared.issuperset(operands):
            shared.add(place)
    return shared


def _count_uses(graph: Graph, results: list[int], shared: Collection[int]) -> Counter[int]:
    uses = Counter(results)
    for node in range(max(results), -1, -1):
        if node in uses and node not in shared and graph.nodes[node][0] != INPUT:
            for operand in graph.nodes[node][1:]:
                uses[operand] += 1
    return uses


def _translate(
    graph: Graph, results: list[int], sources: Sequence[int], shared: Collection[int]
) -> tuple[Program, list[int]]:
    """Give the program for these nodes, and the nodes that are its shared numbers."""
    program, nodes, uses = Program("trace"), graph.nodes, _count_uses(graph, results, shared)
    parameters = {
        source: [Value(op.PARAMETER, (), REAL, 1) for _ in range(graph.inputs[source])] for source in sources
    }
    program.parameters, lines, hoisted = list(parameters.values()), program.block.lines, []
    values: dict[int, Value] = {}
    for node in sorted(uses):
        operation, *operands = nodes[node]
        if node in graph.numbers:
            values[node] = program.constant([float(graph.numbers[node])])
        elif node in shared:
            values[node] = Value(op.SHARED_NUMBER, (), REAL, 1)
            hoisted.append(node)
        elif operation == INPUT:
            values[node] = parameters[operands[0]][operands[1]]
        elif operation == STOP:
            values[node] = values[operands[0]]
        else:
            read = [values[operand] for operand in operands]
            if operation == op.WHERE and read[0].dtype != BOOLEAN:
                read[0] = program.block.add(op.UNEQUAL, (read[0], program.constant([0.0])), BOOLEAN, 1)
            elif operation == op.ADD:
                # A product that nothing else needs is not worth a line.
                for place, operand in enumerate(operands):
                    if uses[operand] == 1 and nodes[operand][0] == read[place].operation == op.MUL:
                        operation, read = op.ADD_PRODUCT, [*read[place].operands, read[1 - place]]
                        break
            values[node] = Value(operation, tuple(read), BOOLEAN if operation in PREDICATES else REAL, 1)
            lines.append(values[node])
    program.shared = [values[node] for node in hoisted]
    program.block.results = [values[node] for node in results]
    prune(program.block)
    return program, hoisted
