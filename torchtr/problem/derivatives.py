"""Gradients, Jacobians and Hessians from the graph of one ordinary forward pass.

torch.func.vmap runs many backward passes over that graph at once. The forward pass stays eager
code, so branches, .item() and modules with state all work. The members of a batch are independent,
so one pass serves the same row of every member.
"""

import math
from collections.abc import Callable, Sequence
from functools import partial
from typing import NamedTuple

import torch
from torch import Tensor

from ..batch.clock import check_clock
from ..batch.devices import measure_memory
from ..internals.torch_names import disable_autocast, is_zero_without_memory
from ..linalg import Dense, ExactHessian, Jacobian
from ..linalg.operator import allocate_matrix
from .graph import GraphProfile, find_reached
from .modes import enable_passes
from .rows import concatenate
from .variables import Variables, to_real

# Backward passes run together only while their intermediate tensors hold fewer entries than this. A device
# pays for each launch, so there they may have one entry for so many bytes of its memory.
ENTRIES_AT_ONCE, DEVICE_BYTES_FOR_AN_ENTRY = 2**24, 64
# Above this many entries a pass is arithmetic rather than overhead, and vmap saves nothing.
ENTRIES_OF_A_LARGE_PASS = 2**19
SMALL_WORK = 2**16  # Below this many entries in all passes, their number is all that costs.
# A pass through the gradient's graph costs about this many plain ones: alone, and beside the Hessian.
COLUMN_COST, COLUMN_COST_WITH_HESSIAN = 3, 0.5
LINEARITY_TOLERANCE = 1e-3  # above float32's rounding, and far below a missing term

Gradients = Sequence[Tensor | None]


class Tape(NamedTuple):
    """One evaluation, with its graph."""

    inputs: Sequence[Tensor]  # the leaves
    loss: Tensor  # (members,)
    rows: Tensor  # (members, m)
    lower: Tensor  # the limits of the rows
    upper: Tensor
    gradient: Gradients | None = None  # of a loss that left no graph but called backward()
    parts: Sequence[Tensor] = ()  # of the rows, by constraint
    losses: Sequence[Tensor] = ()  # that `gradient` came from


class Derivatives(NamedTuple):
    gradient: Tensor  # (members, n)
    jacobian: Jacobian
    hessian: ExactHessian | None  # of the Lagrangian, where it was asked for and exists
    unused: Tensor | None  # (members, n): variables that no output depends on, if there are any
    is_finite: bool = False  # whether all are known to be


class WeightedDerivatives(NamedTuple):
    """Those of one weighted sum of the loss and the rows."""

    gradient: Tensor
    curvature: Tensor | None  # the Hessian times a direction
    unused: Tensor | None


class Differentiator:
    """Differentiates the tapes of one problem, and remembers the ways that failed."""

    def __init__(self, variables: Variables, graph: GraphProfile, members: int) -> None:
        self.variables = variables
        self.entries = max(1, graph.entries // max(members, 1))  # for each member
        self.custom = graph.custom
        self.vectorise = True
        self._checked, device = False, variables.device
        self._entries_at_once = (
            ENTRIES_AT_ONCE
            if device.type == "cpu"
            else measure_memory(device).size // DEVICE_BYTES_FOR_AN_ENTRY
        )
        self.second_order_error: Exception | None = None

    def __call__(self, tape: Tape, weights: Tensor | None) -> Derivatives:
        """Take the first derivatives. With `weights`, (members, 1 + m), also that sum's Hessian."""
        with enable_passes():
            outputs = torch.cat([tape.loss.unsqueeze(1), tape.rows], 1)
            size, count = outputs.shape
            n = self.variables.count
            if tape.gradient is not None:
                weights = None  # A loss that left no graph has no second derivatives.
            reached = [False] * len(tape.inputs)
            both, hessian = None, None
            # Differentiating the weighted gradient by its weights gives the Jacobian column by column:
            # the cheap way round for many rows, and nearly free beside the Hessian.
            by_columns = (
                count > COLUMN_COST * n
                if weights is None
                else count > COLUMN_COST_WITH_HESSIAN * n or size * n * self.entries < SMALL_WORK
            )
            by_columns = by_columns and not self.custom
            if outputs.requires_grad and (weights is not None or by_columns) and not self.second_order_error:
                try:
                    if self.custom and not self._checked:
                        self._check_custom(tape, outputs)
                    hessian, both = self._differentiate_twice(tape, outputs, weights, by_columns, reached)
                except RuntimeError as error:
                    self.backward(outputs, tape.inputs, torch.ones_like(outputs))  # Raises any other fault.
                    self.second_order_error = error
            elif weights is not None and not outputs.requires_grad:
                hessian = weights.new_zeros(size, n, n)
            if both is None:
                both = self._differentiate_rows(tape, outputs, reached)
        gradient, curvature = both[:, 0], None if hessian is None else Dense(hessian)
        if tape.gradient is not None:
            gradient = self.flatten(tape.inputs, tape.gradient, size, reached)
        return Derivatives(gradient, Dense(both[:, 1:]), curvature, self._mark_unused(reached, size))

    def sample(self, tape: Tape, weights: Tensor, direction: Tensor | None) -> WeightedDerivatives:
        """Take a weighted sum's gradient, and its Hessian times `direction`, in a pass or two."""
        with enable_passes():
            outputs, inputs = torch.cat([tape.loss.unsqueeze(1), tape.rows], 1), tape.inputs
            size, reached = len(outputs), [False] * len(inputs)
            found: Gradients = [None] * len(inputs)
            if outputs.requires_grad:
                seed, twice = weights.to(outputs.dtype), direction is not None
                found = torch.autograd.grad(outputs, inputs, seed, True, twice, allow_unused=True)
            gradient, product = self.flatten(inputs, found, size, reached), None
            if direction is not None:
                found = (
                    self.backward(gradient, inputs, direction)
                    if gradient.requires_grad
                    else [None] * len(inputs)
                )
                product = self.flatten(inputs, found, size)
        return WeightedDerivatives(gradient.detach(), product, self._mark_unused(reached, size))

    def add_gradient(self, tape: Tape, jacobian: Jacobian) -> Derivatives:
        """Give the derivatives, from a Jacobian that was found elsewhere."""
        found, reached = tape.gradient or [None] * len(tape.inputs), find_reached(tape.rows, tape.inputs)
        if tape.gradient is None and tape.loss.requires_grad:
            with disable_autocast():
                found = self.backward(tape.loss, tape.inputs, torch.ones_like(tape.loss))
        size = len(tape.loss)
        gradient = self.flatten(tape.inputs, found, size, reached)
        return Derivatives(gradient, jacobian, None, self._mark_unused(reached, size))

    def pull_back(self, tape: Tape, weights: Tensor) -> Tensor:
        """Compute Jᵀ·weights, with its graph if they require grad."""
        with enable_passes():
            seed, twice = weights.to(tape.rows.dtype), weights.requires_grad
            found = torch.autograd.grad(tape.rows, tape.inputs, seed, True, twice, allow_unused=True)
            return self.flatten(tape.inputs, found, len(weights))

    def has_products(self, tape: Tape) -> bool:
        """Tell whether the rows' backward pass can be differentiated, which gives products with J."""
        if not (self._checked or self.second_order_error):
            try:
                with enable_passes():
                    self._check_custom(tape, tape.rows)
            except RuntimeError as error:
                self.second_order_error = error
        return self.second_order_error is None

    def take_passes(self, rows: Tensor, inputs: Sequence[Tensor], used: list[int], entries: int) -> Tensor:
        """Take the Jacobian of one member's `rows` by the `used` inputs.

        A backward pass has these `entries`.
        """
        leaves = [inputs[place] for place in used]

        def one(seed: Tensor) -> tuple[Tensor]:
            found = _fill_gaps(leaves, self.backward(rows, leaves, seed.unsqueeze(0)))
            return (concatenate([to_real(part).reshape(1, -1) for part in found]),)

        found = self.for_each_unit(one, rows, entries)[0][0]
        return (
            found
            if found.dtype == torch.float64
            else allocate_matrix(len(found), found.shape[1], found).copy_(found)
        )

    def _mark_unused(self, reached: list[bool], size: int) -> Tensor | None:
        if all(reached):
            return None
        flags = [
            torch.full((size, width), not used, dtype=torch.bool, device=self.variables.device)
            for used, width in zip(reached, self.variables.widths, strict=True)
        ]
        return torch.cat(flags, 1)

    def _check_custom(self, tape: Tape, outputs: Tensor) -> None:
        """Raise if a custom backward cannot be differentiated.

        A custom backward that leaves autograd would give a wrong Hessian without a word. The gradient v = Jᵀu
        is linear in the seed u, so uᵀ·∂(vᵀv)/∂u must come to 2vᵀv.
        """
        seed = torch.ones_like(outputs).cumsum(1).sqrt_().requires_grad_()
        found = torch.autograd.grad(outputs, tape.inputs, seed, create_graph=True, allow_unused=True)
        square = self.flatten(tape.inputs, found, len(outputs)).square().sum(1)
        (slope,) = self.backward(square, [seed], torch.ones_like(square))
        if slope is None or bool(
            (((slope * seed).sum(1) - 2 * square).abs() > LINEARITY_TOLERANCE * square).any()
        ):
            raise RuntimeError("the backward of a custom autograd.Function cannot be differentiated")
        self._checked = True

    def take_rows(self, tape: Tape, output: Tensor, reached: list[bool] | None = None) -> Tensor:
        """Take the Jacobian of `output` in a pass for each column, which needs no second derivatives."""
        size, count = output.shape

        def one(seed: Tensor) -> tuple[Tensor]:
            found = self.backward(output, tape.inputs, seed.expand(size, -1))
            return (self.flatten(tape.inputs, found, size, reached),)

        if not output.requires_grad:
            return output.new_zeros((size, count, self.variables.count), dtype=torch.float64)
        return self.for_each_unit(one, output)[0]

    def _differentiate_rows(self, tape: Tape, outputs: Tensor, reached: list[bool]) -> Tensor:
        """Give the gradients of the loss and of each row, (members, 1 + m, n)."""
        size, count = outputs.shape
        passes = partial(self.take_rows, tape, reached=reached)
        if size * count * self.entries < SMALL_WORK and tape.rows.requires_grad:
            return passes(outputs)
        # Apart, the rows' passes skip the loss's part of the graph, and the loss's pass skips theirs.
        return torch.cat([passes(tape.loss.unsqueeze(1)), passes(tape.rows)], 1)

    def _differentiate_twice(
        self, tape: Tape, outputs: Tensor, weights: Tensor | None, by_columns: bool, reached: list[bool]
    ) -> tuple[Tensor | None, Tensor | None]:
        """Give the Hessian if there are `weights`, and the first derivatives if `by_columns`."""
        size, n = len(outputs), self.variables.count
        seed = torch.ones_like(outputs) if weights is None else weights.to(outputs.dtype).detach()
        seed.requires_grad_(by_columns)
        found = torch.autograd.grad(outputs, tape.inputs, seed, create_graph=True, allow_unused=True)
        gradient = self.flatten(tape.inputs, found, size, reached)
        if not gradient.requires_grad:
            return None if weights is None else gradient.new_zeros(size, n, n), None
        leaves = [*([] if weights is None else tape.inputs), *([seed] if by_columns else [])]

        def one(direction: Tensor) -> tuple[Tensor, ...]:
            found = self.backward(gradient, leaves, direction.expand(size, -1))
            parts = [] if weights is None else [self.flatten(tape.inputs, found[: len(tape.inputs)], size)]
            if by_columns:
                parts.append(torch.zeros_like(seed) if found[-1] is None else found[-1])
            return tuple(parts)

        parts = self.for_each_unit(one, gradient)
        columns = parts[-1].mT.double() if by_columns else None
        # Where a factor is infinite, a pass through the gradient's graph meets it in another order than
        # plain backward() does, and finds NaN in other places. That one is the reference.
        if columns is not None and not math.isfinite(columns.sum() + gradient.detach().sum()):
            columns = None
        # Each triangle has its own rounding, and a QP that is factorised by one would fail its check by both.
        return None if weights is None else (parts[0] + parts[0].mT).mul_(0.5), columns

    def for_each_unit(
        self, one: Callable[[Tensor], tuple[Tensor, ...]], output: Tensor, entries: int = 0
    ) -> list[Tensor]:
        """Call `one` at each unit vector of `output`'s columns, and stack the results along dimension 1."""
        size, count = output.shape
        units = torch.eye(count, dtype=output.dtype, device=output.device)
        entries = entries or max(size, 1) * self.entries
        if self.vectorise and count > 1 and (entries < ENTRIES_OF_A_LARGE_PASS or not output.is_cpu):
            together = max(1, self._entries_at_once // entries)
            try:
                chunk = together if together < count else None
                return list(torch.func.vmap(one, out_dims=1, chunk_size=chunk)(units))
            except RuntimeError:
                one(units[0])  # Raises the fault if vmap is not its cause.
                self.vectorise = False
        stacks: list[Tensor] = []
        for place, unit in enumerate(units):
            parts = one(unit)
            stacks = stacks or [part.new_empty(size, count, part.shape[1]) for part in parts]
            for stack, part in zip(stacks, parts, strict=True):
                stack[:, place] = part
        return stacks

    @staticmethod
    def backward(output: Tensor, leaves: Sequence[Tensor], seed: Tensor) -> Gradients:
        check_clock()
        return torch.autograd.grad(output, leaves, seed, retain_graph=True, allow_unused=True)

    def flatten(
        self, inputs: Sequence[Tensor], found: Gradients, size: int, reached: list[bool] | None = None
    ) -> Tensor:
        """Lay out gradients as one row for each member, and note in `reached` the inputs that have one."""
        if reached is not None:
            reached[:] = (used or part is not None for used, part in zip(reached, found, strict=True))
        return self.variables.flatten(_fill_gaps(inputs, found), (size,))


def _fill_gaps(inputs: Sequence[Tensor], found: Gradients) -> list[Tensor]:
    """Write out the zeros for which autograd gives None, or a tensor with no memory."""

    def fill(leaf: Tensor, part: Tensor | None) -> Tensor:
        if part is None or is_zero_without_memory(part):
            return torch.zeros_like(leaf)
        return part.to_dense() if part.is_sparse else part

    return [fill(leaf, part) for leaf, part in zip(inputs, found, strict=True)]
