"""`definite.convexify` for one member, with bisection in the place of an eigenvalue."""

import math

from ...batch import UNDERFLOW
from ...batch.memory import LANES, add_product, load, spread, store, times
from .. import definite
from .algebra import Matrix, Vector, add, cholesky, dot, inner, largest


@inner
def is_definite(room: tuple[Matrix, Matrix, Matrix], n: int, augmentation: float, shift: float) -> bool:
    """Tell whether matrix + augmentation·normals + shift·I is positive definite."""
    matrix, normals, factor = room
    for i in range(n):
        for j in range(i - i % LANES, n, LANES):
            store(factor[i], j, add_product(load(matrix[i], j), spread(augmentation), load(normals[i], j)))
        factor[i][i] += shift
    return cholesky(factor, n, 0.0)


@inner
def scale_both_sides(matrix: Matrix, scales: Vector, n: int) -> None:
    for i in range(n):
        for j in range(0, n, LANES):
            store(matrix[i], j, times(load(matrix[i], j), times(spread(scales[i]), load(scales, j))))


@inner
def add_normal(normals: Matrix, normal: Vector, n: int) -> float:
    """Add aaᵀ/‖a‖², and return 1/‖a‖²."""
    square = dot(normal, normal, n)
    if not square > UNDERFLOW:
        return 0.0
    for i in range(n):
        add(normals[i], normal[i] / square, normal, n)
    return 1.0 / square


@inner
def find_change(
    room: tuple[Matrix, Matrix, Matrix], n: int, has_normals: bool, is_late: Vector
) -> tuple[float, float]:
    """Find the augmentation and the shift that make the matrix definite."""
    size = 0.0
    for i in range(n):
        size = max(size, largest(room[0][i], i + 1))
    if has_normals and is_definite(room, n, definite.AUGMENTATIONS[-1] * size, 0.0):
        for multiple in definite.AUGMENTATIONS[:-1]:
            if is_definite(room, n, multiple * size, 0.0):
                return multiple * size, 0.0
        return definite.AUGMENTATIONS[-1] * size, 0.0
    augmentation = definite.AUGMENTATION_WITH_SHIFT * size
    low, high = definite.MIN_EXPONENT - 1.0, math.log(n) / math.log(definite.SHIFT_RATIO) // 1 + 1
    while high - low > 1 and not is_late[0]:
        middle = (low + high) // 2
        if is_definite(room, n, augmentation, size * definite.SHIFT_RATIO**middle):
            high = middle
        else:
            low = middle
    return augmentation, definite.SHIFT_MARGIN * size * definite.SHIFT_RATIO**high
