"""The needed nodes of a graph as a routine of the interpreter."""

from collections import Counter
from collections.abc import Collection, Sequence
from itertools import chain

import numpy as np
import torch
from torch import Tensor

from ..batch.allocation import allocate, check_addressable
from ..interpreter import Routine
from ..interpreter import instructions as op
from .graph import INPUT, ONE, SHARED, SOURCES, STOP, Graph

# The members that go through an instruction together: the most whose slots fit in so many cached numbers.
BLOCKS, CACHED_ENTRIES = (256, 128, 64), 2**15
# A slot is an odd number of cache lines long, so that reading one member across them uses the whole cache.
PADDING = 8


class TracedProgram:
    """Computes `tables` of nodes.

    What follows from the shared inputs alone is computed once, by `bind`, and enters as the lines' numbers.
    """

    def __init__(self, graph: Graph, tables: Sequence[Sequence[int]], hoists: bool = True) -> None:
        results, self._widths = list(chain.from_iterable(tables)), [len(table) for table in tables]
        shared = _find_shared(graph) if hoists else graph.numbers
        uses = _count_uses(graph, results, shared)
        first = len(SOURCES) + len(tables)  # the buffer of the first slot
        # Going backwards, a node takes its slot at its last use and frees it where it is computed.
        slots = {node: slot for slot, node in enumerate(dict.fromkeys(results), first)}
        code, start = [], max(graph.inputs)
        for buffer, width in enumerate(self._widths, len(SOURCES)):
            code.append([op.MOVE, buffer, first, 0, 0, width, 1, start])
            start += width
        end, free, numbered = first + len(slots), list[int](), [0] * len(code)
        for node in range(max(results), -1, -1):
            if node not in slots:
                continue
            operation, operands, number = _translate(graph, node, shared, uses)
            line = [operation, slots[node], 0, 0, 0, 1, 0, 0]
            if operation == INPUT:
                line[0] = op.MOVE
                line[2] = operands[0]
                line[6] = graph.inputs[operands[0]]
                line[7] = operands[1]
                operands = ()
            for place, operand in enumerate(operands, 2):
                if operand not in slots:
                    slots[operand], end = (free.pop(), end) if free else (end, end + 1)
                line[place] = slots[operand]
            free.append(slots[node])  # Only now: a loop that writes over its operand is not vectorised.
            code.append(line)
            numbered.append(number)
        strides = [8 * width for width in graph.inputs + self._widths]
        block = next((block for block in BLOCKS if block * (end - first) <= CACHED_ENTRIES), BLOCKS[-1])
        table = [*range(max(graph.inputs)), *((block + PADDING) * (slots[node] - first) for node in results)]
        self._routine = Routine(code[::-1], table, strides, [block + PADDING] * (end - first), block)
        self._inputs = list(graph.inputs)
        self._sources_read = {graph.nodes[node][1] for node in uses if _is_read(graph, node, shared)}
        self._numbers = np.array([graph.numbers.get(node, 0.0) for node in numbered[::-1]])
        lines = [line for line, node in enumerate(numbered[::-1]) if node not in graph.numbers]
        self._lines, nodes = np.array(lines, np.int64), [numbered[-1 - line] for line in lines]
        self._hoisted = TracedProgram(graph, [nodes], hoists=False) if nodes else None

    def bind(self, shared: Tensor) -> Tensor:
        """Give the numbers to run with, from the shared inputs as one row."""
        numbers = self._numbers.copy()
        if (hoisted := self._hoisted) is not None:
            numbers[self._lines] = hoisted(torch.from_numpy(hoisted._numbers), {SHARED: shared})[0][0].numpy()
        return torch.from_numpy(numbers)

    def __call__(self, numbers: Tensor, inputs: dict[int, Tensor]) -> list[Tensor]:
        """Give each table as (members, width), from each source that is read as (members, columns)."""
        if missing := self._sources_read.difference(inputs):
            raise ValueError(f"a traced program reads the sources {sorted(missing)}, which it was not given")
        size, addresses = len(next(iter(inputs.values()))), [0] * len(SOURCES)
        inputs = {source: tensor.contiguous() for source, tensor in inputs.items()}
        check_addressable(inputs.values(), [(size, self._inputs[source]) for source in inputs], torch.float64)
        for source, tensor in inputs.items():
            addresses[source] = tensor.data_ptr()
        tables = [allocate((size, width), torch.float64) for width in self._widths]
        self._routine(numbers, addresses + [table.data_ptr() for table in tables], size)
        return tables


def _find_shared(graph: Graph) -> set[int]:
    """Find the nodes that are the same for all members."""
    shared = set(graph.numbers)
    for place, (operation, *operands) in enumerate(graph.nodes):
        if operands[0] == SHARED if operation == INPUT else shared.issuperset(operands):
            shared.add(place)
    return shared


def _is_read(graph: Graph, node: int, shared: Collection[int]) -> bool:
    return graph.nodes[node][0] == INPUT and node not in shared


def _count_uses(graph: Graph, results: list[int], shared: Collection[int]) -> Counter[int]:
    uses = Counter(results)
    for node in range(max(results), -1, -1):
        if node in uses and node not in shared and graph.nodes[node][0] != INPUT:
            for operand in graph.nodes[node][1:]:
                uses[operand] += 1
    return uses


def _translate(
    graph: Graph, node: int, shared: Collection[int], uses: Counter[int]
) -> tuple[int, Sequence[int], int]:
    """Give an operation, the nodes that it reads, and the shared node that is its number."""
    operation, operands = graph.nodes[node][0], graph.nodes[node][1:]
    if node in shared:
        return op.CONSTANT, (), node
    if operation in (op.MUL, op.ADD):
        for number, other in (operands, operands[::-1]):
            if number in shared:
                return op.SCALE if operation == op.MUL else op.SHIFT, (other,), number
    if operation == op.ADD:
        # A product that nothing else needs is not worth a slot.
        for other, product in (operands, operands[::-1]):
            if graph.nodes[product][0] == op.MUL and uses[product] == 1:
                kind, factors, number = _translate(graph, product, shared, uses)
                return op.ADD_SCALED if kind == op.SCALE else op.ADD_PRODUCT, (*factors, other), number
    return (op.SCALE, operands, ONE) if operation == STOP else (operation, operands, ONE)
