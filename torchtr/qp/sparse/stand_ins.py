"""Factorisations that the kernel calls back into Python for, in the place of QDLDL's C functions."""

import ctypes
from typing import Any

import numpy as np

from ...batch.clock import check_clock
from .structure import Structure

_CALLBACK = ctypes.CFUNCTYPE(ctypes.c_int64, ctypes.c_int64, ctypes.POINTER(ctypes.c_double))
# A row with more entries than this times the root of the size is dense, as in COLAMD. As an early pivot it
# would fill the factors, so it is scaled down until it is the last resort.
DENSE_ROW, DENSE_ROW_SCALE = 10, 2.0**-100


class StandIn:
    """SuperLU if it `pivots`, and else QDLDL through its Python class. It serves one thread."""

    def __init__(self, structure: Structure, pivots: bool) -> None:
        self._structure, self._pivots = structure, pivots
        self._solver: Any = None
        counts = np.diff(structure.starts) + np.bincount(structure.rows)
        self._scales = np.where(pivots & (counts > DENSE_ROW * structure.size**0.5), DENSE_ROW_SCALE, 1.0)
        self.error: BaseException | None = (
            None  # It cannot pass through the kernel, which gets no more factors.
        )
        self.callback = _CALLBACK(self._answer)

    def _answer(self, is_factorisation: int, address: Any) -> int:
        try:
            if is_factorisation:
                check_clock()
                return (
                    -1
                    if self.error
                    else self._factorise(np.ctypeslib.as_array(address, self._structure.rows.shape))
                )
            vector = np.ctypeslib.as_array(address, (self._structure.size,))
            vector[:] = self._solver.solve(vector * self._scales)
        except BaseException as error:
            self.error = self.error or error
        return -1

    def _factorise(self, entries: np.ndarray) -> int:
        import qdldl
        from scipy.sparse import csc_matrix, triu
        from scipy.sparse.linalg import splu

        upper = csc_matrix((entries.copy(), self._structure.rows, self._structure.starts))
        try:
            if self._pivots:
                whole = (upper + triu(upper, 1).T).tocsc()
                whole.data *= self._scales[whole.indices]
                self._solver = splu(whole)
            else:
                self._solver = qdldl.Solver(upper, upper=True)
        except RuntimeError:  # A pivot is zero.
            return -1
        return 0 if self._pivots else int((self._solver.factors()[1] > 0).sum())
