"""The Jacobian of a single problem that is known only by its products."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import replace
from typing import Any, NamedTuple

import torch
from torch import Tensor

from ..batch.clock import check_clock
from .operator import Operator

PROBES = 8  # With so many products, an estimate of a length is seldom off by a factor of three.


class MatrixFree(NamedTuple):
    """A Jacobian for a batch of one. The protocols in `matrix` say what its methods do."""

    operator: Operator
    width: int  # n

    def times(self, vector: Tensor) -> Tensor:
        return self.operator.times(vector[0]).unsqueeze(0)

    def transposed_times(self, weights: Tensor) -> Tensor:
        return self.operator.transposed_times(weights[0]).unsqueeze(0)

    def to_dense(self) -> Tensor:
        units = torch.ones_like(self.operator.lengths).diag_embed()
        return torch.stack([self.operator.transposed_times(unit) for unit in units]).unsqueeze(0)

    def abs(self) -> MatrixFree:
        given = self.operator
        return self._change(
            times=lambda vector: given.times(vector).abs().maximum(given.lengths * vector.min()),
            transposed_times=lambda weights: given.transposed_times(weights).abs(),
            select=None,
        )

    def measure_rows(self) -> Tensor:
        return self.operator.lengths.unsqueeze(0)

    def find_row_maxima(self, weights: Tensor) -> Tensor:
        """Estimate the maxima by the rows' lengths, which are upper bounds on them."""
        return estimate_lengths(self.times, weights)

    def find_column_maxima(self, weights: Tensor) -> Tensor:
        """Estimate the maxima by the columns' lengths, less what more rows than columns add to those."""
        return estimate_lengths(self.transposed_times, weights) * min(self.width / weights.shape[1], 1) ** 0.5

    def divide_rows(self, scale: Tensor) -> MatrixFree:
        given, factors, select = self.operator, scale[0].reciprocal(), self.operator.select
        return self._change(
            times=_remember(lambda vector: given.times(vector) * factors),
            transposed_times=_remember(lambda weights: given.transposed_times(weights * factors)),
            lengths=given.lengths * factors,
            select=select and (lambda rows: select(rows).mul_(factors[rows, None])),
        )

    def scale_columns(self, units: Tensor) -> MatrixFree:
        """Multiply each column by its unit."""
        given, factors, select = self.operator, units[0], self.operator.select
        return self._change(
            times=lambda vector: given.times(vector * factors),
            transposed_times=lambda weights: given.transposed_times(weights) * factors,
            lengths=estimate_lengths(self.times, units)[0],
            select=select and (lambda rows: select(rows).mul_(factors[given.columns])),
        )

    def keep_members(self, mask: Tensor) -> MatrixFree:
        return (
            self if bool(mask) else self._replace(operator=Operator.zeros(self.operator.lengths, self.width))
        )

    def to_operator(self, member: int) -> Operator:
        return self.operator

    def _change(self, **changes: Any) -> MatrixFree:
        return self._replace(operator=replace(self.operator, **changes))


def estimate_lengths(multiply: Callable[[Tensor], Tensor], weights: Tensor) -> Tensor:
    """Estimate the lengths of the rows of A·diag(weights), from its products with random vectors.

    Their entries are near ±1, but differ so that none cancel. They are the same in each call.
    """
    generator, shape = torch.Generator("cpu").manual_seed(0), (PROBES, weights.shape[1])
    draws = torch.rand(shape, generator=generator, dtype=torch.float32, device="cpu") - 0.5
    vectors = (draws + 0.75 * draws.sign()).to(weights.device)
    products = []
    for vector in vectors:
        check_clock()
        products.append(multiply(weights * vector))
    return torch.stack(products).square().mean(0).sqrt()


def _remember(product: Callable[[Tensor], Tensor]) -> Callable[[Tensor], Tensor]:
    """Make a product remember its last answer.

    Several rules in a row ask for the product with the same step, or with the same multipliers.
    """
    last: list[Tensor] = []

    def call(vector: Tensor) -> Tensor:
        if not (last and last[0].equal(vector)):
            last[:] = vector.clone(), product(vector)
        return last[1].clone()

    return call
