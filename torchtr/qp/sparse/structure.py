"""What all KKT matrices of two patterns share: the ordering, the entries' places and the factor's shape."""

import ctypes
from functools import cache
from typing import Any
from weakref import WeakKeyDictionary

import numpy as np

from ...compiler.program import Kernel
from ...linalg import Pattern
from .layout import SOLVES, count_room

_STRUCTURES = WeakKeyDictionary[Pattern, "WeakKeyDictionary[Pattern, Structure]"]()


def find_structure(hessian: Pattern, rows: Pattern) -> "Structure":
    """Give the structure of these patterns, which is found once and lives as long as they do."""
    kept = _STRUCTURES.setdefault(rows, WeakKeyDictionary())
    return kept.get(hessian) or kept.setdefault(hessian, Structure(hessian, rows))


class Structure:
    """It never changes, so all members and threads share it."""

    def __init__(self, hessian: Pattern, rows: Pattern) -> None:
        import qdldl
        from scipy.sparse import csc_matrix

        from .fill import analyse_columns

        (m, n), counts = rows.shape, (len(hessian.rows), len(rows.rows))
        size = n + m
        corner = np.arange(n, n + m)
        upper = (hessian.rows <= hessian.columns).numpy().nonzero()[0]
        first = np.r_[hessian.rows.numpy()[upper], rows.columns.numpy(), corner]
        second = np.r_[hessian.columns.numpy()[upper], rows.rows.numpy() + n, corner]
        # QDLDL tells its AMD ordering only of a matrix that it has factorised.
        identity = csc_matrix((1.0 * (first == second), (first, second)), shape=(size, size))
        order = np.asarray(qdldl.Solver(identity, upper=True).factors()[2], np.int64)
        places = order.argsort()
        first, second = np.minimum(places[first], places[second]), np.maximum(places[first], places[second])
        by_column = np.argsort(second * size + first)
        self.starts, self.rows = np.r_[0, np.bincount(second).cumsum()].astype(np.int64), first[by_column]
        sources = np.r_[upper, counts[0] + np.arange(counts[1]), np.full(m, -1)][by_column]
        columns, parents = analyse_columns(self.starts, self.rows, 2**62)
        self.size, self.factor_entries = size, int(columns.sum())
        self.operations = float(np.square(columns, dtype=float).sum())  # of a factorisation
        self._arrays = self.starts, self.rows, sources, places, 1.0 * (order >= n), columns, parents
        addresses = *(part.ctypes.data for part in self._arrays), *(find_qdldl() or (0, 0))
        self._table = np.array([size, n, len(first), *counts, self.factor_entries, *addresses], np.int64)

    def describe_kernel(self, task: int) -> Kernel:
        """Describe the kernel for this task, with QDLDL itself. The description keeps the structure alive."""
        name = "solve_all" if task == SOLVES else "convexify_all"
        room = count_room(self.size, len(self.rows), self.factor_entries)
        return Kernel(name, self._load, (self._table.ctypes.data, task, 0, 0), room)

    def _load(self, name: str) -> Any:
        from .kernel import work_on_all

        return work_on_all


@cache
def find_qdldl() -> tuple[int, ...]:
    """Find the addresses of QDLDL's own C functions. Some builds of its Python package export none."""
    import qdldl

    try:
        library = ctypes.CDLL(qdldl.__file__)
        functions = library.QDLDL_factor, library.QDLDL_solve
    except (AttributeError, OSError):
        return ()
    return tuple(ctypes.cast(function, ctypes.c_void_p).value or 0 for function in functions)
