"""Sparse first and second derivatives of a graph, as more of its nodes, from one sweep.

The Hessian comes from edge pushing (Gower and Mello, 2012): a reverse sweep carries the second derivatives
between the nodes that it has not yet passed, each pair once, and hands them down to their operands.
"""

import math
from collections import Counter, defaultdict
from collections.abc import Sequence
from functools import partial, reduce
from operator import or_

from ..batch.clock import check_clock
from . import graph as op
from .graph import MINUS_ONE, ONE, TWO, ZERO, Graph

WEIGHTED = -1  # among the outputs: their weighted sum
Entries = dict[tuple[int, int], int]  # the nodes of a matrix by row and column, without its zeros
Partials = tuple[Sequence[int], Sequence[int]]
# The operands that a node's second partial derivatives belong to.
OPERAND_PAIRS = ((0, 0), (0, 1), (1, 1))


def differentiate(
    graph: Graph, outputs: Sequence[int], variables: Sequence[int], weights: Sequence[int] | None
) -> tuple[Entries, Entries]:
    """Give the Jacobian of the outputs, and with `weights` the Hessian of that sum of them."""
    order = _reverse_order(graph, outputs)
    if weights is None and _prefers_forward(graph, outputs, variables, order):
        return _sweep_forward(graph, outputs, variables, order), {}
    rank = {node: place for place, node in enumerate([*order, *variables])}
    adjoints: dict[int, dict[int, int]] = defaultdict(dict)  # by node, then by output
    edges: dict[int, dict[int, int]] = defaultdict(dict)  # by the node that is passed first, then the other
    add, mul, chain = graph.add, graph.mul, partial(_chain, graph)

    def connect(a: int, b: int, value: int) -> None:
        row, other = (edges[a], b) if rank[a] < rank[b] else (edges[b], a)
        row[other] = add(row[other], value) if other in row else value

    for place, node in enumerate(outputs):
        adjoints[node][place] = ONE
        if weights is not None:
            adjoints[node][WEIGHTED] = add(adjoints[node].get(WEIGHTED, ZERO), weights[place])

    for node in order:
        check_clock()
        operands, (first, second) = graph.nodes[node][1:], _partials(graph, node)
        slopes = _gather_slopes(graph, operands, first)
        adjoint, row = adjoints.pop(node, {}), edges.pop(node, {})
        graph.spend((len(adjoint) + len(row)) * len(slopes))
        diagonal = row.pop(node, None)
        for operand, slope in slopes.items():
            target = adjoints[operand]
            for output, value in adjoint.items():
                value = value if slope == ONE else chain(slope, value)
                target[output] = add(target[output], value) if output in target else value
            for other, value in row.items():
                value = value if slope == ONE else chain(slope, value)
                connect(operand, other, mul(TWO, value) if other == operand else value)
            if diagonal is not None:
                for other, other_slope in slopes.items():
                    if other <= operand:
                        connect(operand, other, chain(other_slope, chain(slope, diagonal)))
        if WEIGHTED in adjoint:
            for (i, j), bend in zip(OPERAND_PAIRS, second, strict=False):
                a, b = operands[i], operands[j]
                if bend != ZERO and graph.live[a] and graph.live[b]:
                    connect(a, b, mul(mul(TWO, bend) if i != j and a == b else bend, adjoint[WEIGHTED]))

    columns = {x: column for column, x in enumerate(variables)}
    jacobian = {
        (row, columns[x]): node for x in variables for row, node in adjoints[x].items() if row != WEIGHTED
    }
    upper = {(columns[x], columns[y]): node for x in variables for y, node in edges[x].items()}
    return jacobian, upper | {(j, i): node for (i, j), node in upper.items()}


def _chain(graph: Graph, slope: int, value: int) -> int:
    # As in autograd, a branch that was not taken gets zero, even from an infinite derivative.
    if graph.nodes[slope][0] in op.PREDICATES:
        return graph.where(slope, value, ZERO)
    return graph.mul(slope, value)


def _gather_slopes(graph: Graph, operands: Sequence[int], partials: Sequence[int]) -> dict[int, int]:
    slopes: dict[int, int] = {}
    for operand, slope in zip(operands, partials, strict=True):
        if graph.live[operand] and slope != ZERO:
            slopes[operand] = graph.add(slopes.get(operand, ZERO), slope)
    return slopes


def _prefers_forward(
    graph: Graph, outputs: Sequence[int], variables: Sequence[int], order: list[int]
) -> bool:
    """Tell whether the nodes depend on clearly fewer variables than they reach outputs, as in a rollout."""
    if len(outputs) <= len(variables):
        return False
    reached, felt = (
        defaultdict[int, int](int),
        {x: 1 << column for column, x in enumerate(variables)},
    )  # as bits
    for row, node in enumerate(outputs):
        reached[node] |= 1 << row
    for node in order:
        for operand in graph.nodes[node][1:]:
            reached[operand] |= reached[node]
    for node in reversed(order):
        felt[node] = reduce(or_, [felt.get(operand, 0) for operand in graph.nodes[node][1:]])
    return 2 * sum(felt[node].bit_count() for node in order) < sum(
        reached[node].bit_count() for node in order
    )


def _sweep_forward(
    graph: Graph, outputs: Sequence[int], variables: Sequence[int], order: list[int]
) -> Entries:
    tangents = {x: {column: ONE} for column, x in enumerate(variables)}
    for node in reversed(order):
        check_clock()
        own = tangents[node] = {}
        for operand, slope in _gather_slopes(graph, graph.nodes[node][1:], _partials(graph, node)[0]).items():
            graph.spend(len(tangents[operand]))
            for column, value in tangents[operand].items():
                own[column] = graph.add(own.get(column, ZERO), _chain(graph, slope, value))
    return {
        (row, column): value
        for row, node in enumerate(outputs)
        for column, value in tangents.get(node, {}).items()
    }


def _reverse_order(graph: Graph, outputs: Sequence[int]) -> list[int]:
    """List the live operations behind `outputs`, each right after its last user, for few edges."""

    def is_operation(node: int) -> bool:
        return graph.live[node] and graph.nodes[node][0] != op.INPUT

    users = Counter(outputs)
    for node in range(max(outputs), -1, -1):
        if node in users and is_operation(node):
            for operand in graph.nodes[node][1:]:
                users[operand] += 1
    order, waiting = [], list(outputs)
    while waiting:
        node = waiting.pop()
        users[node] -= 1
        if not users[node] and is_operation(node):
            order.append(node)
            waiting += graph.nodes[node][1:]
    return order


def _partials(graph: Graph, y: int) -> Partials:
    """Give the derivatives of node `y` by each operand, and its second derivatives by the OPERAND_PAIRS."""
    operation, *operands = graph.nodes[y]
    a, b = operands[0], operands[-1]
    if operation == op.ADD:
        return (ONE, ONE), ()
    if operation == op.MUL:
        return (b, a), (ZERO, ONE)
    if operation == op.SUB:
        return (ONE, MINUS_ONE), ()
    add, mul, apply, number = graph.add, graph.mul, graph.apply, graph.constant

    def minus(value: int) -> int:
        return mul(MINUS_ONE, value)

    def inverse(value: int) -> int:
        return apply(op.DIV, ONE, value)

    match operation:
        case op.WHERE:
            otherwise = apply(op.EQUAL, a, ZERO)
            return (ZERO, apply(op.EQUAL, otherwise, ZERO), otherwise), ()
        case op.DIV:
            by_a = inverse(b)
            by_b = minus(mul(y, by_a))
            return (by_a, by_b), (ZERO, minus(mul(by_a, by_a)), mul(number(-2.0), mul(by_b, by_a)))
        case op.POW:
            less, logarithm = add(b, MINUS_ONE), apply(op.LOG, a)
            lower, by_b = graph.power(a, less), mul(y, logarithm)
            twice_by_a = mul(mul(b, less), graph.power(a, add(less, MINUS_ONE)))
            mixed = mul(lower, add(ONE, mul(b, logarithm)))
            return (mul(b, lower), by_b), (twice_by_a, mixed, mul(by_b, logarithm))
        case op.ATAN2:
            scale = inverse(add(mul(a, a), mul(b, b)))
            by_a, by_b = mul(b, scale), minus(mul(a, scale))
            bend = mul(TWO, mul(by_a, by_b))
            return (by_a, by_b), (bend, apply(op.SUB, mul(by_b, by_b), mul(by_a, by_a)), minus(bend))
        case op.ABS:
            slope, bend = apply(op.SUB, apply(op.LESS, ZERO, a), apply(op.LESS, a, ZERO)), ZERO
        case op.SQRT:
            slope = apply(op.DIV, number(0.5), y)
            bend = apply(op.DIV, mul(number(-0.5), slope), a)
        case op.EXP | op.EXPM1:
            slope = bend = apply(op.EXP, a)
        case op.LOG | op.LOG1P:
            slope = inverse(a if operation == op.LOG else add(ONE, a))
            bend = minus(mul(slope, slope))
        case op.SIN:
            slope, bend = apply(op.COS, a), minus(y)
        case op.COS:
            slope, bend = minus(apply(op.SIN, a)), minus(y)
        case op.TANH:
            slope = apply(op.SUB, ONE, mul(y, y))
            bend = mul(number(-2.0), mul(y, slope))
        case op.ERF:
            slope = mul(number(2 / math.sqrt(math.pi)), apply(op.EXP, minus(mul(a, a))))
            bend = mul(number(-2.0), mul(a, slope))
        case op.ASIN | op.ACOS | op.ASINH:
            signed = minus(a) if operation == op.ASINH else a
            slope = inverse(apply(op.SQRT, apply(op.SUB, ONE, mul(signed, a))))
            slope = minus(slope) if operation == op.ACOS else slope
            bend = mul(signed, graph.power(slope, number(3.0)))
    return (slope,), (bend,)
