"""The rules for eigenvalues and singular values. `spellings` has the matrix norms, and the form of a rule."""

from typing import Any

import torch
from torch import Tensor

from .spellings import Primitives, matrix_norm, rule


@rule("linalg_eigvalsh", "linalg_eigh")
def eigvalsh(use: Primitives, input: Tensor, UPLO: str = "L") -> Tensor | None:
    values = use.eigenvalues(input)
    return None if values is None else values.flip(-1)


@rule("linalg_svdvals")
def svdvals(use: Primitives, input: Tensor, driver: Any = None) -> Tensor | None:
    return use.singular_values(input)


@rule("linalg_svd", "svd")
def svd(use: Primitives, input: Tensor, *_: Any, **__: Any) -> tuple[None, Tensor] | None:
    values = use.singular_values(input)
    return None if values is None else (None, values)


@rule("nuclear_norm")
def nuclear_norm(use: Primitives, input: Tensor, dim: Any = None, keepdim: bool = False) -> Tensor | None:
    return matrix_norm(use, input, "nuc", dim if isinstance(dim, list | tuple) else (-2, -1))


@rule("linalg_cond")
def cond(use: Primitives, input: Tensor, p: Any = None) -> Tensor | None:
    if p in (None, 2, -2):
        values = use.singular_values(input)
        return None if values is None else (values[..., 0] / values[..., -1]) ** (-1 if p == -2 else 1)
    matrices = input, torch.linalg.inv(input)
    own, inverse = (
        torch.linalg.matrix_norm(part, p) if (found := matrix_norm(use, part, p)) is None else found
        for part in matrices
    )
    return own * inverse
