"""Factorisations that the kernel calls back into Python for, in the place of QDLDL's C functions."""

import ctypes
from typing import Any

import numpy as np

from ...batch.clock import check_clock
from .structure import Structure

_CALLBACK = ctypes.CFUNCTYPE(ctypes.c_int64, ctypes.c_int64, ctypes.POINTER(ctypes.c_double))


class StandIn:
    """SuperLU if it `pivots`, and else QDLDL through its Python class. It serves one thread."""

    def __init__(self, structure: Structure, pivots: bool) -> None:
        self._structure, self._pivots = structure, pivots
        self._solver: Any = None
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
            vector[:] = self._solver.solve(vector.copy())
        except BaseException as error:
            self.error = self.error or error
        return -1

    def _factorise(self, entries: np.ndarray) -> int:
        import qdldl
        from scipy.sparse import csc_matrix, triu
        from scipy.sparse.linalg import splu

        upper = csc_matrix((entries.copy(), self._structure.rows, self._structure.starts))
        try:
            self._solver = (
                splu((upper + triu(upper, 1).T).tocsc()) if self._pivots else qdldl.Solver(upper, upper=True)
            )
        except RuntimeError:  # A pivot is zero.
            return -1
        return 0 if self._pivots else int((self._solver.factors()[1] > 0).sum())
