"""Solves the scaled system by products, for a Hessian that is too large to form."""

from collections.abc import Callable
from functools import partial
from typing import NamedTuple

import torch
from torch import Tensor

from ..batch import apply, combine, dot, largest, perturbation_direction
from .dense import ZERO_ROUNDINGS, gather_rows, serve
from .scaled import Inverse, Scaled

MAX_HESSIAN_PRODUCTS = 5000  # enough for a condition number of about a million
GRAM_RESOLUTION = 1e-13  # the least relative eigenvalue of the rows' Gram matrix that is no rounding
SWEEP_PROBES = (2, 3, 8)  # of each sweep. For a diagonal H the first is exact.


class Products(NamedTuple):
    """A Hessian that is known by its products."""

    times: Callable[[Tensor], Tensor]
    diagonal: Tensor  # stands for the size of each row
    infinite: "Products | None" = None  # marks the rows that are not finite

    @classmethod
    def probe(cls, multiply: Callable[[Tensor], Tensor], lengths: Tensor) -> "Products":
        """Balance the rows by products with random signs (Bradley and Murray, 2011), from these `lengths`.

        A variable of length zero is left out.
        """
        is_infinite, attempt = torch.zeros_like(lengths, dtype=torch.bool), 0
        for count in SWEEP_PROBES:
            squares = torch.zeros_like(lengths)
            for _ in range(count):
                signs = perturbation_direction(lengths, attempt := attempt + 1).sign()
                squares += (lengths * multiply(lengths * signs)).square() / count
            is_infinite |= ~squares.isfinite() & (lengths > 0)
            squares = squares.nan_to_num(0.0, 0.0)
            lengths = lengths * squares.where(squares > 0, 1.0) ** -0.25
        diagonal, marks = (lengths**-2).where(squares > 0, 0.0), is_infinite.double()
        return cls(lambda vector: multiply(vector).nan_to_num(0.0, 0.0, 0.0), diagonal, cls(marks.mul, marks))

    def get_diagonal(self) -> Tensor:
        return self.diagonal

    def abs(self) -> "Products":
        return Products(self.diagonal.mul, self.diagonal)

    def split_finite(self) -> tuple["Products", "Products | None"]:
        return self, self.infinite


def iterate(scaled: Scaled, mask: Tensor) -> Inverse:
    """Solve with the Gram matrix of the held rows."""
    rows, places = gather_rows(scaled)
    tolerance = max(GRAM_RESOLUTION, (ZERO_ROUNDINGS * scaled.parts.epsilon) ** 2)
    gram = torch.linalg.pinv(rows @ rows.mT, rtol=tolerance, hermitian=True)

    def split(forces: Tensor, sides: Tensor) -> tuple[Tensor, Tensor]:
        across = apply(gram, apply(rows, forces) - sides)
        return forces - combine(across, rows), across

    return Inverse(
        serve(partial(solve_in_null_space, scaled, split, mask), places, rows.shape[2], None), True
    )


def solve_in_null_space(
    scaled: Scaled,
    split: Callable[[Tensor, Tensor], tuple[Tensor, Tensor]],
    mask: Tensor,
    sides: Tensor,
    accuracy: float,
) -> Tensor:
    """Solve by conjugate residuals along the rows. `split` solves the system with the identity for H."""
    scale, epsilon = scaled.scales[0], scaled.parts.epsilon
    n, flat = scale.shape[1], ZERO_ROUNDINGS * epsilon

    def times(vector: Tensor) -> Tensor:
        return scale * scaled.parts.hessian.times(scale * vector)

    def solve(side: Tensor) -> Tensor:
        forces, limits = side[:, :n], side[:, n:]
        zero, across = torch.zeros_like(limits), torch.zeros_like(forces)

        def project(vector: Tensor) -> Tensor:
            return split(vector, zero)[0]

        if bool(limits.any()):
            across = split(across, limits)[0]
            forces = forces - times(across)
        force = project(forces) * mask.unsqueeze(1)
        target = max(0.1 * epsilon, accuracy**2) * dot(force, force).maximum(epsilon * dot(forces, forces))
        along = project(
            _conjugate_residuals(lambda vector: project(times(project(vector))), force, target, flat)
        )
        return torch.cat([across + along, split(forces - times(along), zero)[1]], 1)

    return torch.stack(list(map(solve, sides.unbind(1))), 1)


def _conjugate_residuals(
    times: Callable[[Tensor], Tensor], force: Tensor, target: Tensor, flat: float
) -> Tensor:
    """Solve a symmetric system until the squared residual is `target`, or lies in a `flat` direction."""
    answer, direction, image = (torch.zeros_like(force) for _ in range(3))
    residual, previous, steepest = force, torch.ones_like(target), torch.zeros_like(target)
    for _ in range(MAX_HESSIAN_PRODUCTS):
        product = times(residual)
        left = dot(residual, residual)
        slope = dot(product, product) / left.where(left > 0, 1.0)
        steepest = steepest.maximum(slope)
        going = ((left > target) & (slope > flat**2 * steepest)).unsqueeze(1)
        if not bool(going.any()):
            break
        energy = dot(residual, product)
        kept = (energy / previous).unsqueeze(1)
        direction = (residual + kept * direction).where(going, 0.0)
        image, previous = (product + kept * image).where(going, 0.0), energy
        length = (energy / dot(image, image)).unsqueeze(1).where(going, 0.0)
        answer, residual = answer + length * direction, residual - length * image
    finite = (slope + largest(answer)).isfinite()
    return answer.where(finite.unsqueeze(1), 0.0)
