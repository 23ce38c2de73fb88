"""The scales, Δ₀, μ₀ and B₀, taken from the derivatives so that the user's units do not matter."""

from __future__ import annotations

import math
from collections.abc import Callable
from typing import NamedTuple

import torch
from torch import Tensor

from ...batch import largest
from ...compiler import may_hold
from ...problem.values import Values

DRIFT = 10.0  # A row is rescaled only once it is off by this factor, since that changes the merit function.
FIRST_RADIUS = 0.7  # of the largest variable, so that a first step stops short of a pole at zero
# So wide that the first step is mostly the whole SQP step, whose rejection then sets the radius.
WIDE_RADIUS = 1e3
# A box's corners lie √n further out than its sides. Large models keep them as near as this many variables do.
FIRST_RADIUS_VARIABLES = 20
FIRST_STEP = 0.25  # of the radius: B₀ keeps the first step short, since it knows no curvature
FLAT_START = 1e-3  # of μ: the slope that B₀ assumes where the loss has none, so that μ decides the step


class Sizes(NamedTuple):
    """What the scales are read from."""

    x: Tensor
    extent: Tensor  # max(1, ‖x‖∞)
    loss: Tensor  # |f|
    gradient: Tensor
    row_lengths: Tensor  # of the rows' gradients
    row_gaps: Tensor  # the distance of each row from its nearer limit, over the extent
    setbacks: Tensor  # the escapes and restarts so far

    @classmethod
    def measure(
        cls, x: Tensor, extent: Tensor, values: Values, gradient: Tensor, lengths: Tensor, setbacks: Tensor
    ) -> Sizes:
        gaps = torch.minimum(values.low.abs(), values.high.abs()).nan_to_num_(0.0, 0.0) / extent.unsqueeze(1)
        return cls(x, extent, values.loss.abs().nan_to_num_(0.0, 0.0), gradient, lengths, gaps, setbacks)


RowRule = Callable[[Tensor, Sizes], tuple[Tensor, Tensor | None]]


class Scaling(NamedTuple):
    """The sizes of the rows, the loss and the variables. NaN asks for a first value."""

    rows: Tensor  # (members, m): the algorithm divides each row by this
    loss: Tensor  # the largest loss so far, or its first change over a relative step of 1
    gradient: Tensor  # the largest entry of any gradient so far
    variables: Tensor  # (members, n): and each variable by this
    slopes: Tensor  # (members, n): the largest of each variable so far, in the user's units

    @classmethod
    def unset(cls, rows: Tensor, x: Tensor) -> Scaling:
        """Make the scales for rows and variables of these shapes, all still to be found."""
        unset = x.new_full((x.shape[0],), math.nan)
        return cls(
            torch.full_like(rows, math.nan), unset, unset, torch.full_like(x, math.nan), torch.zeros_like(x)
        )

    def initialise(self, sizes: Sizes) -> Scaling:
        x, rows = sizes.x, sizes.row_lengths.where(sizes.row_lengths > 0, sizes.row_gaps)
        first = Scaling(
            rows=rows.where(rows > 0, 1.0),
            loss=largest(sizes.gradient * x.abs().clamp_max(1.0).masked_fill_(x == 0, 1.0)),
            gradient=sizes.loss / sizes.extent,
            variables=self.variables,
            slopes=self.slopes,
        )
        return Scaling(*(new.where(old.isnan(), old) for new, old in zip(first, self, strict=True)))

    def update(self, sizes: Sizes, scale_rows: RowRule) -> tuple[Scaling, Tensor | None]:
        """Give the scales at a new point, and the members whose rows were rescaled, if any."""
        rows, rescaled = scale_rows(self.rows, sizes)
        return self._replace(rows=rows, loss=torch.maximum(self.loss, sizes.loss)), rescaled

    @property
    def units(self) -> Tensor:
        """The variables' units, with the user's own for those that are still open."""
        return self.variables.nan_to_num(1.0)

    def to_model(self, x: Tensor) -> Tensor:
        """Convert a point or a step from the user's units."""
        return x / self.units

    def adopt_units(self, units: Tensor) -> Scaling:
        return self._replace(variables=units)

    def note_gradient(self, steepest: Tensor, slopes: Tensor) -> Scaling:
        return self._replace(gradient=self.gradient.maximum(steepest), slopes=self.slopes.maximum(slopes))

    def reset_gradient(self, mask: Tensor) -> Scaling:
        return self._replace(gradient=self.gradient.masked_fill(mask, math.nan))

    def reset_rows(self, mask: Tensor) -> Scaling:
        return self._replace(rows=self.rows.masked_fill(mask.unsqueeze(1), math.nan))


def follow_row_gradients(scale: Tensor, sizes: Sizes) -> tuple[Tensor, Tensor | None]:
    # A gradient that vanishes must not magnify its row, whose curvature would then outweigh all else.
    lengths, size = sizes.row_lengths, torch.maximum(sizes.row_lengths, sizes.row_gaps).clamp_min_(1.0)
    drifted = (lengths > DRIFT * scale) | (DRIFT * size < scale)
    if not may_hold(drifted):
        return scale, None
    return torch.where(drifted, torch.where(lengths > scale, lengths, size), scale), drifted.any(1)


def shape_region(magnitude: Tensor, extent: Tensor) -> Tensor:
    """Give the trust region's sides, as shares of Δ: in proportion to the `magnitude` max(1, |x|)."""
    return magnitude / extent.unsqueeze(1)


def choose_narrow_radius(sizes: Sizes) -> Tensor:
    """Choose Δ₀ for a large model, whose box has its corners far out."""
    n = sizes.x.shape[1]
    return math.sqrt(FIRST_RADIUS_VARIABLES / n) * sizes.extent


def choose_radius(sizes: Sizes) -> Tensor:
    """Choose Δ₀ where each function has few variables, so that the box's corners are near its sides."""
    return FIRST_RADIUS * sizes.extent


def choose_wide_radius(sizes: Sizes) -> Tensor:
    """Choose Δ₀ for chains of rows, whose far ends must move by the sum of all their links.

    A narrow region would have the first steps meet the rows in the wrong way, as by braking a car to a halt.
    """
    return WIDE_RADIUS * sizes.extent


def choose_penalty(sizes: Sizes) -> Tensor:
    """Choose μ₀. The multiplier of a scaled row is about as large as the gradient that it balances."""
    length = torch.linalg.vector_norm(sizes.gradient, dim=1)
    return length.where(length > 0, sizes.loss.where(sizes.loss > 0, 1.0))


def choose_initial_hessian(gradient: Tensor, shape: Tensor, radius: Tensor, penalty: Tensor) -> Tensor:
    """Choose the diagonal of B₀."""
    slope = largest(gradient * shape) / FIRST_STEP
    return (slope.where(slope > 0, FLAT_START * penalty) / radius).unsqueeze(1) / shape.square()
