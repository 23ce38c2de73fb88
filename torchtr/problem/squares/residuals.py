"""The residuals r of a loss that is ‖r‖² and a constant, and their Jacobian."""

import math
from typing import NamedTuple

import torch
from torch import Tensor
from torch.autograd.graph import GradientEdge

from ...batch import apply
from ..derivatives import Differentiator, Tape
from ..modes import enable_passes
from ..rows import concatenate
from ..variables import to_real
from .terms import Squares, find_squares, select_nonlinear, split_square

GRADIENT_AGREEMENT = 1e-3  # of two gradients: above float32's rounding, and far below a wrong factor


class SumOfSquares(NamedTuple):
    """What the first evaluation has shown of the loss."""

    residuals: int = 0  # of each member, or zero for a loss of another kind
    nonlinear: int = 0  # those of them that are not affine in the variables

    @property
    def is_affine(self) -> bool:
        return not self.nonlinear


class Misfit(NamedTuple):
    """The weighted residuals at a point, in float64. A complex one counts as two."""

    residuals: Tensor  # (members, count)
    jacobian: Tensor  # (members, count, n). Unless it was asked for, it has no columns.

    def measure_terms(self, x: Tensor) -> Tensor:
        """Measure the terms that each residual is a difference of, for its rounding error."""
        return apply(self.jacobian.abs(), x.abs()) + self.residuals.abs()


def profile_squares(tape: Tape) -> SumOfSquares:
    """Tell whether the loss is a sum of squares. The graph suggests it, and the gradient must agree."""
    if tape.gradient is not None or (squares := find_squares(tape.loss, tape.inputs)) is None:
        return SumOfSquares()
    with enable_passes():
        pairs = _split(tape, squares)
        is_negative = bool(torch.stack([(weight < 0).any() for _, weight in pairs]).any())
        if is_negative or (residuals := _gather(tape, squares, pairs)) is None:
            return SumOfSquares()
        # Only a product can be a square in appearance alone.
        if any(len(set(term.next_functions) - {(None, 0)}) > 1 for term in squares.terms):
            own, true = (_find_gradient(total, tape) for total in (residuals.square(), tape.loss))
            if bool(((own - true).abs() > GRADIENT_AGREEMENT * true.abs().max()).any()) or not bool(
                true.any()
            ):
                return SumOfSquares()
    curved = select_nonlinear(squares).terms
    nonlinear = sum(
        math.prod(torch.broadcast_shapes(entries.shape, weight.shape)) * (1 + entries.is_complex())
        for term, (entries, weight) in zip(squares.terms, pairs, strict=True)
        if term in curved
    )
    return SumOfSquares(residuals.shape[1], nonlinear // len(residuals))


def read_residuals(tape: Tape) -> Tensor | None:
    """Read the weighted residuals with their graph, unless this evaluation is no sum of squares."""
    if tape.gradient is not None or (squares := find_squares(tape.loss, tape.inputs)) is None:
        return None
    with enable_passes():
        return _gather(tape, squares, _split(tape, squares))


def differentiate_residuals(differentiator: Differentiator, tape: Tape, residuals: Tensor) -> Tensor | None:
    """Take the Jacobian in a pass for each variable, unless autograd cannot differentiate a backward pass."""
    if differentiator.second_order_error is not None:
        return None
    with enable_passes():
        seed = torch.ones_like(residuals, requires_grad=True)

        def take_column(direction: Tensor) -> tuple[Tensor]:
            (column,) = differentiator.backward(gradient, [seed], direction.expand_as(gradient))
            return (torch.zeros_like(seed) if column is None else column,)

        try:
            gradient = differentiator.pull_back(tape._replace(rows=residuals), seed)
            return differentiator.for_each_unit(take_column, gradient)[0].mT.double()
        except RuntimeError as error:
            differentiator.second_order_error = error
            return None


def _find_gradient(total: Tensor, tape: Tape) -> Tensor:
    found = torch.autograd.grad(total.sum(), tape.inputs, retain_graph=True, materialize_grads=True)
    return torch.cat([to_real(part.to_dense()).flatten() for part in found]).nan_to_num(0.0, 0.0, 0.0)


def _split(tape: Tape, squares: Squares, seed: Tensor | None = None) -> list[tuple[Tensor, Tensor]]:
    """Give the r and the w of each term, where the members' losses are weighted by `seed`."""
    loss, edges = tape.loss, [GradientEdge(term, 0) for term in squares.terms]
    seed = torch.ones(len(loss), dtype=loss.dtype, device=loss.device) if seed is None else seed
    return list(map(split_square, squares.terms, torch.autograd.grad(loss, edges, seed, retain_graph=True)))


def _gather(tape: Tape, squares: Squares, pairs: list[tuple[Tensor, Tensor]]) -> Tensor | None:
    """Lay out √w·r for each member."""
    if not (size := len(loss := tape.loss)):
        return None
    parts = [entries * weight.clamp_min(0.0).sqrt() for entries, weight in pairs]
    if size == 1:
        return concatenate([to_real(part).reshape(1, -1) for part in parts])
    # With each member's loss weighted by its number, the weights tell whose a residual is.
    numbers = torch.arange(1, size + 1, dtype=loss.dtype, device=loss.device)
    owners = [
        (marked / weight).round().expand(part.shape)
        for part, (_, weight), (_, marked) in zip(parts, pairs, _split(tape, squares, numbers), strict=True)
    ]
    return _sort_by_member(parts, owners, numbers)


def _sort_by_member(parts: list[Tensor], owners: list[Tensor], numbers: Tensor) -> Tensor | None:
    """Each part holds all members along one dimension, or, if they were evaluated in turn, only one."""
    size, shared, own = len(numbers), [], dict[float, list[Tensor]]()
    for part, owner in zip(parts, owners, strict=True):
        for axis in (axis for axis, length in enumerate(part.shape) if length % size == 0):
            if not bool(((owner.movedim(axis, 0).reshape(size, -1) - numbers.unsqueeze(1)).abs() > 0).any()):
                shared.append(to_real(part.movedim(axis, 0)).reshape(size, -1))
                break
        else:
            if len(found := owner[owner.isfinite()].unique()) != 1:
                return None
            own.setdefault(float(found), []).append(to_real(part).reshape(1, -1))
    if own:
        rows = [concatenate(own[number]) for number in sorted(own)]
        if len(rows) != size or len({math.prod(row.shape) for row in rows}) != 1:
            return None
        shared.append(torch.cat(rows))
    return concatenate(shared)
