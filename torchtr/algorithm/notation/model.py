"""The paper's notation: the iterate xₖ, the multipliers λ, and the model of the problem at xₖ."""

from __future__ import annotations

from typing import Literal, NamedTuple

import torch
from torch import Tensor

from ...batch import choose, dot, no_one
from ...linalg import Hessian, Jacobian
from ...problem.squares.residuals import Misfit
from ...problem.values import Values

# The last is ½‖·‖², which is no norm but stands in the place of one.
Norm = Literal["inf", "l1", "l2", "squared"]


class Iterate(NamedTuple):
    x: Tensor
    previous_x: Tensor
    values: Values  # at x
    is_new: Tensor  # whether the derivatives at x have yet to be counted

    @property
    def last_step(self) -> Tensor:
        return self.x - self.previous_x

    def move(self, mask: Tensor, x: Tensor, values: Values) -> Iterate:
        """Move the members in `mask` to `x`, and leave the others."""
        return Iterate(
            *choose(mask, (x, self.x, values), (self.x, self.previous_x, self.values)), is_new=mask
        )

    def stay(self) -> Iterate:
        return self._replace(is_new=no_one(self.is_new))

    def jump(self, mask: Tensor, x: Tensor) -> Iterate:
        """Move the members in `mask` to a point whose values are yet to be taken."""
        return self.move(mask, x, self.values)._replace(is_new=self.is_new | mask)

    def revise(self, x: Tensor, values: Values) -> Iterate:
        """Correct the point or its values, without counting that as a step."""
        return self._replace(x=x, values=values)

    def restart(self, x: Tensor, values: Values, edited: Tensor, changed: Tensor) -> Iterate:
        """Begin anew where the problem has `changed`. No step has led to a point that the user `edited`."""
        return Iterate(x, choose(edited, x, self.previous_x), values, self.is_new | changed)


class Multipliers(NamedTuple):
    """λ of (2.5), in the user's units. Their signs also suggest the next active set."""

    rows: Tensor  # (members, m)
    bounds: Tensor  # (members, n)

    def reset(self, mask: Tensor, rows: Tensor | float = 0.0) -> Multipliers:
        """Give the rows of these members other multipliers, or none."""
        return self._replace(rows=self.rows.where(~mask.unsqueeze(1), rows))


class Box(NamedTuple):
    """The room for a step d: the bounds lower ≤ d ≤ upper, and the trust region |d| ≤ Δ·shape."""

    lower: Tensor
    upper: Tensor
    shape: Tensor  # (members, n), at most 1
    magnitude: Tensor  # (members, n): max(1, |x|)
    extent: Tensor  # the largest magnitude
    units: Tensor | None  # (members, n): the model's variables are x/units; None if all are known to be 1

    @property
    def has_units(self) -> Tensor:
        """Which members have a unit other than the user's."""
        return no_one(self.extent) if self.units is None else (self.units != 1).any(1)

    def to_user(self, step: Tensor) -> Tensor:
        """Convert a step to the user's units, or a gradient to the model's."""
        return step if self.units is None else step * self.units

    def to_model(self, step: Tensor) -> Tensor:
        return step if self.units is None else step / self.units


class Fit(NamedTuple):
    """A loss ‖r‖² near x. Its residuals are linearised as r + Ad, here with d in the user's units."""

    misfit: Misfit
    squares: Tensor  # ‖r‖²
    normal: Tensor  # 2AᵀA
    # Small residuals are differences of large terms t, and have their rounding errors.
    loss_terms: Tensor  # |r|ᵀt
    squared_terms: Tensor  # tᵀt
    gradient_terms: Tensor  # 2|A|ᵀt


class Model(NamedTuple):
    """The problem near x, as a function of the step d. The linearised rows are low ≤ Jd ≤ high."""

    members: Tensor
    x: Tensor  # in the user's units
    gradient: Tensor  # g, or zero while restoring
    loss_gradient: Tensor  # g
    jacobian: Jacobian  # J = ∇cᵀ
    low: Tensor
    high: Tensor
    violation: Tensor  # ‖c₋‖
    row_scale: Tensor  # what each of the user's rows was divided by
    box: Box
    hessian: Hessian  # B, which may be indefinite if it is exact
    quasi_newton: Tensor  # whether B is an approximation
    restoring: Tensor  # whether the loss is left out, as in the limit μ → ∞
    finite: Tensor  # False for a member with no usable model, whose other entries mean nothing
    norm: Norm  # of (2.1)
    epsilon: float  # the precision of the user's functions
    fit: Fit | None = None  # of a loss that is treated as a sum of squares

    @property
    def l1(self) -> bool:
        return self.norm == "l1"

    def to_user(self, multipliers: Tensor, bound_multipliers: Tensor) -> Multipliers:
        return Multipliers(multipliers / self.row_scale, self.box.to_model(bound_multipliers))

    def measure_row_error(self, step: Tensor, values: Values) -> Tensor:
        """Measure c(x + s) − c(x) − Js of (4.38), from the `values` at x + s."""
        low, high = values.low / self.row_scale, values.high / self.row_scale
        change = torch.where(self.low > -torch.inf, self.low - low, self.high - high)
        return (change - self.jacobian.times(step)).nan_to_num_(0.0, 0.0, 0.0)

    def lagrangian_gradient(self, multipliers: Tensor) -> Tensor:
        """Compute ∇L of (2.5). It and the multipliers are in the user's units."""
        return self.box.to_model(self.gradient + self.jacobian.transposed_times(multipliers * self.row_scale))


def norm(violations: Tensor, kind: Norm) -> Tensor:
    """Give the norm of the penalty function (2.1)."""
    if kind == "squared":
        return 0.5 * dot(violations, violations)
    if kind == "l2":
        return dot(violations, violations).sqrt()
    return violations.sum(1) if kind == "l1" else violations.amax(1)
