"""Measures the facts that a plan is made from."""

import torch
from torch import Tensor

from ..algorithm.least_squares.refinement import WEAK_CURVATURE
from ..batch import TINY
from ..batch.devices import HOST, measure_memory
from ..internals.torch_names import find_absent
from ..linalg.factorisations import find_dependence
from ..problem.base import Problem
from ..problem.domain import try_derivatives
from ..problem.sparsity import Sparsity
from ..problem.sparsity.evaluator import search_sparsity
from ..qp import has_qpth
from ..qp.definite import is_above
from .facts import Facts
from .rules import DEPENDENT_ANGLE, Search


def describe_variables(problem: Problem) -> Facts:
    """Gather what is known before the first evaluation."""
    variables = problem.variables
    return Facts(
        variables=variables.count,
        members=variables.size,
        widths=tuple(variables.widths),
        device=variables.device.type,
        has_qpth=has_qpth(),
        absent=find_absent(),
        is_shared=not problem.processes.is_alone,
    )


def describe_functions(problem: Problem, facts: Facts) -> Facts:
    """Add what an evaluation has shown."""
    functions, room = problem.functions, measure_memory(problem.variables.device)
    return facts._replace(
        rows=problem.rows.count,
        epsilon=problem.epsilon,
        shows_single=functions.precision.shows_single,
        graph_entries=functions.differentiator.entries,
        has_custom_function=functions.differentiator.custom,
        has_loss_graph=functions.has_loss_graph,
        has_loss_gradient=functions.has_loss_gradient,
        fixed_variables=max(torch.eq(*problem.bounds.whole).sum(1).tolist(), default=0),
        has_network_rows=functions.operators.is_network,
        has_hidden_layer=functions.operators.has_hidden_layer,
        squares=functions.squares,
        takes_chunks=problem.evaluator.takes_chunks,
        memory=room.size,
        memory_limit=room.limit,
        host_memory=room.size if facts.is_on_host else measure_memory(HOST).size,
    )


def has_products(problem: Problem) -> bool:
    """Test whether autograd can give products with the Jacobian, as far as the latest evaluation shows."""
    latest = problem.autograd.latest
    if latest is None or not latest.tape.rows.requires_grad:
        return True
    return problem.functions.differentiator.has_products(latest.tape)


def is_ill_conditioned(problem: Problem, x: Tensor, members: Tensor) -> bool:
    """Test whether the residuals of any of these members have a weak direction."""
    if (misfit := problem.autograd.misfit(x, members, True)) is None:
        return False
    normal = (misfit.jacobian.mT @ misfit.jacobian).nan_to_num(0.0, 0.0, 0.0)
    diagonal = normal.diagonal(dim1=1, dim2=2)
    return not bool(is_above(normal, (WEAK_CURVATURE * diagonal).where(diagonal > 0, -1.0)).all())


def has_hessian(problem: Problem, x: Tensor, members: Tensor) -> bool:
    """Test whether autograd has second derivatives here."""
    weights = x.new_ones(len(x), 1 + max(problem.rows.count, 1))
    return problem.autograd.derivatives(x, members, weights)[1].hessian is not None


def find_sparsity(problem: Problem, x: Tensor, members: Tensor, search: Search) -> Sparsity | str:
    """Find sparse derivatives at `x` that are within the search's limits, or give the reason for none."""
    failure = "the derivatives were searched for sparsity, and found dense"
    for with_hessian in search.with_hessian:
        found = search_sparsity(
            problem, x, members, with_hessian, search.max_colours, search.max_entries // len(x)
        )
        if found is not None and _affords_factors(found, search):
            return found
        if found is not None:
            failure = "the derivatives are sparse, but their factors would not be"
    return failure


def _affords_factors(sparsity: Sparsity, search: Search) -> bool:
    size = sum(sparsity.jacobian.shape)
    if size**2 / 2 <= search.max_factor_entries and size**3 / 3 <= search.max_operations:
        return True
    from ..qp.sparse.fill import measure_fill

    hessian = sparsity.hessian if sparsity.has_hessian else sparsity.jacobian.identity
    entries, operations = measure_fill(hessian, sparsity.jacobian, search.max_factor_entries)
    return entries <= search.max_factor_entries and operations <= search.max_operations


def count_dependent_rows(problem: Problem, x: Tensor, members: Tensor) -> int:
    """Count the first member's rows that lie nearly in the span of those before them."""
    _, derivatives = try_derivatives(problem, x, members, None)
    rows = derivatives.jacobian.to_dense()[:1]
    lengths = torch.linalg.vector_norm(rows, dim=2)
    found = find_dependence(
        rows / lengths.clamp_min(TINY).unsqueeze(2), lengths, lengths > 0, DEPENDENT_ANGLE
    )
    return int(found.is_dependent.sum())
