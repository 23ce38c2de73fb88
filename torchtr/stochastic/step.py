"""One step on a batch: Adam's, changed as little as it takes to bring the rows towards their limits."""

from __future__ import annotations

import math
from typing import NamedTuple

import torch
from torch import Tensor

from ..batch import TINY, apply, combine
from ..linalg import Dense
from ..qp import Guess, Program, Solver
from .estimates import Filter, GradientMeans, Means, recent_share
from .layout import Layout
from .sample import Sample
from .step_size import StepSize, inner

ADAM_EPSILON = 1e-3  # of the mean root: Adam's ε, in a form that has no unit
MULTIPLIERS = 0.05  # the newest subproblem's share in the multipliers
NORMAL_SHARE = 0.3  # of a step, that one violated row may claim, like δ in the paper's (2.7)
CEILING = 10.0  # A row pulls at most this many times as hard as the loss. This is μ of (2.1), for each row.
STABILISATION = 0.01  # Nearly dependent rows would magnify their noise, so the multipliers are held back.


class Training(NamedTuple):
    """All that one step hands to the next."""

    iterate: Tensor  # (members, n): where the closure is called
    average: Tensor  # (members, n): of the recent iterates. The parameters hold it between steps.
    step_size: StepSize
    gradients: GradientMeans
    filter: Filter
    means: Means
    multipliers: Tensor  # (members, m)
    reach: Tensor  # (members, m): the most that the last step could have changed each row
    limits: Tensor  # and the next two as in the latest Sample
    folded: Tensor

    @classmethod
    def start(cls, x: Tensor, layout: Layout, m: int) -> Training:
        zeros = x.new_zeros(len(x), m, dtype=torch.float64)
        averages = (
            StepSize.start(x, layout),
            GradientMeans.start(x, m),
            Filter.start(zeros),
            Means.start(zeros),
        )
        limits = torch.stack([zeros - math.inf, zeros + math.inf], 1)
        return cls(x.clone(), x, *averages, zeros, zeros + math.inf, limits, zeros)

    def move_to(self, x: Tensor) -> Training:
        """Go on from a point that the user has set."""
        change = apply(self.gradients.jacobian, x - self.iterate)
        return self._replace(iterate=x.clone(), average=x, filter=self.filter.advance(change))


class StepContext(NamedTuple):
    """What a step needs beside the batch."""

    layout: Layout
    solver: Solver
    bounds: tuple[Tensor, Tensor] | None
    steps: int  # so far, with this one
    averaged: int  # how many of those are in the average


def observe(training: Training, sample: Sample, turn: range, context: StepContext) -> tuple[Training, Tensor]:
    """Take a batch into the averages. Also returns the share of each violation that a step should remove."""
    training.gradients.update(sample, turn, context.steps)
    means = training.means.update(sample, turn, training.iterate - training.average, context.averaged)
    rows, control = training.filter.update(sample.values[:, 1:], training.reach, context.steps)
    present = sample.values[:, 1:].isfinite()
    limits, folded = sample.limits.where(present.unsqueeze(1), training.limits), sample.folded
    folded = folded.where(present, training.folded)
    return training._replace(filter=rows, means=means, limits=limits, folded=folded), control


def take_step(training: Training, gradient: Tensor, control: Tensor, context: StepContext) -> Training:
    """Move the iterate and its average. `gradient` is the Lagrangian's on this batch, and is overwritten."""
    (momentum, squares, jacobian, slope), x = training.gradients, training.iterate
    sizes = training.step_size.update(training.average, gradient, context.layout, context.steps)
    roots = squares.sqrt()
    roots += (ADAM_EPSILON * roots.mean(1, True)).clamp_min_(torch.finfo(x.dtype).tiny ** 0.5)
    if context.bounds is not None:
        # A variable that is pressed against a bound can do nothing for the rows.
        sizes_left = sizes.masked_fill(find_blocked(x, momentum, context.bounds), 0.0)
    else:
        sizes_left = sizes
    gain = inner(sizes_left, roots).double()  # in the Lagrangian, of a full step in every variable
    metric = torch.div(sizes_left, roots, out=roots)  # B⁻¹
    training.step_size.note_noise(inner(gradient.square_(), metric) / 2, context.steps)

    scaled = jacobian * metric.unsqueeze(1)
    gram = (scaled @ jacobian.mT).double()
    reach = (gram.diagonal(dim1=1, dim2=2) * gain.unsqueeze(1)).sqrt()
    drift = training.filter.drift * reach
    lower, upper = training.means.shift_limits(training.limits)
    low = (control * (lower - training.filter.values)).nan_to_num_(-math.inf).minimum(NORMAL_SHARE * reach)
    high = (control * (upper - training.filter.values)).nan_to_num_(math.inf).maximum(-NORMAL_SHARE * reach)
    free = drift - apply(scaled, momentum)
    wanted = _solve_multipliers(context.solver, gram, gain, low - free, high - free, training.multipliers)
    # A row that cannot be met yet would send its multiplier to infinity. With no loss there is no such scale.
    ceiling = (CEILING * slope.unsqueeze(1) / torch.linalg.vector_norm(jacobian, dim=2)).double()
    ceiling = ceiling.where(ceiling > 0, math.inf) * (reach > 0)
    change = wanted.clamp(-ceiling, ceiling).nan_to_num_(0.0) - training.multipliers

    step = combine(change.to(x.dtype), scaled).addcmul_(metric, momentum)
    length = torch.linalg.vector_norm(torch.div(step, sizes, out=gradient), dim=1, keepdim=True)
    step *= -(x.shape[1] ** 0.5 / length).nan_to_num_(0.0).clamp_max_(1.0)
    if context.bounds is None:
        x += step
    else:
        moved = (x + step).clamp_(*context.bounds)
        step = moved - x
        x.copy_(moved)
    training.average.lerp_(x, recent_share(context.averaged))
    if context.bounds is not None:
        training.average.clamp_(*context.bounds)  # against rounding
    return training._replace(
        filter=training.filter.advance(apply(jacobian, step) + drift),
        multipliers=training.multipliers + MULTIPLIERS * change,
        reach=reach,
    )


def find_blocked(x: Tensor, gradient: Tensor, bounds: tuple[Tensor, Tensor]) -> Tensor:
    return ((x <= bounds[0]) & (gradient >= 0)) | ((x >= bounds[1]) & (gradient <= 0))


def _solve_multipliers(
    solver: Solver, gram: Tensor, gain: Tensor, low: Tensor, high: Tensor, multipliers: Tensor
) -> Tensor:
    """Solve for multipliers that change the rows by between `low` and `high` more than the present ones do.

    The QP's variables are the changes of the rows, so its Hessian is the inverse of the Gram matrix JB⁻¹Jᵀ.
    It is small, and is solved on the CPU.
    """
    norms = gram.diagonal(dim1=1, dim2=2).sqrt()
    inverse = norms.reciprocal().nan_to_num_(0.0, 0.0)
    matrix = gram * inverse.unsqueeze(1) * inverse.unsqueeze(2)
    matrix.diagonal(dim1=1, dim2=2).fill_(1 + STABILISATION)
    unit = gain.sqrt().clamp_min(TINY).unsqueeze(1)
    sides = (torch.stack([low, high]) * inverse / unit).nan_to_num_(0.0).clamp_(-1e6, 1e6)
    hessian, scaled, sides = (
        part.cpu() for part in (torch.linalg.inv_ex(matrix)[0], multipliers * norms / unit, sides)
    )
    none = scaled[:, :0]
    program = Program(
        Dense(hessian), -scaled, hessian[:, :0], none, none, sides[0], sides[1], 0 * scaled[:, 0]
    )
    solution = solver.solve(program, Guess(none, scaled), feasible=False)
    return solution.bound_multipliers.to(gram.device) * inverse * unit
