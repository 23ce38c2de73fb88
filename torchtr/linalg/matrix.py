"""What the rules may ask of a batch of matrices, whatever their kind. Vectors have the members first."""

from typing import Protocol, Self

from torch import Tensor

from .operator import Operator


class Matrix(Protocol):
    """An m × n matrix A for each member."""

    def times(self, vector: Tensor) -> Tensor:
        """Compute Av."""

    def transposed_times(self, weights: Tensor) -> Tensor:
        """Compute Aᵀw."""

    def to_dense(self) -> Tensor:
        """Write out the entries, (members, m, n). That is free for `Dense`, and dear for the others."""


class Jacobian(Matrix, Protocol):
    def abs(self) -> Self:
        """Give |A|, or a stand-in whose products with positive vectors are lower bounds on those of |A|."""

    def measure_rows(self) -> Tensor:
        """Measure or estimate the length of each row."""

    def find_row_maxima(self, weights: Tensor) -> Tensor:
        """Find or estimate maxⱼ |Aᵢⱼ|·wⱼ for each row. The weights are finite and not negative."""

    def find_column_maxima(self, weights: Tensor) -> Tensor:
        """Find or estimate maxᵢ wᵢ·|Aᵢⱼ| for each column."""

    def divide_rows(self, scale: Tensor) -> Self:
        """Divide each row by its entry of `scale`."""

    def scale_columns(self, units: Tensor) -> Self:
        """Multiply each column by its entry of `units`."""

    def keep_members(self, mask: Tensor) -> Self:
        """Make the matrix zero for the members outside `mask`, even if it is not finite there."""

    def to_operator(self, member: int) -> Operator:
        """Give one member's matrix, for plain vectors."""


class Hessian(Matrix, Protocol):
    """A symmetric B."""

    def times_magnitudes(self, vector: Tensor) -> Tensor:
        """Compute or estimate |B||v|."""

    def get_diagonal(self) -> Tensor:
        """Get the diagonal, or the part of it that is the scale of each variable's curvature."""

    def make_diagonal(self, diagonal: Tensor) -> Self:
        """Make diag(diagonal) as a matrix of this kind."""

    def add_diagonal(self, diagonal: Tensor) -> Self:
        """Give B + diag(diagonal)."""


class ExactHessian(Hessian, Protocol):
    """A B that an evaluator has taken from the functions."""

    def find_row_maxima(self, weights: Tensor) -> Tensor:
        """Find maxⱼ |Bᵢⱼ|·wⱼ for each row."""

    def change_units(self, units: Tensor) -> Self:
        """Give the Hessian by the variables x/units."""

    def keep_members(self, mask: Tensor) -> Self:
        """Make the matrix zero for the members outside `mask`, even if it is not finite there."""

    def find_finite(self) -> Tensor:
        """Mark the members whose entries are all finite."""


def times(hessian: Hessian, vector: Tensor) -> Tensor:
    """Compute Bv as Bᵀv, which is the same and reads a dense B along its rows."""
    return hessian.transposed_times(vector)
