"""Symmetric eigenproblems for a batch of any size."""

import torch
from torch import Tensor

# cuSOLVER's batched routine is reported to fail beyond about 32,000 matrices.
MAX_MATRICES = 2**14


def find_eigenvalues(matrices: Tensor) -> Tensor:
    """In ascending order."""
    return torch.cat([torch.linalg.eigvalsh(part) for part in matrices.split(MAX_MATRICES)])


def decompose(matrices: Tensor) -> tuple[Tensor, Tensor]:
    """The eigenvalues in ascending order, and the eigenvectors as columns."""
    if len(matrices) <= MAX_MATRICES:
        return torch.linalg.eigh(matrices)
    values, vectors = zip(*map(torch.linalg.eigh, matrices.split(MAX_MATRICES)), strict=True)
    return torch.cat(values), torch.cat(vectors)
