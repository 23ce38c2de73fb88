"""Tells minibatches from a problem that merely moves, while the trust-region method still takes the steps.

Both change the closure at every step. But a moving target changes it in the same direction as last time,
and the noise of successive batches has no such direction.
"""

from __future__ import annotations

from typing import NamedTuple

import torch
from torch import Tensor

from ..batch import dot
from ..problem.derivatives import Derivatives
from ..problem.values import Values

MIN_AGREEMENT = 0.5  # the mean cosine between successive changes of a problem that moves
AGREEMENT_DECAY = 0.8  # of that mean, which one turn of a target then leaves above the least


class Signature(NamedTuple):
    """What a closure gives at a point, or the direction in which that changes. The parts' units differ."""

    gradient: Tensor
    rows: Tensor
    row_gradient: Tensor  # of their sum

    @classmethod
    def of(cls, values: Values, derivatives: Derivatives) -> Signature:
        rows = values.low.nan_to_num(0.0, 0.0, 0.0) + values.high.nan_to_num(0.0, 0.0, 0.0)
        return cls(
            derivatives.gradient.clone(), rows, derivatives.jacobian.transposed_times(torch.ones_like(rows))
        )


class Streak(NamedTuple):
    """Successive steps that have each brought another closure."""

    origin: Tensor  # the point before them
    last: Signature  # of the last closure, at the present point
    direction: Signature  # in which that differed from the one before
    agreement: Tensor  # (members, parts, 2): fading sums of the cosines, and of 1

    @classmethod
    def start(cls, origin: Tensor, last: Signature) -> Streak:
        nowhere = Signature(*map(torch.zeros_like, last))
        return cls(origin, last, nowhere, origin.new_zeros(len(origin), len(last), 2))

    def extend(self, present: Signature, tolerance: float) -> Streak:
        """Add the present closure to the streak.

        A part that changes by less than this share of itself has only been rounded differently.
        """
        directions = []
        if (
            present.rows.shape != self.last.rows.shape
        ):  # With other constraints, only the loss can be compared.
            last = present._replace(gradient=self.last.gradient)
            direction = self.direction._replace(rows=torch.zeros_like(present.rows))
            return self._replace(last=last, direction=direction).extend(present, tolerance)
        for new, old in zip(present, self.last, strict=True):
            length, size = (torch.linalg.vector_norm(part, dim=1, keepdim=True) for part in (new - old, new))
            directions.append(((new - old) / length).where(length > tolerance * size, 0.0))
        news = [
            torch.stack([dot(new, old), dot(new, new) * dot(old, old)], 1)
            for new, old in zip(directions, self.direction, strict=True)
        ]
        return Streak(
            self.origin,
            present,
            Signature(*directions),
            AGREEMENT_DECAY * self.agreement + torch.stack(news, 1),
        )

    @property
    def is_noise(self) -> bool:
        cosines, counts = self.agreement.sum(0).unbind(1)
        return bool((cosines < MIN_AGREEMENT * counts).any())
