"""Columns that share no row can share a product (Curtis, Powell and Reid, 1974). They have one colour.

A long row would give all its columns different colours, so it is left to the products with the transpose.
"""

from typing import Any

import numpy as np

Coordinates = tuple[np.ndarray, np.ndarray]  # their rows and their columns


def build_structure(entries: Coordinates, shape: tuple[int, int]) -> Any:
    """Build a scipy.sparse.csr_array that has each of the entries once, in order."""
    from scipy.sparse import csr_array

    return csr_array((np.ones(len(entries[0]), dtype=bool), entries), shape=shape)


def colour_columns(entries: Coordinates, shape: tuple[int, int]) -> np.ndarray:
    """Give the colour of each column, counted from zero."""
    from .greedy import colour_greedily

    by_row = build_structure(entries, shape)
    by_column = by_row.tocsc()
    parts = by_row.indptr, by_row.indices, by_column.indptr, by_column.indices
    return colour_greedily(*(part.astype(np.int64) for part in parts))


def find_long_rows(lengths: np.ndarray, products_for_a_colour: int) -> np.ndarray:
    """Find the rows that are so long as to be worth a product each.

    A second kind of product has its overhead, so they are set apart only if that halves the products.
    """
    ranked = np.append(np.sort(lengths)[::-1], 0)
    costs = np.arange(len(ranked)) + products_for_a_colour * ranked
    best = costs.argmin()
    return lengths > ranked[best if 2 * costs[best] < costs[0] else 0]
