"""Finds the pattern of a matrix from products with it, so that no torch operation needs a rule of its own.

A row is exactly zero in a product that leaves out all its columns. The first products tell which blocks of
columns each row reaches. Blocks that share no row are then split at once, and so on down to single columns.
That takes about 8·log₈(n) products for each colour.
"""

from collections.abc import Callable

import numpy as np
import torch

from ...batch import perturbation_direction
from ...batch.clock import check_clock
from .colouring import Coordinates, colour_columns, find_long_rows
from .products import Product, Products

PARTS = 8  # of a block. Four would take a quarter fewer products, but half as many calls more.
MAX_BLOCKS = 32  # to begin with
DENSITY_PROBES = 3

# From the group of each column and the count of groups to (groups, rows): which rows each group reaches.
Reach = Callable[[np.ndarray, int], np.ndarray]


class TooDense(RuntimeError):
    """The matrix takes too many colours, or has too many entries."""


def looks_dense(products: Products, max_colours: int) -> bool:
    """Tell whether many rows reach each of a few thin, evenly spread sets of columns."""
    places, spacing = np.arange(products.shape[1]) % max_colours, max(max_colours // DENSITY_PROBES, 1)
    reach = _make_reach(products, products.times, places % spacing == spacing // 2)
    reached = reach(np.minimum(places // spacing, DENSITY_PROBES - 1), DENSITY_PROBES)
    return int(reached.all(0).sum()) > max_colours


def find_entries(products: Products, rows: np.ndarray, max_colours: int, max_entries: int) -> Coordinates:
    """Find the entries of these `rows` that are not zero in any member."""
    (m, n), limits = products.shape, (max_colours, max_entries)
    found, long = (rows[:0], rows[:0]), rows
    if len(rows) > MAX_BLOCKS:
        found, long = _refine(_make_reach(products, products.times, np.ones(n)), rows, (m, n), limits, True)
    if not len(long):
        return found
    reach = _make_reach(products, products.transpose(torch.from_numpy(long)), np.ones(len(long)))
    (columns, places), _ = _refine(reach, np.arange(n), (n, len(long)), limits, False)
    return np.append(found[0], long[places]), np.append(found[1], columns)


def _make_reach(products: Products, product: Product, used: np.ndarray) -> Reach:
    """Make the test of which rows a group of columns reaches.

    Unequal weights keep entries from cancelling.
    """
    mask = torch.from_numpy(used).to(products.differentiator.variables.device, torch.float64)
    weights = mask * (1 + perturbation_direction(mask.unsqueeze(0))[0] / 2)

    def is_nonzero(vector: torch.Tensor) -> torch.Tensor:
        return product(vector).abs() > 0  # NaN tells nothing, since it comes of 0·∞ as well.

    def reach(groups: np.ndarray, count: int) -> np.ndarray:
        return (
            products.for_each_group(is_nonzero, torch.from_numpy(groups), weights, count).any(0).cpu().numpy()
        )

    return reach


def _refine(
    reach: Reach, rows: np.ndarray, shape: tuple[int, int], limits: tuple[int, int], may_leave: bool
) -> tuple[Coordinates, np.ndarray]:
    """Give the entries of the `rows`, and those rows that it `may_leave` out for their length."""
    (m, n), (max_colours, max_entries), width = shape, limits, 1
    while width * MAX_BLOCKS < n:
        width *= PARTS
    parts, blocks, colours = -(-n // width), np.zeros_like(rows), np.zeros(1, dtype=np.int64)
    is_left = np.zeros(m, dtype=bool)
    while True:
        check_clock()
        places = np.arange(n) // width
        reached = reach(colours[places // parts] * parts + places % parts, (colours.max() + 1) * parts)
        entries, part = reached.reshape(-1, parts, m)[colours[blocks], :, rows].nonzero()
        rows, blocks = rows[entries], blocks[entries] * parts + part
        if len(rows) > max_entries:
            raise TooDense(f"the derivatives have over {max_entries:,} entries, which do not fit into memory")
        if width == 1:
            return (rows, blocks), is_left.nonzero()[0]
        if may_leave:
            is_left |= find_long_rows(np.bincount(rows, minlength=m), PARTS)
            rows, blocks = rows[~is_left[rows]], blocks[~is_left[rows]]
        if np.bincount(rows, minlength=1).max() > max_colours:
            raise TooDense
        if not len(rows):
            return (rows, blocks), is_left.nonzero()[0]
        colours = colour_columns((rows, blocks), (m, places[-1] + 1))
        width, parts = width // PARTS, PARTS
