"""One member's evaluation as a graph, and the programs for its values and derivatives."""

from copy import copy
from dataclasses import dataclass, field
from functools import lru_cache, reduce
from itertools import chain

import torch
from torch import Tensor
from torch.utils._pytree import tree_leaves, tree_map_only

from ..problem.base import Values, row_violations
from ..problem.derivatives import Tape
from ..problem.functions import FunctionProblem
from ..problem.graph import profile_graph
from .graph import ZERO, Graph, Node, Untraceable
from .program import Program
from .sweep import differentiate
from .tracer import Tracer


@dataclass(frozen=True)
class Trace:
    """The graph's inputs are x, then the tensors in `args`. Equal traces give equal programs."""

    graph: Graph = field(compare=False)
    nodes: tuple[Node, ...]
    variables: tuple[int, ...]
    outputs: tuple[int, ...]  # the loss, then the rows
    values: tuple[tuple[int, ...], ...]  # the fields of Values


def record_trace(problem: FunctionProblem, x: Tensor, member: Tensor, limit: int) -> Trace:
    """Trace one `member` at `x`, (1, n), in `limit` nodes at most."""
    alone, x, first = copy(problem), x.clone(), torch.zeros_like(member)
    take = (lambda arg: arg.index_select(0, member)) if problem.variables.batched else torch.clone
    alone.args = tree_map_only(Tensor, take, problem.args)
    graph = Graph(limit)
    tracer = Tracer(graph)
    variables = tracer.declare(x, live=True)
    for arg in tree_leaves(alone.args):
        if isinstance(arg, Tensor):
            tracer.declare(arg, live=False)

    def evaluate() -> tuple[Tape, Values]:
        tape = alone.record(x, first)
        low, high = tape.lower - tape.rows, tape.upper - tape.rows
        return tape, Values(tape.loss, low, high, row_violations(low.detach(), high.detach()))

    def nodes(*tensors: Tensor) -> tuple[int, ...]:
        return tuple(chain.from_iterable(tracer.read(tensor).nodes.ravel().tolist() for tensor in tensors))

    with torch.enable_grad():
        tape, values = tracer.run(evaluate, lambda result: result[0].inputs)
        if profile_graph([tape.loss, tape.rows]).custom:
            raise Untraceable("they use a custom autograd.Function")
        outputs, fields = nodes(tape.loss, tape.rows), tuple(map(nodes, values))
    return Trace(graph, tuple(graph.nodes), tuple(variables.nodes.ravel().tolist()), outputs, fields)


def build_program(trace: Trace, order: int) -> Program:
    """The program for the Values and the derivatives up to `order`. The second takes the weights as inputs.

    After the Values come a sum that is finite only if all derivatives are, the gradient, the Jacobian
    and the Hessian.
    """
    if not order:
        return Program(trace.graph, trace.values)
    graph = trace.graph.copy()
    weights = [graph.input(live=False) for _ in trace.outputs] if order == 2 else None
    gradients, hessian = differentiate(graph, trace.outputs, trace.variables, weights)
    tables = [gradients[0], list(chain(*gradients[1:])), list(chain(*hessian))]
    total = reduce(graph.add, sorted(set(chain(*tables))), ZERO)
    return Program(graph, [*trace.values, [total], *tables])


build_cached_program = lru_cache(maxsize=16)(build_program)
