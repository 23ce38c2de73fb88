"""The needed nodes of a graph as instructions for the kernel, and their run over a batch."""

from collections.abc import Iterator, Sequence
from itertools import chain

import numpy as np
import torch
from torch import Tensor

from ..batch.threads import run_in_threads
from . import graph as op
from .graph import Graph

# The kernel is compiled for this many tables of results.
TABLES = 8
# The members that go through an instruction together, and the length of a slot that holds them: an odd
# number of cache lines, so that reading one member across the slots uses the whole cache.
LANES, SLOT = 64, 72
# Below this many instructions in all a thread costs more than it saves. A result counts as several.
WORK_FOR_A_THREAD, RESULT_COST = 1_000_000, 4


class Program:
    """Computes `tables` of nodes. A slot is used again once its node has had its last use."""

    def __init__(self, graph: Graph, tables: Sequence[Sequence[int]]) -> None:
        results = list(chain.from_iterable(tables))
        # Going backwards, a node takes its slot at its last use and frees it where it is computed.
        slots = {node: slot for slot, node in enumerate(dict.fromkeys(results))}
        self.results = np.array([slots[node] for node in results], np.uint32)
        self.slots = len(slots)
        free: list[int] = []
        code, numbers = [], []
        for node in range(max(results), -1, -1):
            if node not in slots:
                continue
            operation, operands, number = _instruction(graph, node)
            line = [operation, slots[node], 0, 0, 0]
            for place, operand in enumerate(operands, 2):
                if operand not in slots:
                    if not free:
                        free.append(self.slots)
                        self.slots += 1
                    slots[operand] = free.pop()
                line[place] = slots[operand]
            free.append(slots[node])  # Only now: a loop that writes over its operand is not vectorised.
            code.append(line)
            numbers.append(number)
        self.code, self.numbers = np.array(code[::-1], np.uint32), np.array(numbers[::-1], np.float64)
        self.widths = [len(table) for table in tables]

    def __call__(self, inputs: Tensor) -> list[Tensor]:
        """From (members, inputs), each table as (members, width)."""
        from .kernel import run

        size, columns = len(inputs), inputs.contiguous().numpy()
        # NumPy asks for huge pages, without which the first touch of a large table costs more than its sums.
        tables = [np.empty((size, width)) for width in self.widths]
        arrays = (*tables, *[np.empty((size, 0))] * (TABLES - len(tables)))

        def work(slices: Iterator[tuple[int, int]]) -> None:
            room = torch.empty(self.slots, SLOT, dtype=torch.float64, device="cpu").numpy()  # It is aligned.
            for start, end in slices:
                run((self.code, self.numbers, self.results, LANES), columns, arrays, room, start, end)

        operations = size * (len(self.code) + RESULT_COST * len(self.results))
        run_in_threads(work, size, operations // WORK_FOR_A_THREAD, LANES)
        return list(map(torch.from_numpy, tables))


def _instruction(graph: Graph, node: int) -> tuple[int, Sequence[int], float]:
    """An operation, the nodes that it reads, and its number."""
    operation, operands = graph.nodes[node][0], graph.nodes[node][1:]
    if operation in (op.MUL, op.ADD):
        for constant, other in (operands, operands[::-1]):
            if constant in graph.numbers:
                return op.SCALE if operation == op.MUL else op.SHIFT, (other,), graph.numbers[constant]
    elif operation in (op.CONSTANT, op.INPUT):
        return operation, (), operands[0]
    elif operation == op.STOP:
        return op.SCALE, operands, 1.0
    return operation, operands, 0.0
