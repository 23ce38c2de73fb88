"""What a quasi-Newton B remembers, and which members use it in the place of the exact Hessian."""

from __future__ import annotations

import math
from typing import NamedTuple

import torch
from torch import Tensor

from ...batch import dot
from ...compiler import fused, may_hold
from ...linalg import Dense, ExactHessian, Hessian
from .bfgs import Pair, update_bfgs
from .limited_memory import Memory, update_limited_memory


class HessianModel(NamedTuple):
    kind: str  # "exact", "bfgs" or "lbfgs"
    automatic: bool  # whether BFGS may take over from exact Hessians
    self_scaling: bool  # of BFGS
    affordable: bool  # whether one exact Hessian is cheap enough to test the last point with
    memory: Memory | None  # of L-BFGS, if that and not BFGS is the approximation
    # The ages of a run at which BFGS takes over from exact Hessians that exist, and gives way again.
    bfgs_ages: tuple[int, int] | None


class QuasiNewton(NamedTuple):
    in_use: Tensor  # False where the exact Hessian is tried first
    memory: Tensor  # BFGS: (members, n, n). L-BFGS: (members, 2·pairs, n). Until needed: (members, 0, n).
    updates: Tensor  # since the last reset
    has_pair: Tensor  # whether the last step is still to be learned from
    previous_gradient: Tensor  # of the Lagrangian before that step, with the present multipliers

    @classmethod
    def start(cls, x: Tensor, kind: str) -> QuasiNewton:
        size, n = x.shape
        no, memory = x.new_zeros((size,), dtype=torch.bool), x.new_zeros((size, 0, n))
        return cls(no if kind == "exact" else ~no, memory, no.long(), no, torch.zeros_like(x))

    @fused
    def review_exact(
        self, exact: ExactHessian | None, is_finite: bool, age: Tensor, how: HessianModel
    ) -> tuple[QuasiNewton, Tensor]:
        """Take over where exact Hessians are missing or slow. Also returns the members that need B now."""
        in_use = self.in_use if exact is not None else torch.ones_like(self.in_use)
        if exact is None:
            return self._replace(in_use=in_use), in_use
        if how.bfgs_ages is None:
            in_use = torch.zeros_like(in_use)
        else:
            first, last = how.bfgs_ages
            if may_hold(age >= first):
                in_use = (in_use | (age == first)) & (age != last)
        needs_b = in_use
        if not is_finite:  # One that is not finite is stood in for at that point alone.
            needs_b = in_use | ~exact.find_finite()
        return self._replace(in_use=in_use), needs_b

    def update(
        self, pair: Pair, initial: Tensor, previous: Tensor, model: HessianModel
    ) -> tuple[QuasiNewton, Hessian]:
        """Learn from the last step, and return B too. `previous` is ∇L before it, in the model's units."""
        (step, change, wanted), new = pair, self.updates == 0
        usable = self.has_pair & wanted & (dot(step, step) > 0) & (dot(change, change) < math.inf)
        pair = Pair(step, change, usable)
        if model.memory is not None:
            memory, updated, hessian = update_limited_memory(
                self.memory, new, initial, pair, model.memory, previous
            )
        else:
            memory, updated = update_bfgs(self.memory, new, initial, pair, model.self_scaling)
            hessian = Dense(memory)
        no_pair = torch.zeros_like(usable)
        return self._replace(memory=memory, updates=self.updates + updated, has_pair=no_pair), hessian

    def begin_pair(self, mask: Tensor, gradient: Tensor) -> QuasiNewton:
        """Note that these members have stepped away from this `gradient` of the Lagrangian."""
        return self._replace(has_pair=mask, previous_gradient=gradient)

    def drop_pair(self, mask: Tensor) -> QuasiNewton:
        """Drop the last step of these members, as a pair must not join two different functions."""
        return self._replace(has_pair=self.has_pair & ~mask)

    def reset(self, mask: Tensor, in_use: Tensor | None = None) -> QuasiNewton:
        """Send these members back to B₀."""
        reset = self._replace(updates=self.updates * ~mask)
        return reset if in_use is None else reset._replace(in_use=in_use).drop_pair(in_use & ~self.in_use)

    def make_room(self) -> QuasiNewton:
        """Give the memory of BFGS its full size, which a program cannot do on the way."""
        size, rows, n = self.memory.shape
        return (
            self
            if rows
            else self._replace(memory=self.memory.new_zeros((size, n, n)), updates=self.updates * 0)
        )

    def adopt(self, memory: Tensor, updates: Tensor) -> QuasiNewton:
        return self._replace(memory=memory, updates=updates)
