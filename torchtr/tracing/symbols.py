"""Arrays of a graph's nodes, with arithmetic that broadcasts."""

from __future__ import annotations

import math
from collections.abc import Callable
from functools import partial
from typing import Any

import numpy as np

from . import graph as op
from .graph import Graph

ZEROS_FOR_AN_OPERATION = 100  # NumPy passes over so many in the time that a node takes.


def count_work(nodes: np.ndarray) -> int:
    return np.count_nonzero(nodes) + nodes.size // ZEROS_FOR_AN_OPERATION


class Symbols:
    """What the rules see in the place of a tensor. Numbers may take part in any operation."""

    def __init__(self, graph: Graph, nodes: Any) -> None:
        self.graph, self.nodes = graph, np.asarray(nodes, np.int64)

    def like(self, other: Any) -> Symbols:
        """Give a number, or Symbols, as Symbols of this graph."""
        return other if isinstance(other, Symbols) else Symbols(self.graph, self.graph.constant(float(other)))

    def each(self, build: Callable[..., int], *others: Any) -> Symbols:
        """Apply `build` to the matching nodes of this array and the others."""
        arrays = [self.nodes, *(self.like(other).nodes for other in others)]
        shape = self.nodes.shape
        if any(array.shape != shape for array in arrays):
            arrays = list(np.broadcast_arrays(*arrays))
            shape = arrays[0].shape
        self.graph.spend(math.prod(shape))
        built = list(map(build, *(array.ravel().tolist() for array in arrays)))
        return Symbols(self.graph, np.array(built, np.int64).reshape(shape))

    def apply(self, operation: str, *others: Any) -> Symbols:
        return self.each(partial(self.graph.apply, operation), *others)

    def where(self, chosen: Any, other: Any) -> Symbols:
        """Take `chosen` where this condition holds."""
        return self.each(self.graph.where, chosen, other)

    def equals(self, other: Any) -> Symbols:
        return self.apply(op.EQUAL, other)

    def detach(self) -> Symbols:
        return self.map_nonzeros(self.graph.stop)

    def map_nonzeros(self, build: Callable[[int], int]) -> Symbols:
        """Apply `build` to each node but the constant zero."""
        nodes, kept = self.nodes.copy(), self.nodes != op.ZERO
        nodes[kept] = Symbols(self.graph, nodes[kept]).each(build).nodes
        return Symbols(self.graph, nodes)

    def __getitem__(self, index: Any) -> Symbols:
        return Symbols(self.graph, self.nodes[index])

    def __add__(self, other: Any) -> Symbols:
        return self.each(self.graph.add, other)

    def __mul__(self, other: Any) -> Symbols:
        return self.each(self.graph.mul, other)

    __radd__, __rmul__ = __add__, __mul__

    def __sub__(self, other: Any) -> Symbols:
        return self.apply(op.SUB, other)

    def __rsub__(self, other: Any) -> Symbols:
        return self.like(other) - self

    def __truediv__(self, other: Any) -> Symbols:
        return self.apply(op.DIV, other)

    def __rtruediv__(self, other: Any) -> Symbols:
        return self.like(other) / self

    def __pow__(self, other: Any) -> Symbols:
        return self.each(self.graph.power, other)

    def __neg__(self) -> Symbols:
        return self.map_nonzeros(partial(self.graph.mul, op.MINUS_ONE))

    def __abs__(self) -> Symbols:
        return self.apply(op.ABS)

    def __lt__(self, other: Any) -> Symbols:
        return self.apply(op.LESS, other)

    def __le__(self, other: Any) -> Symbols:
        return self.apply(op.AT_MOST, other)

    def __gt__(self, other: Any) -> Symbols:
        return self.like(other) < self

    def __ge__(self, other: Any) -> Symbols:
        return self.like(other) <= self
