"""Joins a Result to the graph of whatever its problem depends on.

The KKT conditions R(x, λ, θ) = 0 are evaluated once more at the solution, with their graph. Backward
turns the gradient of x into one of R, and autograd carries that on to θ, wherever the functions found it.
"""

import warnings
from collections.abc import Sequence
from dataclasses import replace
from typing import Any

import torch
from torch import Tensor

from ..batch import indices, list_marked, take
from ..batch.devices import move
from ..batch.limits import raise_if_out_of_memory
from ..linalg.factorisations import MAX_MATRICES
from ..planning.planner import Planner
from ..problem.base import Problem
from ..problem.derivatives import Derivatives, Differentiator, Tape
from ..problem.plain import PlainFunctions
from ..problem.sparsity import Sparsity
from ..qp import Guess
from ..result import Result
from ..status import Status
from .adjoint import solve_dense
from .conditions import KktPoint, active_set, find_sources, lagrangian, read_solution, residuals
from .kinks import add_equalities, drop_cancelled, record_on_kinks
from .matrix_free import solve_matrix_free
from .second_order import check_stationarity, refusal
from .sparse import solve_sparse

MAX_KINKS = 2000  # without a dense Hessian. Their Gram matrix then takes some seconds.


def attach_gradients(
    result: Result, planner: Planner, functions: PlainFunctions, bounds: Sequence[Sequence[Any]]
) -> Result:
    """Put graphs on the Result's x and loss, if need be. `bounds` are each tensor's, as they were given."""
    problem, warm, variables = planner.problem, result._warm, functions.variables
    sources = [bound for side in bounds for bound in side if _requires_grad(bound)]
    live_bounds = [_live_bound(side, problem) for side in bounds] if sources else None
    sources = sources or find_sources(problem, functions, warm["x"], warm["status"] != Status.NON_FINITE)
    if not sources:
        return result

    solved = indices(warm["status"] == Status.OPTIMAL)
    whole = read_solution(result, problem)
    points, losses = [], []
    sparsity = planner.find_sparse_products(whole.x[solved], solved) if len(solved) else None
    for members in solved.split(min(planner.placement.chunk, MAX_MATRICES)) if len(solved) else ():
        solution = take(whole, members)
        with record_on_kinks(problem, functions, solution) as (tape, kinks):
            system = _System(planner, functions, tape, solution, kinks, sparsity)
        offsets = residuals(problem, system.tape, system.solution, live_bounds)
        losses.append(lagrangian(system.tape, system.solution, *offsets))
        points.append(_Implicit.apply(system, system.stationarity, *offsets, losses[-1]))

    warning = _FailureWarning(variables.size - len(solved), variables.size)
    x = _Attach.apply(warning, warm["x"], solved, len(points), *(points or sources))
    loss = _Attach.apply(warning, result.loss.reshape(-1), solved, len(losses), *(losses or sources))
    return replace(result, x=variables.arrange(variables.unflatten(x)), loss=loss.view_as(result.loss))


def _requires_grad(bound: Any) -> bool:
    return isinstance(bound, Tensor) and bound.requires_grad


def _live_bound(given: Sequence[Any], problem: Problem) -> Tensor:
    """Give one side's bounds as (members, n), with their graph. Those without one stand as zeros."""
    variables = problem.variables
    size, device = variables.size, variables.device
    parts = [
        bound.to(device, torch.float64).expand(size, *shape).reshape(size, width)
        if _requires_grad(bound)
        else torch.zeros(size, width, dtype=torch.float64, device=device)
        for bound, shape, width in zip(given, variables.shapes, variables.widths, strict=True)
    ]
    return torch.cat(parts, 1)


class _System:
    """The KKT system of some successful members. Its matrix is formed only in backward."""

    def __init__(
        self,
        planner: Planner,
        functions: PlainFunctions,
        tape: Tape,
        solution: KktPoint,
        kinks: Tensor,
        sparsity: Sparsity | None,
    ) -> None:
        problem, self.matrix_free = planner.problem, planner.solves_adjoint_by_products
        self.tape, self.solution = add_equalities(tape, solution, kinks)
        self.kinks = kinks.shape[1]
        self.bounds, self.epsilon = problem.bounds.select(solution.members), problem.epsilon
        self.differentiator: Differentiator = problem.functions.differentiator
        self.sparsity = sparsity
        # A fault is kept until backward, because nobody may ever ask for this gradient.
        self.stationarity, self.fault = check_stationarity(problem, functions, tape, solution)

    def adjoint(self, seed: Tensor) -> tuple[Tensor, Tensor, Tensor]:
        """Give the gradients of ∇ₓL, of row − limit and of x − bound, given that of x."""
        if self.fault is not None:
            raise refusal(self.fault)
        tape, solution = self.tape, self.solution
        derivatives = self._differentiate(
            torch.cat([torch.ones_like(solution.x[:, :1]), solution.multipliers], 1)
        )
        lengths, unused = move((derivatives.jacobian.measure_rows(), derivatives.unused), seed.device)
        rows, fixed = active_set(tape, solution, lengths, unused, self.bounds)
        rows = drop_cancelled(rows, lengths, self.kinks, self.epsilon)
        if self.sparsity is not None:
            found = solve_sparse(derivatives, self._times_hessian, Guess(rows, fixed), seed, self.epsilon)
            return -found.variables, -found.rows, -found.bounds
        # Only the active rows take part, and they may be few among thousands.
        order = list_marked(rows)
        jacobian = derivatives.jacobian.to_dense().masked_fill(~rows.unsqueeze(2), 0.0)
        jacobian = jacobian.take_along_dim(order.unsqueeze(2), 1)
        if self.matrix_free:
            found = solve_matrix_free(self._times_hessian, jacobian, fixed, seed, self.epsilon)
        elif derivatives.hessian is None:
            raise_if_out_of_memory(self.differentiator.second_order_error)
            raise refusal(str(self.differentiator.second_order_error))
        else:
            found = solve_dense(derivatives.hessian.to_dense(), jacobian, fixed, seed, self.epsilon)
        by_row = seed.new_zeros(rows.shape).scatter(1, order, found.rows)
        return -found.variables, -by_row, -found.bounds

    def _differentiate(self, weights: Tensor) -> Derivatives:
        if self.sparsity is not None:
            sparsity = self.sparsity.fit_rows(self.tape) if self.kinks else self.sparsity
            return sparsity(self.tape, weights)
        if self.matrix_free and self.kinks > MAX_KINKS:
            raise RuntimeError(
                f"this solution lies on {self.kinks:,} kinks, and its gradient takes a dense row for each, "
                f"{MAX_KINKS:,} at most; detach result.x. The gradient of result.loss needs none"
            )
        return self.differentiator(self.tape, None if self.matrix_free else weights)

    def _times_hessian(self, vector: Tensor) -> Tensor:
        if not self.stationarity.requires_grad:
            return torch.zeros_like(vector)
        found = torch.autograd.grad(
            self.stationarity, self.tape.inputs, vector, retain_graph=True, materialize_grads=True
        )
        return self.differentiator.variables.flatten(found, (len(vector),))


class _Implicit(torch.autograd.Function):
    """x as a function of the residuals.

    The Lagrangian is an input only so that autograd frees no part of the tape before this backward.
    """

    @staticmethod
    def forward(ctx: Any, system: _System, *residuals: Tensor) -> Tensor:
        ctx.system = system
        return system.solution.x.clone()

    @staticmethod
    def backward(ctx: Any, seed: Tensor) -> tuple[Tensor | None, ...]:
        return None, *ctx.system.adjoint(seed), None


class _FailureWarning:
    """Warns of the members that did not succeed, once for a Result."""

    def __init__(self, failed: int, size: int) -> None:
        self.failed, self.size = failed, size

    def warn(self) -> None:
        failed, self.failed = self.failed, 0
        if failed:
            warnings.warn(
                f"{failed} of {self.size} problem(s) did not succeed, so their solutions give a zero "
                "gradient; see the Result's `success` and `message`",
                stacklevel=2,
            )


class _Attach(torch.autograd.Function):
    """A field of the Result, whose gradient goes to the chunks of `solved` members.

    With no chunk, the `parts` are the problem's own tensors, which get zeros.
    """

    @staticmethod
    def forward(
        ctx: Any, warning: _FailureWarning, field: Tensor, solved: Tensor, chunks: int, *parts: Tensor
    ) -> Tensor:
        ctx.warning, ctx.solved = warning, solved
        ctx.sizes = [len(part) for part in parts[:chunks]]
        ctx.sources = [part.detach() for part in parts[chunks:]]
        return field.clone()

    @staticmethod
    def backward(ctx: Any, seed: Tensor) -> tuple[Tensor | None, ...]:
        if torch.is_grad_enabled():
            raise RuntimeError(
                "a solution of minimize has first derivatives only, but backward was called with "
                "create_graph=True; drop it, or take differences of the first derivatives"
            )
        ctx.warning.warn()
        chunks = seed.index_select(0, ctx.solved).double().split(ctx.sizes) if ctx.sizes else ()
        return None, None, None, None, *chunks, *map(torch.zeros_like, ctx.sources)
