"""Solves the scaled system with its entries written out."""

from collections.abc import Callable
from functools import partial
from typing import cast

import torch
from torch import Tensor

from ..batch import indices, list_marked, take
from ..linalg import Dense
from ..linalg.factorisations import factorise_saddle_point, solve_factorised
from ..qp.newton import safe_lu
from .scaled import Inverse, Scaled

ZERO_ROUNDINGS = 100  # A quantity within this many rounding errors of zero counts as zero.
MIN_ROW_ERROR = 1e-10  # Rows that depend on each other do so only to the accuracy of the solution.
NULL_ROUNDINGS = 4  # of the entries, or of the sums over them: the curvature that counts as none


def gather_rows(scaled: Scaled) -> tuple[Tensor, Tensor]:
    """Give the held rows, which may be few among thousands, and their places. Zero rows fill them up."""
    variables, rows = scaled.scales
    places = list_marked(rows > 0)
    entries = scaled.parts.jacobian.to_dense().take_along_dim(places.unsqueeze(2), 1)
    entries = entries * rows.gather(1, places).unsqueeze(2) * variables.unsqueeze(1)
    return entries.nan_to_num_(0.0, 0.0, 0.0), places


def serve(
    solve: Callable[[Tensor, float], Tensor], places: Tensor, n: int, members: Tensor | None
) -> Callable[[Tensor, float], Tensor]:
    """Make a solve for the held rows of these members serve vectors of all rows and members."""
    places = torch.cat(
        [torch.arange(n, device=places.device).expand(len(places), -1), n + places], 1
    ).unsqueeze(1)

    def apply(sides: Tensor, accuracy: float) -> Tensor:
        own, where = sides if members is None else sides[members], places.expand(-1, sides.shape[1], -1)
        found = torch.zeros_like(own).scatter_(2, where, solve(own.gather(2, where), accuracy))
        return found if members is None else torch.zeros_like(sides).index_copy_(0, members, found)

    return apply


def _write_out(
    scaled: Scaled, mask: Tensor
) -> tuple[Tensor, Tensor, Callable[..., Callable[[Tensor, float], Tensor]]]:
    """Give H and J of the members in the mask, and `serve` for them."""
    variables, members = scaled.scales[0], None if bool(mask.all()) else indices(mask)
    parts = cast(Dense, scaled.parts.hessian).change_units(variables).entries, *gather_rows(scaled)
    hessian, rows, places = parts if members is None else take(parts, members)
    return hessian, rows, partial(serve, places=places, n=variables.shape[1], members=members)


def factorise(scaled: Scaled, mask: Tensor) -> Inverse:
    """Solve by LU. That gives anything, NaN included, where the matrix is singular."""
    hessian, rows, spread = _write_out(scaled, mask)
    count = rows.shape[1]
    whole = torch.cat([torch.cat([hessian, rows.mT], 2), torch.nn.functional.pad(rows, (0, count))], 1)
    is_padding = torch.cat([scaled.scales[0][mask] == 0, ~rows.any(2)], 1)
    whole.diagonal(dim1=1, dim2=2).add_(is_padding)
    factors, pivots, _ = safe_lu(torch.linalg.lu_factor_ex, whole)
    return Inverse(spread(lambda sides, _: torch.linalg.lu_solve(factors, pivots, sides.mT).mT))


def factorise_in_kernel(scaled: Scaled, mask: Tensor) -> Inverse:
    """Do the same while a program is recorded."""
    hessian, jacobian = cast(Dense, scaled.parts.hessian), scaled.parts.jacobian
    factors = factorise_saddle_point(hessian.entries, jacobian.to_dense(), scaled.scale)
    return Inverse(lambda sides, _: solve_factorised(factors, sides[:, 0]).unsqueeze(1))


def invert_in_null_space(scaled: Scaled, mask: Tensor) -> Inverse:
    """Solve by the null-space method and pseudo-inverses, which tells dependent rows from flat directions."""
    (hessian, rows, spread), parts = _write_out(scaled, mask), scaled.parts
    n = hessian.shape[1]
    inverse = torch.linalg.pinv(rows, atol=max(MIN_ROW_ERROR, ZERO_ROUNDINGS * parts.epsilon))
    along = torch.eye(n, dtype=rows.dtype, device=rows.device) - inverse @ rows
    flat = NULL_ROUNDINGS * max(parts.hessian_epsilon, n**0.5 * torch.finfo(torch.float64).eps)
    reduced = torch.linalg.pinv(along @ hessian @ along, atol=flat, hermitian=True)

    def solve(sides: Tensor, _: float) -> Tensor:
        across = sides[..., n:] @ inverse.mT
        variables = across + (sides[..., :n] - across @ hessian) @ along @ reduced @ along
        return torch.cat([variables, (sides[..., :n] - variables @ hessian) @ inverse], 2)

    return Inverse(spread(solve))
