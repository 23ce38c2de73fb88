"""∇ₓL with its graph, and whether that graph can be trusted.

A custom autograd.Function may drop its second derivatives without a word: by once_differentiable, by
NumPy, or by reusing what its forward computed. Where one acts on x, a finite difference checks them.
"""

from collections.abc import Sequence

import torch
from torch import Tensor

from ..batch import dot
from ..batch.limits import raise_if_out_of_memory
from ..internals.nodes import name_custom_function
from ..problem.base import Problem
from ..problem.derivatives import Tape
from ..problem.graph import find_after, map_users, nodes, select_leaves
from ..problem.plain import PlainFunctions, outside_leaves
from .conditions import KktPoint
from .dense import ZERO_ROUNDINGS

DIFFERENCE_TOLERANCE = 1e-4  # above the error of a finite difference, and far below a missing term


def refusal(cause: str) -> RuntimeError:
    """Give the error for a gradient that cannot be had."""
    return RuntimeError(
        "the gradient of a solution needs the second derivatives of the loss and the constraints, which this "
        f"problem lacks ({cause}); use operations that can be differentiated twice, or detach result.x. "
        "The gradient of result.loss needs none"
    )


def check_stationarity(
    problem: Problem, functions: PlainFunctions, tape: Tape, solution: KktPoint
) -> tuple[Tensor, str | None]:
    """Give ∇ₓL, (members, n), and what is wrong with its graph, if anything."""
    try:
        stationarity = _stationarity(problem, tape, solution)
        custom = _custom_functions(tape)
        # A second, shorter step clears functions that only have a kink or a sharp bend nearby.
        lengths = [problem.epsilon**power for power in (1 / 3, 1 / 2)]
        if custom and not any(
            _matches_difference(problem, functions, tape, solution, length) for length in lengths
        ):
            return stationarity, f"those through {' or '.join(custom)} disagree with a finite difference"
    except RuntimeError as error:
        raise_if_out_of_memory(error)
        return torch.zeros_like(solution.x), str(error)
    return stationarity, None


def _sum_lagrangian(tape: Tape, solution: KktPoint) -> Tensor:
    return (tape.loss + dot(solution.multipliers, tape.rows)).sum()


def _gradients(output: Tensor, leaves: Sequence[Tensor], create_graph: bool = False) -> Sequence[Tensor]:
    if not output.requires_grad:
        return [torch.zeros_like(leaf) for leaf in leaves]
    return torch.autograd.grad(
        output, leaves, retain_graph=True, create_graph=create_graph, materialize_grads=True
    )


def _stationarity(problem: Problem, tape: Tape, solution: KktPoint) -> Tensor:
    found = _gradients(_sum_lagrangian(tape, solution), tape.inputs, create_graph=True)
    return problem.variables.flatten([part.to_dense() for part in found], (len(solution.x),))


def _custom_functions(tape: Tape) -> list[str]:
    """Name the custom functions between x and the outputs. Any before the data need no second derivative."""
    users = map_users(nodes([tape.loss, tape.rows]))
    later = find_after(select_leaves(users, tape.inputs), users)
    return sorted(set(filter(None, map(name_custom_function, later))))


def _matches_difference(
    problem: Problem, functions: PlainFunctions, tape: Tape, solution: KktPoint, length: float
) -> bool:
    """Tell whether a step in x changes the gradient of L, in x and in the data, as autograd says it does."""
    x, members = solution.x, solution.members
    moved = problem.bounds.probe(x, members, length)
    data = outside_leaves(tape)
    gradients, slopes = [], []
    for end in (tape, functions.record_live(moved, members)):
        leaves = [*end.inputs, *data]
        gradients.append(_gradients(_sum_lagrangian(end, solution), leaves))
        slopes.append(_gradients((_stationarity(problem, end, solution) * (moved - x)).sum(), leaves))
    tolerance = max(DIFFERENCE_TOLERANCE, ZERO_ROUNDINGS * problem.epsilon**0.5)
    for before, after, first, second in zip(*gradients, *slopes, strict=True):
        change, foreseen = after - before, 0.5 * (first + second)
        noise = ZERO_ROUNDINGS * problem.epsilon * _size(before)
        if _size(change - foreseen) > tolerance * _size(change) + noise:
            return False
    return True


def _size(tensor: Tensor) -> float:
    return float(torch.linalg.vector_norm(tensor.to_dense().nan_to_num(0.0, 0.0, 0.0)))
