"""A graph of scalar operations, which folds constants and holds each expression once."""

from __future__ import annotations

import math
from collections.abc import Callable
from copy import copy
from typing import Any

import numpy as np

from ..compiler.operations import (
    ABS,
    ACOS,
    ADD,
    ASIN,
    ASINH,
    AT_MOST,
    ATAN2,
    CONSTANT,
    COS,
    DIV,
    EQUAL,
    ERF,
    EXP,
    EXPM1,
    FLOOR,
    LESS,
    LOG,
    LOG1P,
    MAXIMUM,
    MUL,
    POW,
    SIN,
    SQRT,
    SUB,
    TANH,
    WHERE,
)  # fmt: skip

INPUT, STOP = "input", "stop"  # The other operations are the compiler's.
# Where an input comes from. The last holds numbers that all members share.
SOURCES = VARIABLES, WEIGHTS, DATA, SHARED = range(4)

PREDICATES = (LESS, AT_MOST, EQUAL)  # They give 0 or 1.
FLAT = (*PREDICATES, FLOOR, MAXIMUM, STOP)  # They pass no derivative on.
FOLDS: dict[str, Callable[..., Any]] = {
    SUB: np.subtract, DIV: np.divide, LESS: np.less, AT_MOST: np.less_equal, EQUAL: np.equal,
    FLOOR: np.floor, ABS: np.abs, SQRT: np.sqrt, EXP: np.exp, LOG: np.log, SIN: np.sin, COS: np.cos,
    TANH: np.tanh, EXPM1: np.expm1, LOG1P: np.log1p, ERF: math.erf, ASIN: np.arcsin, ACOS: np.arccos,
    ASINH: np.arcsinh, POW: np.power, ATAN2: np.arctan2, MAXIMUM: np.maximum,
}  # fmt: skip

# The first nodes of every graph. Zero comes first, so that padding a tensor of nodes pads with zeros.
ZERO, ONE, TWO, MINUS_ONE = range(4)

# An operation and its operands, which are earlier nodes. A CONSTANT has its number,
# and an INPUT its source and its column.
Node = tuple[Any, ...]

# Expressions that repeat add no node but still take time, so a trace may do this much work for each node
# of its limit. One of torch's operations takes about as long to record as this many scalar ones.
WORK_FOR_A_NODE, OPERATION_WORK = 4, 25


class Untraceable(Exception):
    """Why the functions must stay with autograd."""


class Graph:
    """Nodes are named by their places in `nodes`. There may be `limit` of them, and work to match."""

    def __init__(self, limit: int) -> None:
        self.limit = limit
        self.nodes: list[Node] = []
        self.live: list[bool] = []  # whether a node has a derivative by the variables
        self.numbers: dict[int, float] = {}  # of the constant nodes
        self.inputs = [0] * len(SOURCES)  # how many each has
        self.work = 0
        self._places: dict[Node, int] = {}
        for number in (0.0, 1.0, 2.0, -1.0):
            self.constant(number)

    def copy(self) -> Graph:
        """Give a graph that can grow apart from this one."""
        twin = copy(self)
        vars(twin).update({name: copy(value) for name, value in vars(self).items()})
        return twin

    def spend(self, work: int) -> None:
        """Count `work` scalar operations before they are done, and give up if they are too many."""
        self.work += work
        if work > self.limit or self.work > WORK_FOR_A_NODE * self.limit:
            raise Untraceable(f"they take more than {self.limit:,} scalar operations")

    def constant(self, number: float) -> int:
        place = self._place((CONSTANT, number), False)
        self.numbers[place] = number
        return place

    def input(self, source: int) -> int:
        """Give the next column of this source."""
        self.inputs[source] += 1
        return self._place((INPUT, source, self.inputs[source] - 1), source == VARIABLES)

    def other_member(self) -> int:
        """Give a node that stands for any input of another member."""
        return self._place((INPUT, len(SOURCES), 0), False)

    def find_needed(self, outputs: list[int]) -> set[int]:
        """Find the outputs and all nodes that they are computed from."""
        needed = set(outputs)
        for place in range(max(outputs), 0, -1):
            if place in needed and self.nodes[place][0] not in (CONSTANT, INPUT):
                needed.update(self.nodes[place][1:])
        return needed

    def add(self, a: int, b: int) -> int:
        if a > b:
            a, b = b, a
        if a == ZERO:
            return b
        if a in self.numbers and b in self.numbers:
            return self.constant(self.numbers[a] + self.numbers[b])
        return self._place((ADD, a, b), self.live[a] or self.live[b])

    def mul(self, a: int, b: int) -> int:
        """Multiply two nodes. A product with zero stays, since the other factor may be NaN."""
        if a > b:
            a, b = b, a
        if a == ONE:
            return b
        if a in self.numbers and b in self.numbers:
            return self.constant(self.numbers[a] * self.numbers[b])
        return self._place((MUL, a, b), self.live[a] or self.live[b])

    def where(self, condition: int, a: int, b: int) -> int:
        if condition in self.numbers or a == b:
            return a if self.numbers.get(condition) else b
        return self._place((WHERE, condition, a, b), self.live[a] or self.live[b])

    def stop(self, a: int) -> int:
        """Give the same value, with no derivative."""
        return self._place((STOP, a), False) if self.live[a] else a

    def power(self, a: int, b: int) -> int:
        exponent = self.numbers.get(b)
        if exponent == 0.5:
            return self.apply(SQRT, a)
        if exponent is None or not exponent.is_integer() or abs(exponent) > 16:
            return self.apply(POW, a, b)
        product = ONE
        for digit in f"{int(abs(exponent)):b}":
            product = self.mul(self.mul(product, product), a if digit == "1" else ONE)
        return product if exponent >= 0 else self.apply(DIV, ONE, product)

    def apply(self, operation: str, *operands: int) -> int:
        """Apply any operation in FOLDS."""
        if all(map(self.numbers.__contains__, operands)):
            with np.errstate(all="ignore"):
                return self.constant(float(FOLDS[operation](*map(self.numbers.get, operands))))
        live = operation not in FLAT and any(map(self.live.__getitem__, operands))
        return self._place((operation, *operands), live)

    def _place(self, node: Node, live: bool) -> int:
        count = len(self.nodes)
        place = self._places.setdefault(node, count)
        if place == count:
            self.nodes.append(node)
            self.live.append(live)
            if count >= self.limit:
                self.spend(count + 1)
        return place
