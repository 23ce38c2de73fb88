"""Products with the Hessian stacked on the Jacobian, [H; J], from the graph of one evaluation."""

from collections.abc import Callable

import torch
from torch import Tensor

from ..derivatives import Differentiator, Gradients, Tape

Product = Callable[[Tensor], Tensor]  # from one vector for all members to (members, length)


class Products:
    """Products with [H; J], or without `weights` with J alone. Use it within `enable_passes`."""

    def __init__(self, differentiator: Differentiator, tape: Tape, weights: Tensor | None) -> None:
        self.differentiator, self._tape, self.size = differentiator, tape, len(tape.loss)
        n, self.has_hessian = differentiator.variables.count, weights is not None
        self.shape = n * self.has_hessian + tape.rows.shape[1], n
        outputs = tape.rows if weights is None else torch.cat([tape.loss.unsqueeze(1), tape.rows], 1)
        seed = torch.ones_like(outputs) if weights is None else weights.to(outputs.dtype).detach()
        self._seed = seed.requires_grad_()
        found: Gradients = [None] * len(tape.inputs)
        if outputs.requires_grad:
            found = torch.autograd.grad(outputs, tape.inputs, seed, True, True, allow_unused=True)
        self._gradient = differentiator.flatten(tape.inputs, found, self.size)

    def times(self, vector: Tensor) -> Tensor:
        """Multiply by the matrix. The weighted gradient's derivative by x is H, and by its weights Jᵀ."""
        tape, gradient = self._tape, self._gradient
        if not gradient.requires_grad:
            return vector.new_zeros(self.size, self.shape[0])
        leaves = [self._seed, *(tape.inputs if self.has_hessian else [])]
        by_seed, *by_x = self.differentiator.backward(gradient, leaves, vector.expand(self.size, -1))
        rows = (torch.zeros_like(self._seed) if by_seed is None else by_seed).double()
        if not self.has_hessian:
            return rows
        return torch.cat([self.differentiator.flatten(tape.inputs, by_x, self.size), rows[:, 1:]], 1)

    def transpose(self, rows: Tensor) -> Product:
        """Give the product with the transpose of these `rows`, which ascend."""
        tape, above = self._tape, self.shape[0] - self._tape.rows.shape[1]
        count = int((rows < above).sum())
        rows = rows.to(tape.rows.device)
        # A part that has none of the rows stays out of the graph, and so of every pass.
        parts = [self._gradient[:, rows[:count]], tape.rows[:, rows[count:] - above].double()]
        outputs = torch.cat([part if part.shape[1] else part.detach() for part in parts], 1)

        def product(weights: Tensor) -> Tensor:
            if not outputs.requires_grad:
                return weights.new_zeros(self.size, self.shape[1])
            found = self.differentiator.backward(outputs, tape.inputs, weights.expand(self.size, -1))
            return self.differentiator.flatten(tape.inputs, found, self.size)

        return product

    def for_each_group(self, product: Product, groups: Tensor, weights: Tensor | float, count: int) -> Tensor:
        """Take the product with each group's `weights` and zero elsewhere, as (members, count, length)."""
        groups = groups.to(self._gradient.device)
        like = self._gradient.new_empty(self.size, count)
        return self.differentiator.for_each_unit(lambda unit: (product(unit[groups] * weights),), like)[0]
