"""What a quasi-Newton B remembers, and which members use it in the place of the exact Hessian."""

from __future__ import annotations

import math
from typing import NamedTuple

import torch
from torch import Tensor

from ...batch import dot
from ...qp import LowRank
from .bfgs import Pair, update_bfgs
from .limited_memory import update_limited_memory

# Newton's method takes tens of iterations. In a far longer run "auto" tries BFGS, between these two.
BFGS_FROM, BFGS_UNTIL = 300, 700


class HessianModel(NamedTuple):
    kind: str  # "exact", "bfgs" or "lbfgs"
    automatic: bool  # whether BFGS may take over from exact Hessians
    self_scaling: bool  # of BFGS


class QuasiNewton(NamedTuple):
    in_use: Tensor  # False where the Hessian is exact
    memory: Tensor  # BFGS: (members, n, n). L-BFGS: (members, 2·PAIRS, n). Until needed: (members, 0, n).
    updates: Tensor  # since the last reset
    has_pair: Tensor  # whether the last step is still to be learned from
    previous_gradient: Tensor  # of the Lagrangian before that step, with the present multipliers

    @classmethod
    def start(cls, x: Tensor, kind: str) -> QuasiNewton:
        no, memory = x.new_zeros(len(x), dtype=torch.bool), x.new_zeros(len(x), 0, x.shape[1])
        return cls(no if kind == "exact" else ~no, memory, no.long(), no, torch.zeros_like(x))

    def review_exact(self, exact: Tensor | None, age: Tensor, how: HessianModel) -> tuple[QuasiNewton, bool]:
        """Take over where exact Hessians fail or are slow. Also returns whether they serve as they are."""
        if exact is None:
            return self._replace(in_use=torch.ones_like(self.in_use)), False
        in_use, broken = self.in_use, ~(exact.sum((1, 2)).abs() < math.inf)
        if how.automatic and bool((age >= BFGS_FROM).any()):
            in_use = (in_use | (age == BFGS_FROM)) & (age != BFGS_UNTIL)
        serves = not bool((broken | in_use).any())
        return self._replace(in_use=in_use | broken if how.automatic and not serves else in_use), serves

    def update(
        self, step: Tensor, gradient: Tensor, initial: Tensor, model: HessianModel
    ) -> tuple[QuasiNewton, Tensor | LowRank]:
        """Learn from the `step` that led to this `gradient` of the Lagrangian, and return B too."""
        change, new = gradient - self.previous_gradient, self.updates == 0
        usable = self.has_pair & self.in_use & (dot(step, step) > 0) & (dot(change, change) < math.inf)
        pair = Pair(step, change, usable)
        if model.kind == "lbfgs":
            memory, updated, hessian = update_limited_memory(self.memory, new, initial, pair)
        else:
            memory, updated = update_bfgs(self.memory, new, initial, pair, model.self_scaling)
            hessian = memory
        no_pair = torch.zeros_like(usable)
        return self._replace(memory=memory, updates=self.updates + updated, has_pair=no_pair), hessian

    def begin_pair(self, mask: Tensor, gradient: Tensor) -> QuasiNewton:
        """These members have stepped away from this `gradient` of the Lagrangian."""
        return self._replace(has_pair=mask, previous_gradient=gradient)

    def drop_pair(self, mask: Tensor) -> QuasiNewton:
        """A pair must not join the gradients of two different functions."""
        return self._replace(has_pair=self.has_pair & ~mask)

    def reset(self, mask: Tensor, in_use: Tensor | None = None) -> QuasiNewton:
        """Send these members back to B₀."""
        return self._replace(updates=self.updates * ~mask, in_use=self.in_use if in_use is None else in_use)

    def adopt(self, memory: Tensor, updates: Tensor) -> QuasiNewton:
        return self._replace(memory=memory, updates=updates)
