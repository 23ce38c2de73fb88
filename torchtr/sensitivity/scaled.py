"""The matrix [H, Jᵀ; J, 0] of the free variables and the held rows, scaled so that units do not matter."""

from collections.abc import Callable
from typing import Any, NamedTuple

import torch
from torch import Tensor

from .conditions import Form, KktPoint, Linearisation

BALANCING_SWEEPS = 3  # They bring the norm near 1, on which the tests of rank rely.


class Scaled(NamedTuple):
    """Its vectors are (members, seeds, n + m), with zeros for the fixed variables and the other rows."""

    parts: Linearisation
    magnitudes: tuple[Any, Any]  # |H| and |J|
    scale: Tensor  # (members, n + m): the factor on each row and column of the matrix, or zero
    lengths: Tensor  # (members, n): the same for the variables, with one for the fixed ones too

    @property
    def scales(self) -> tuple[Tensor, Tensor]:
        n = self.lengths.shape[1]
        return self.scale[:, :n], self.scale[:, n:]

    def times(self, vectors: Tensor) -> Tensor:
        return self._multiply(self.parts.hessian, self.parts.jacobian, vectors, 1.0, 1.0)

    def measure_terms(self, vectors: Tensor, by_hessian: float = 1.0, by_rows: float = 1.0) -> Tensor:
        """Measure the terms that `times` sums, with these factors on those of H and of J."""
        return self._multiply(*self.magnitudes, vectors.abs(), by_hessian, by_rows)

    def multiply_each(self, matrix: Any, vectors: Tensor, is_transposed: bool = False) -> Tensor:
        """Multiply H or J, as they are given, by each seed's vector."""
        if self.parts.form is Form.DENSE:
            return vectors @ (matrix.to_dense() if is_transposed else matrix.to_dense().mT)
        multiply = matrix.transposed_times if is_transposed else matrix.times
        return torch.stack(list(map(multiply, list_seeds(vectors))), 1)

    def _multiply(
        self, hessian: Any, jacobian: Any, vectors: Tensor, by_hessian: float, by_rows: float
    ) -> Tensor:
        scale, n = self.scale.unsqueeze(1), self.lengths.shape[1]
        vectors = vectors * scale
        forces = by_hessian * self.multiply_each(hessian, vectors[:, :, :n])
        forces = forces.add(self.multiply_each(jacobian, vectors[:, :, n:], True), alpha=by_rows)
        return torch.cat([forces, by_rows * self.multiply_each(jacobian, vectors[:, :, :n])], 2) * scale


class Inverse(NamedTuple):
    apply: Callable[[Tensor, float], Tensor]  # to vectors, with the relative accuracy that will do
    is_iterative: bool = False


Method = Callable[[Scaled, Tensor], Inverse]  # It need only serve the members in the mask.


def list_seeds(vectors: Tensor) -> list[Tensor]:
    return [vectors[:, seed] for seed in range(vectors.shape[1])]


def measure_lengths(point: KktPoint) -> Tensor:
    """Measure each variable by the solver's unit, or by itself if that is larger."""
    return point.x.abs().maximum(point.units.nan_to_num(1.0))


def equilibrate(
    parts: Linearisation, point: KktPoint, forces: Tensor, is_free: Tensor, is_held: Tensor
) -> Scaled:
    """Scale each variable by its own curvature, and then balance the sums of all rows (Ruiz, 2001).

    The balance alone is not unique, and could leave H negligible beside J. A variable with no curvature
    begins from the `forces` on it, or else from the loss, over its length.
    """
    hessian, jacobian, lengths = parts.hessian.abs(), parts.jacobian.abs(), measure_lengths(point)
    loss = point.loss_scale.where(point.loss_scale > 0, 1.0).unsqueeze(1)
    stiffness = (forces / lengths).where(forces > 0, loss / lengths.square())
    curvatures = hessian.get_diagonal()
    first = curvatures.where(curvatures > 0, stiffness).rsqrt()
    variables = first * is_free
    rows = jacobian.times(variables).reciprocal().nan_to_num(0.0, 0.0) * is_held
    for _ in range(BALANCING_SWEEPS):
        sums = variables * (hessian.times(variables) + jacobian.transposed_times(rows))
        variables = variables * sums.where(sums > 0, 1.0).rsqrt()
        sums = rows * jacobian.times(variables)
        rows = rows * sums.where(sums > 0, 1.0).rsqrt()
    scale = torch.cat([variables, rows], 1).nan_to_num(0.0, 0.0)
    return Scaled(parts, (hessian, jacobian), scale, variables.where(is_free, first))
