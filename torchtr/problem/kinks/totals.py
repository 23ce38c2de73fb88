"""Follows functions of all the values of a matrix through one call, to the total that is taken of them.

A total of a smooth function, such as a determinant's logarithm, is smooth even where values meet. An
envelope would only distort it, and could lead the matrix out of its domain, so it gets the sharp values.

The magnitudes of eigenvalues are the singular values. Those take one envelope, where `abs` would take many.
"""

import math
from collections.abc import Callable
from functools import partial
from typing import Any, NamedTuple

from torch import Tensor

from .envelopes import Envelopes, is_variable
from .order import (
    ASCENDING,
    COPIES,
    DESCENDING,
    EXTREMES,
    INCREASING,
    MAGNITUDES,
    NEGATIONS,
    SIGNS_IN_A_SUM,
    get_values,
    reduces_last,
)
from .origins import DIVISIONS, MULTIPLICATIONS, POWERS, RECIPROCALS, Notes
from .spectra import Eigenvalues, SingularValues
from .spellings import matrix_norm

SMOOTH_MAPS = COPIES | INCREASING - {"relu"} | NEGATIONS | MULTIPLICATIONS | DIVISIONS | POWERS | RECIPROCALS
SMOOTH_MAPS |= {*SIGNS_IN_A_SUM, "xlogy", "special_xlogy", "special_entr"}
TOTALLING = {"sum", "mean", "prod", "logsumexp", "var"}
VECTOR_NORMS = {"norm", "linalg_norm", "linalg_vector_norm"}
MATRIX_NORMS = {1: "nuc", math.inf: 2, -math.inf: -2}  # for each vector norm of the values


class Sharp(NamedTuple):
    compute: Callable[[], Tensor]  # gives the tensor as it would be without the envelopes
    has_kink: bool  # as singular values do at zero. Under a power it is of no use, as for `abs`.


class Totals:
    """Remembers how to compute each such function from the matrix."""

    def __init__(self, envelopes: Envelopes) -> None:
        self._envelopes, self._sharp = envelopes, Notes[Sharp]()
        # For the values themselves, and for their magnitudes: the matrix that has them as singular values.
        self._matrices, self._magnitudes = Notes[Callable[[], Tensor]](), Notes[Callable[[], Tensor]]()

    def follow(self, func: Any, name: str, args: Any, kwargs: Any, result: Any) -> None:
        """Note the `result` of a decomposition, or of a function that is applied alike to all its values."""
        if name in ASCENDING | DESCENDING:
            self._begin(
                name, args[0] if args else kwargs.get("A", kwargs.get("input")), get_values(name, result)
            )
        elif self._sharp and isinstance(result, Tensor) and any(notes := list(map(self._sharp.get, args))):
            self._map(func, name, list(zip(notes, args, strict=True)), kwargs, result)

    def _begin(self, name: str, matrix: Any, values: Tensor) -> None:
        if not is_variable(matrix) or not values.numel():
            return
        find, matrix = self._envelopes.find_sharp_values, matrix.clone()  # It may yet be changed in place.
        if name in ASCENDING:
            self._matrices.put(values, lambda: (matrix + matrix.mH) / 2)
            self._sharp.put(values, Sharp(lambda: find(Eigenvalues, matrix).flip(-1), False))
        else:
            self._matrices.put(values, lambda: matrix)
            self._sharp.put(values, Sharp(partial(find, SingularValues, matrix), True))

    def _map(
        self, func: Any, name: str, pairs: list[tuple[Sharp | None, Any]], kwargs: Any, result: Tensor
    ) -> None:
        first, values = pairs[0]
        if name in MAGNITUDES and first and not first.has_kink and (matrix := self._matrices.get(values)):
            self._magnitudes.put(result, matrix)
        others = [arg for note, arg in pairs if not note and isinstance(arg, Tensor)]
        if name not in SMOOTH_MAPS or any(other.shape[-1:] not in ((), (1,)) for other in others):
            return

        def compute() -> Tensor:
            return func(*(note.compute() if note else arg for note, arg in pairs), **kwargs)

        has_kink = any(note.has_kink for note, _ in pairs if note) and name not in POWERS | RECIPROCALS
        self._sharp.put(result, Sharp(compute, has_kink))

    def find_sharp(self, name: str, args: Any, kwargs: Any) -> Tensor | None:
        """Give the sharp values for a total of a smooth function."""
        sharp = self._sharp.get(args[0]) if name in TOTALLING else None
        return sharp.compute() if sharp and not sharp.has_kink and _takes_all(args, kwargs) else None

    def find_singular_values(self, name: str, args: Any, kwargs: Any) -> Tensor | None:
        """Give them for a function of the eigenvalues' magnitudes that does not depend on their order."""
        if not args or (matrix := self._magnitudes.get(args[0])) is None:
            return None
        is_total = name in ("sum", "mean", *EXTREMES) and _takes_all(args, kwargs)
        is_sorted = name in ("topk", "sort") and _takes_all([args[0], *args[1 + (name == "topk") :]], kwargs)
        return self._envelopes.singular_values(matrix()) if is_total or is_sorted else None

    def take_norm(self, name: str, args: Any, named: Any) -> Tensor | None:
        """Give a vector norm of a matrix's own values, which is a norm of that matrix."""
        if name not in VECTOR_NORMS or not args or (matrix := self._matrices.get(args[0])) is None:
            return None
        given = dict(zip(("ord", "dim"), args[1:], strict=False)) | named
        order, dim = given.get("ord", given.get("p")), given.get("dim")
        if dim not in (-1, args[0].dim() - 1) and (dim is not None or args[0].dim() > 1):
            return None
        if order in (None, "fro", 2):
            return matrix_norm(self._envelopes, matrix())
        return matrix_norm(self._envelopes, matrix(), MATRIX_NORMS[order]) if order in MATRIX_NORMS else None


def _takes_all(args: Any, kwargs: Any) -> bool:
    """Tell whether a reduction with these arguments runs over each matrix's values."""
    return reduces_last(kwargs.get("dim", kwargs.get("other", args[1] if len(args) > 1 else None)), args[0])
