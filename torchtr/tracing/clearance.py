"""How far a point is from the kinks of a graph. At a solution that is clear of them, none needs a test."""

import math

from . import graph as op
from .graph import ONE, ZERO, Graph


def measure_clearance(graph: Graph, outputs: list[int]) -> int:
    """Add a node for the least gap between two sides that are compared, over their size or 1.

    Every kink leaves a comparison, an `abs` or a root. Some smooth functions do too, which only costs a test.
    """
    varying, least = set[int](), graph.constant(math.inf)
    needed = sorted(graph.find_needed(outputs))
    # An `abs` that is only tested for equality, as by `isfinite`, is no kink.
    used = set(outputs).union(
        *(
            graph.nodes[place][1:]
            for place in needed
            if graph.nodes[place][0] not in (op.EQUAL, op.INPUT, op.CONSTANT)
        )
    )
    for place in needed:
        operation, *operands = graph.nodes[place]
        is_input = operation in (op.INPUT, op.CONSTANT)
        if not (graph.live[place] if is_input else varying.intersection(operands)):
            continue
        varying.add(place)
        if operation in (op.LESS, op.AT_MOST) or (operation in (op.ABS, op.SQRT) and place in used):
            first, second = operands if len(operands) == 2 else (place, ZERO)
            size = graph.apply(op.MAXIMUM, ONE, graph.apply(op.ABS, first))
            gap = graph.apply(op.DIV, graph.apply(op.ABS, graph.apply(op.SUB, first, second)), size)
            least = graph.where(graph.apply(op.LESS, gap, least), gap, least)  # An infinite side gives NaN.
    return least
