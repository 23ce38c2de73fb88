"""Factorisations of batches of small matrices: by torch, or in a program by the compiled `kernel`."""

from typing import Any, NamedTuple

import torch
from torch import Tensor

from ..batch import apply, indices
from ..compiler.control import call, is_recording
from ..compiler.program import Kernel

# cuSOLVER's batched routine is reported to fail beyond about 32,000 matrices.
MAX_MATRICES = 2**14


class Dependence(NamedTuple):
    """How each row depends on those before it, as (members, m)."""

    is_dependent: Tensor
    contradiction: Tensor  # what is left of the values, by the unit weights that leave the least of the row


def find_eigenvalues(matrices: Tensor) -> Tensor:
    """Find the eigenvalues, in ascending order."""
    return torch.cat([torch.linalg.eigvalsh(part) for part in matrices.split(MAX_MATRICES)])


def decompose(matrices: Tensor) -> tuple[Tensor, Tensor]:
    """Give the eigenvalues in ascending order, and the eigenvectors as columns."""
    if is_recording():
        n = matrices.shape[1]
        values, rows = call(Kernel("decompose", _load, (n,), n * (n + 2)), [matrices], [(n,), (n, n)])
        return values, rows.mT
    if len(matrices) <= MAX_MATRICES:
        return torch.linalg.eigh(matrices)
    values, vectors = zip(*map(torch.linalg.eigh, matrices.split(MAX_MATRICES)), strict=True)
    return torch.cat(values), torch.cat(vectors)


def decompose_singular(matrices: Tensor) -> tuple[Tensor, ...]:
    """Give U, the singular values and Vᵀ, in their thin form. The vectors of a zero value mean nothing."""
    if is_recording():
        is_wide, (n, width) = matrices.shape[1] < matrices.shape[2], sorted(matrices.shape[1:])
        kernel, shapes = Kernel("decompose_singular", _load, (n, width), 0), [(n, n), (n,), (n, width)]
        turns, values, rows = call(kernel, [matrices if is_wide else matrices.mT], shapes)
        return (turns.mT, values, rows) if is_wide else (rows.mT, values, turns)
    parts = (torch.linalg.svd(part, full_matrices=False) for part in matrices.split(MAX_MATRICES))
    return tuple(map(torch.cat, zip(*parts, strict=True)))


def find_dependence(rows: Tensor, values: Tensor, is_tested: Tensor, error: float) -> Dependence:
    """Find the tested `rows` that lie in the span of earlier ones. Each is zero, or a unit within `error`.

    Row i of L⁻¹, where LLᵀ = AAᵀ + error²·I, holds weights w with ‖Aᵀw‖² + error²·‖w‖² = 1. The row is
    dependent if the second term is the larger.
    """
    sizes, rests = _weigh_rows(rows, values, is_tested, error)
    return Dependence(is_tested & (2 * (error * sizes).square() > 1), (rests / sizes).abs())


def _weigh_rows(rows: Tensor, values: Tensor, is_tested: Tensor, error: float) -> list[Tensor]:
    """Give ‖w‖ and wᵀ·values for each tested row."""
    if is_recording():
        _, m, n = rows.shape
        operands = [rows, values, is_tested, values.new_full((1,), error)]
        return call(Kernel("weigh_dependence", _load, (m, n), m * (m + 3)), operands, [(m,), (m,)])
    places = indices(is_tested.any(0))
    tested = (rows * is_tested.unsqueeze(2))[:, places]
    identity = torch.eye(len(places), dtype=rows.dtype, device=rows.device)
    factor = torch.linalg.cholesky_ex((tested @ tested.mT).add_(identity, alpha=error**2)).L
    weights = torch.linalg.solve_triangular(factor, identity, upper=False)
    found = torch.linalg.vector_norm(weights, dim=2), apply(weights, values[:, places])
    return [torch.zeros_like(values).index_copy_(1, places, part) for part in found]


def factorise_saddle_point(hessian: Tensor, rows: Tensor, scale: Tensor) -> list[Tensor]:
    """Record the LU of [H, Aᵀ; A, 0], with this `scale` on both sides. Its zeros leave lines out."""
    _, m, n = rows.shape
    kernel = Kernel("factorise_saddle_point", _load, (n, m), 0)
    return call(kernel, [hessian, rows, scale], [((n + m) ** 2,), (2 * (n + m) + 1,)])


def solve_factorised(factors: list[Tensor], side: Tensor) -> Tensor:
    """Record a solve with those factors."""
    size = side.shape[1]
    return call(Kernel("solve_factorised", _load, (size,), size), [*factors, side], [(size,)])[0]


def _load(name: str) -> Any:
    from . import kernel

    return getattr(kernel, name)
