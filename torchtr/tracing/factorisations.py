"""aten's solves and factorisations of small matrices on Symbols.

A rule gives None for a result that only torch's own backward pass reads, such as the pivots.
"""

from typing import Any

import numpy as np

from .elementwise import Rules, log
from .graph import ONE, ZERO
from .symbols import Symbols


def _join(parts: list[Symbols], axis: int) -> Symbols:
    return Symbols(parts[0].graph, np.stack(np.broadcast_arrays(*(part.nodes for part in parts)), axis))


def _transpose(a: Symbols, does: bool = True) -> Symbols:
    return Symbols(a.graph, a.nodes.swapaxes(-1, -2)) if does else a


def _eliminate(a: Symbols, b: Symbols) -> tuple[Symbols, Symbols, Symbols]:
    """Make A upper triangular by Gauss's method with partial pivoting. Also gives B then, and the sign."""
    n, batch = a.nodes.shape[-1], np.broadcast_shapes(a.nodes.shape[:-2], b.nodes.shape[:-2])
    whole = np.concatenate(
        [np.broadcast_to(part.nodes, (*batch, *part.nodes.shape[-2:])) for part in (a, b)], -1
    )
    rows, sign = Symbols(a.graph, whole), a.like(1)
    for k in range(n):
        for i in range(k + 1, n):
            upper, lower = rows[..., k, k:], rows[..., i, k:]
            swaps = abs(upper[..., :1]) < abs(lower[..., :1])
            whole[..., k, k:], whole[..., i, k:] = (
                swaps.where(lower, upper).nodes,
                swaps.where(upper, lower).nodes,
            )
            sign = swaps[..., 0].where(-sign, sign)
        factors = rows[..., k + 1 :, k, None] / rows[..., k, None, k, None]
        whole[..., k + 1 :, k + 1 :] = (
            rows[..., k + 1 :, k + 1 :] - factors * rows[..., k, None, k + 1 :]
        ).nodes
    return rows[..., :n], rows[..., n:], sign


def _substitute(a: Symbols, b: Symbols, upper: bool, left: bool = True, is_unit: bool = False) -> Symbols:
    if not left:
        return _transpose(_substitute(_transpose(a), _transpose(b), not upper, True, is_unit))
    found: dict[int, Symbols] = {}
    for i in range(a.nodes.shape[-1])[:: -1 if upper else 1]:
        row = b[..., i, :]
        for j, known in found.items():
            row = row - a[..., i, j, None] * known
        found[i] = row if is_unit else row / a[..., i, i, None]
    return _join([found[i] for i in sorted(found)], -2)


def _list_pivots(a: Symbols) -> list[Symbols]:
    return [a[..., k, k] for k in range(a.nodes.shape[-1])]


def _find_first(failures: list[Symbols]) -> Symbols:
    """Give LAPACK's `info`: the number of the first pivot that has failed, or zero."""
    info = failures[0].like(0)
    for number, failed in reversed(list(enumerate(failures, 1))):
        info = failed.where(number, info)
    return info


def _solve(a: Symbols, b: Symbols, left: bool = True, *_: Any) -> tuple[Symbols | None, ...]:
    is_vector = b.nodes.ndim == 1 or b.nodes.shape == a.nodes.shape[:-1]
    upper, side, _sign = _eliminate(
        _transpose(a, not left), b[..., None] if is_vector else _transpose(b, not left)
    )
    info = _find_first(
        [pivot.equals(0) for pivot in _list_pivots(_eliminate(_transpose(a, not left), a[..., :0])[0])]
    )
    return _transpose(_substitute(upper, side, True), not left), None, None, info


def _invert(a: Symbols, *_: Any) -> tuple[Symbols | None, ...]:
    identity = np.broadcast_to(np.where(np.eye(a.nodes.shape[-1]), ONE, ZERO), a.nodes.shape)
    return _solve(a, Symbols(a.graph, identity))[::3]


def _cholesky(a: Symbols, upper: bool, *_: Any) -> tuple[Symbols, Symbols]:
    rest, factor, failures = _transpose(a, upper), np.full_like(a.nodes, ZERO), []
    for k in range(a.nodes.shape[-1]):
        failures.append((rest[..., 0, 0] > 0).equals(0))
        column = rest[..., 0] / rest[..., 0, :1] ** 0.5
        factor[..., k:, k] = column.nodes
        rest = rest[..., 1:, 1:] - column[..., 1:, None] * column[..., None, 1:]
    return _transpose(Symbols(a.graph, factor), upper), _find_first(failures)


def _solve_by_cholesky(b: Symbols, factor: Symbols, upper: bool) -> Symbols:
    lower = _transpose(factor, upper)
    return _substitute(_transpose(lower), _substitute(lower, b, False), True)


def _determinant(a: Symbols) -> tuple[Symbols | None, ...]:
    upper, _, product = _eliminate(a, a[..., :0])
    for pivot in _list_pivots(upper):
        product = product * pivot
    return product, None, None


def _log_determinant(a: Symbols) -> tuple[Symbols | None, ...]:
    (upper, _, sign), total = _eliminate(a, a[..., :0]), a.like(0)
    for pivot in _list_pivots(upper):
        own = (pivot > 0) - (pivot < 0)
        sign, total = sign * own, total + log(own * pivot)
    return sign, total, None, None


FACTORISATIONS: Rules = {
    "_linalg_solve_ex": _solve,
    "linalg_inv_ex": _invert,
    "linalg_cholesky_ex": _cholesky,
    "linalg_solve_triangular": _substitute,
    "cholesky_solve": _solve_by_cholesky,
    "_linalg_det": _determinant,
    "_linalg_slogdet": _log_determinant,
}
