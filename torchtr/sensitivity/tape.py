"""The conditions as autograd has recorded them, in one more call of the functions at the solution.

Backward turns the gradient of a solution into that of their residuals, and autograd carries that on to the
data, wherever the functions found them.
"""

import sys
from collections.abc import Sequence
from contextlib import suppress
from functools import partial
from typing import cast

import torch
from torch import Tensor
from torch.nn.functional import pad

from ..batch import indices
from ..batch.devices import move
from ..batch.limits import raise_if_out_of_memory
from ..internals.torch_names import tree_leaves
from ..linalg import Dense
from ..planning.hessian import affords_adjoint_matrix
from ..planning.planner import Planner
from ..problem.base import Problem
from ..problem.derivatives import Derivatives
from ..problem.modes import enable_passes
from ..problem.plain import PlainFunctions, outside_leaves
from ..problem.squares.residuals import differentiate_residuals, read_residuals
from ..problem.variables import is_double
from .conditions import Curvature, Form, KktPoint, Linearisation, subtract_limits
from .faults import Fault
from .kinks import add_equalities, find_cancelled, record_on_kinks
from .matrix_free import Products
from .scaled import measure_lengths
from .second_order import check_stationarity, refusal
from .traced import linearise_trace

MAX_KINKS = 2000  # without a dense Hessian. Their Gram matrix then takes some seconds.
BESIDE = 1e-6  # a relative distance at which the functions seldom take another branch


class TapeConditions:
    """Its inputs are ∇ₓL, row − limit and the loss. Their matrix is formed only in backward."""

    def __init__(self, planner: Planner, functions: PlainFunctions, point: KktPoint) -> None:
        problem, self._by_products = planner.problem, planner.solves_adjoint_by_products
        self._differentiator = functions.differentiator
        self.epsilon = problem.epsilon
        self._squares = functions.squares
        with record_on_kinks(problem, functions, point) as (tape, kinks, self._is_leaving, self._is_expanded):
            # A fault is kept until backward, because nobody may ever ask for this gradient.
            self._stationarity, self._fault = check_stationarity(problem, functions, tape, point)
        self._plain, self._kinks = tape, kinks.shape[1]
        self._tape, self.point = add_equalities(tape, point, kinks)
        self.trace = None if self._kinks or self._fault else planner.freeze_trace(point.x, point.members)
        self._sparsity = None if self.trace else planner.find_sparse_products(point.x, point.members)
        rows = subtract_limits(
            self._tape.rows.double(), self.point.multipliers, self._tape.lower, self._tape.upper
        )
        self.inputs = [
            self._stationarity.detach() if self._fault else self._stationarity,
            rows,
            tape.loss.double(),
        ]

    def pull(self, stationarity: Tensor | None, rows: Tensor, loss: Tensor | None) -> Sequence[Tensor | None]:
        return stationarity, rows, loss

    def push(self, tangents: Sequence[Tensor]) -> Sequence[Tensor]:
        return tangents

    def has_moving_limits(self) -> bool:
        return bool(outside_leaves(self._plain._replace(loss=self._plain.loss.detach())))

    def linearise(self) -> Linearisation:
        if self._fault is not None:
            raise refusal(self._fault)
        if self.trace is None:
            return self._differentiate(self._by_products)
        parts = linearise_trace(self.trace, self.point, self.epsilon)
        if not affords_adjoint_matrix(*self.point.x.shape):
            return parts
        # Where a factor is infinite, only autograd knows what torch's conventions make of it.
        return parts._replace(fallback=(partial(self._differentiate, False), Fault.NOT_FINITE))

    def _differentiate(self, by_products: bool, is_dense: bool = False) -> Linearisation:
        tape, point, sparsity = self._tape, self.point, None if is_dense else self._sparsity
        if sparsity is not None:
            found = (sparsity.fit_rows(tape) if self._kinks else sparsity)(tape, point.weights)
        elif by_products and self._kinks > MAX_KINKS:
            raise RuntimeError(
                f"this solution lies on {self._kinks:,} kinks, and its gradient takes a dense row for each, "
                f"{MAX_KINKS:,} at most; detach result.x. The gradient of result.loss needs none"
            )
        elif not by_products and (fit := self._differentiate_fit()) is not None:
            return fit
        else:
            found = self._differentiator(tape, None if by_products else point.weights)
        if found.hessian is not None:
            form = Form.DENSE if sparsity is None else Form.SPARSE
            return self._describe(form, found, cast(Curvature, found.hessian))
        if sparsity is None and not by_products:
            raise_if_out_of_memory(self._differentiator.second_order_error)
            raise refusal(str(self._differentiator.second_order_error))
        lengths = measure_lengths(point) * (point.bound_multipliers == 0)
        form = Form.PRODUCTS if sparsity is None else Form.PRODUCTS_AND_SPARSE_ROWS
        hessian = Products.probe(self._times_hessian, lengths.to(found.gradient.device))
        parts = self._describe(form, found, hessian)
        is_small = affords_adjoint_matrix(len(point.x), point.x.shape[1] + tape.rows.shape[1])
        return (
            parts._replace(fallback=(partial(self._differentiate, False, True), Fault.FLAT))
            if is_small
            else parts
        )

    def _describe(self, form: Form, found: Derivatives, hessian: Curvature) -> Linearisation:
        tape, epsilon = self._tape, self.epsilon
        rows = tape.rows.detach().double()
        low, high = move((tape.lower.detach() - rows, tape.upper.detach() - rows), found.gradient.device)
        leaving = self._is_leaving.to(low.device)
        if self._kinks:
            is_cancelled = find_cancelled(found.jacobian.measure_rows(), self._kinks, epsilon)
            low, high = low.masked_fill(is_cancelled, -torch.inf), high.masked_fill(is_cancelled, torch.inf)
        return Linearisation(
            form,
            found.gradient,
            found.jacobian,
            hessian,
            low,
            high,
            found.unused,
            epsilon,
            epsilon,
            self._measure_change,
            pad(leaving, (low.shape[1] - self._kinks, 0)) if self._kinks and bool(leaving.any()) else None,
        )

    def _differentiate_fit(self) -> Linearisation | None:
        """Form 2AᵀA of a sum of squares in float64, since float32 cannot bear A's condition squared."""
        tape, (size, n), count = self._tape, self.point.x.shape, self._squares.residuals
        if (
            is_double(self.epsilon)
            or self._kinks
            or not count
            or not affords_adjoint_matrix(size, int((n * count) ** 0.5))
        ):
            return None
        residuals = read_residuals(tape)
        if (
            residuals is None
            or (slopes := differentiate_residuals(self._differentiator, tape, residuals)) is None
        ):
            return None
        with enable_passes():  # This loss has the gradient of the true one, and the rest of its Hessian.
            rest = self._differentiator(
                tape._replace(loss=2 * (residuals.detach() * residuals).sum(1)), self.point.weights
            )
        if (bends := rest.hessian) is None:
            return None

        parts = self._describe(Form.DENSE, rest, Dense(bends.to_dense() + 2 * slopes.mT @ slopes))
        return parts._replace(hessian_epsilon=max(self.epsilon**2, sys.float_info.epsilon))

    def _differentiate_product(
        self, outputs: Sequence[Tensor], seeds: Sequence[Tensor], has_graph: bool = False
    ) -> Tensor:
        """Give the gradient in x of the outputs times the seeds, where those lie."""
        device = seeds[0].device
        pairs = [
            (output, seed.to(output))
            for output, seed in zip(outputs, seeds, strict=True)
            if output.requires_grad
        ]
        if not pairs:
            return torch.zeros_like(seeds[0])
        with enable_passes():
            live, given = zip(*pairs, strict=True)
            found = torch.autograd.grad(live, self._tape.inputs, given, True, has_graph, allow_unused=True)
            return self._differentiator.flatten(self._tape.inputs, found, len(seeds[0])).to(device)

    def _times_hessian(self, vector: Tensor) -> Tensor:
        return self._differentiate_product([self._stationarity], [vector])

    def _measure_change(self, variables: Tensor, rows: Tensor, step: Tensor, _: Tensor) -> Tensor:
        if self._is_expanded:
            return torch.zeros_like(step)
        with suppress(RuntimeError):  # An operation may have no third derivative.
            forces = self._differentiate_product(
                [self._stationarity, self._tape.rows], [variables, rows], True
            )
            return self._differentiate_product([forces], [step])
        return torch.zeros_like(step)


def find_sources(problem: Problem, functions: PlainFunctions, x: Tensor, is_finite: Tensor) -> list[Tensor]:
    """Find the tensors that require grad and shape the problem at `x`: in `args`, or else captured."""
    live = [arg for arg in tree_leaves(functions.live_args) if isinstance(arg, Tensor) and arg.requires_grad]
    if live:
        return live
    autograd, latest = problem.autograd, problem.autograd.latest
    # What vmap accepts has no branches, so any one member shows all that the functions read.
    mapped = functions.variables.batched and functions.is_mappable
    # Otherwise the solution will do, or the probe right beside it.
    if latest is not None and (
        mapped or (len(x) == 1 and torch.allclose(latest.place.x.to(x.device), x, BESIDE, BESIDE))
    ):
        (x, members), tape = autograd.send((latest.place.x[:1], latest.place.members[:1])), latest.tape
    else:
        members = indices(is_finite | ~is_finite.any())
        x = x[members]
        tape = autograd.evaluate(x, members).tape
    if not (found := outside_leaves(tape)):
        return []
    # A leaf that the functions make for themselves, as for an input derivative, is new at each call.
    lasting = set(map(id, outside_leaves(functions.record(x, members))))
    return [leaf for leaf in found if id(leaf) in lasting]
