"""Compiled factorisations of one small matrix, for programs to call. Under torch, LAPACK does the same.

Each is given its sizes, and then the addresses of its operands and results.
"""

import math
from typing import Any

import numpy as np

from ..batch.compilation import compile_kernel
from ..batch.memory import FLAGS, advance, as_matrix, point
from ..internals.numba_names import compile_inner

Matrix = Any
Row = Any
PRECISION = 2.0**-52
MAX_QR_STEPS, MAX_JACOBI_SWEEPS = 30, 40  # The first for each eigenvalue. Only NaN makes either run out.
_FLAGS = FLAGS | {"fastmath": {"reassoc", "contract"}}
_inner = compile_inner(_FLAGS)


@_inner
def _view(address: int, width: int) -> Matrix:
    return as_matrix(point(address, np.float64), width)


@_inner
def _dot(left: Row, right: Row, count: int) -> float:
    total = 0.0
    for i in range(count):
        total += left[i] * right[i]
    return total


@_inner
def _add(target: Row, factor: float, source: Row, count: int) -> None:
    for i in range(count):
        target[i] += factor * source[i]


@_inner
def _rotate(upper: Row, lower: Row, cosine: float, sine: float, count: int) -> None:
    for i in range(count):
        upper[i], lower[i] = cosine * upper[i] + sine * lower[i], cosine * lower[i] - sine * upper[i]


@_inner
def _load_scaled(target: Row, source: Row, count: int) -> float:
    """Copy the entries divided by the largest, so that no square overflows, and give that."""
    size = 0.0
    for i in range(count):
        size = max(size, abs(source[i]))
    for i in range(count):
        target[i] = source[i] / (size or 1.0)
    return size


@_inner
def _set_identity(matrix: Matrix, n: int) -> None:
    for i in range(n):
        for j in range(n):
            matrix[i][j] = i == j


@_inner
def _sort(values: Row, sign: float, rows: Matrix, others: Matrix, n: int, width: int) -> None:
    """Sort `sign` times the values upwards, with their `rows` of length n, and `others` of this width."""
    for i in range(n):
        best = i
        for j in range(i + 1, n):
            best = j if sign * values[j] < sign * values[best] else best
        values[i], values[best] = values[best], values[i]
        for j in range(n):
            rows[i][j], rows[best][j] = rows[best][j], rows[i][j]
        for j in range(width):
            others[i][j], others[best][j] = others[best][j], others[i][j]


@_inner
def _tridiagonalise(matrix: Matrix, basis: Matrix, off: Row, work: Row, n: int) -> None:
    """Reduce A to QAQᵀ by Householder's reflections (Golub and Van Loan, Algorithm 8.3.1)."""
    for k in range(n - 1):
        normal, count = advance(matrix[k], k + 1), n - k - 1
        off[k] = normal[0]
        rest = _dot(advance(normal, 1), advance(normal, 1), count - 1)
        if rest < PRECISION**4:
            continue
        off[k] = -math.copysign(math.sqrt(rest + normal[0] * normal[0]), normal[0])
        normal[0] -= off[k]
        weight = 2.0 / (rest + normal[0] * normal[0])
        for i in range(count):
            work[i] = weight * _dot(advance(matrix[k + 1 + i], k + 1), normal, count)
        _add(work, -weight * _dot(work, normal, count) / 2, normal, count)
        for i in range(count):
            _add(advance(matrix[k + 1 + i], k + 1), -normal[i], work, count)
            _add(advance(matrix[k + 1 + i], k + 1), -work[i], normal, count)
        for j in range(n):
            work[j] = 0.0
        for i in range(count):
            _add(work, normal[i], basis[k + 1 + i], n)
        for i in range(count):
            _add(basis[k + 1 + i], -weight * normal[i], work, n)


@_inner
def _chase_bulge(values: Row, off: Row, basis: Matrix, first: int, last: int, n: int) -> None:
    """Make one implicit QR step with Wilkinson's shift (Golub and Van Loan, Algorithm 8.3.2)."""
    half, square = (values[last - 1] - values[last]) / 2, off[last - 1] * off[last - 1]
    shift = values[last] - square / (half + math.copysign(math.sqrt(half * half + square), half))
    lead, bulge = values[first] - shift, off[first]
    for k in range(first, last):
        length = math.sqrt(lead * lead + bulge * bulge)
        cosine, sine = (lead / length, bulge / length) if length else (1.0, 0.0)
        if k > first:
            off[k - 1] = length
        mixed = sine * (values[k + 1] - values[k]) + 2 * cosine * off[k]
        values[k], values[k + 1] = values[k] + sine * mixed, values[k + 1] - sine * mixed
        off[k] = lead = cosine * mixed - off[k]
        if k + 1 < last:
            bulge, off[k + 1] = sine * off[k + 1], cosine * off[k + 1]
        _rotate(basis[k], basis[k + 1], cosine, sine, n)


def _decompose(given: Any, room: int, start: int, stop: int) -> None:
    """From a symmetric matrix to its eigenvalues, upwards, and its eigenvectors as rows."""
    n = given[0]
    values, basis, matrix = point(given[2], np.float64), _view(given[3], n), _view(room, n)
    size, off = _load_scaled(matrix[0], point(given[1], np.float64), n * n), matrix[n]
    for i in range(n):  # As in LAPACK, only the lower triangle counts.
        for j in range(i):
            matrix[j][i] = matrix[i][j]
    _set_identity(basis, n)
    _tridiagonalise(matrix, basis, off, matrix[n + 1], n)
    for i in range(n):
        values[i] = matrix[i][i]
    last = n - 1
    for _ in range(MAX_QR_STEPS * n):
        first = last
        while first > 0 and abs(off[first - 1]) > PRECISION * (
            abs(values[first - 1]) + abs(values[first]) + PRECISION
        ):
            first -= 1
        if first < last:
            _chase_bulge(values, off, basis, first, last, n)
        elif last > 1:
            last -= 1
        else:
            break
    for i in range(n):
        values[i] *= size
    _sort(values, 1.0, basis, basis, n, n - n)


def _decompose_singular(given: Any, room: int, start: int, stop: int) -> None:
    """From a wide A to R, the singular values, downwards, and W, where A = RᵀΣW.

    Hestenes' rotations make the rows orthogonal in pairs. W's row is zero where its singular value is.
    """
    n, width = given[0], given[1]
    turns, values, rows = _view(given[3], n), point(given[4], np.float64), _view(given[5], width)
    size = _load_scaled(rows[0], point(given[2], np.float64), n * width)
    _set_identity(turns, n)
    for _ in range(MAX_JACOBI_SWEEPS):
        has_turned = False
        for i in range(n):
            for j in range(i):
                upper, lower = _dot(rows[j], rows[j], width), _dot(rows[i], rows[i], width)
                mixed = _dot(rows[i], rows[j], width)
                if min(upper, lower) > PRECISION**4 and mixed * mixed > width * PRECISION**2 * upper * lower:
                    half = (upper - lower) / 2
                    tangent = mixed / (half + math.copysign(math.sqrt(half * half + mixed * mixed), half))
                    cosine, has_turned = 1 / math.sqrt(1 + tangent * tangent), True
                    _rotate(rows[j], rows[i], cosine, cosine * tangent, width)
                    _rotate(turns[j], turns[i], cosine, cosine * tangent, n)
        if not has_turned:
            break
    for i in range(n):
        length = math.sqrt(_dot(rows[i], rows[i], width))
        values[i] = size * length
        for j in range(width):
            rows[i][j] /= length or 1.0
    _sort(values, -1.0, turns, rows, n, width)


def _weigh_dependence(given: Any, room: int, start: int, stop: int) -> None:
    """From the rows, their values, a mask and an error to what `factorisations._weigh_rows` gives."""
    m, n = given[0], given[1]
    rows, values, is_tested = _view(given[2], n), point(given[3], np.float64), point(given[4], np.float64)
    error = point(given[5], np.float64)[0]
    sizes = point(given[6], np.float64)
    rests = point(given[7], np.float64)
    # The rows of L⁻¹ are found in turn, with the tested rows' places and values after them.
    weights, count = _view(room, m), m - m
    places, tested, products = weights[m], weights[m + 1], weights[m + 2]
    for k in range(m):
        sizes[k] = rests[k] = 0.0
        if not is_tested[k]:
            continue
        own, places[count], tested[count] = weights[count], k, values[k]
        for i in range(count + 1):
            products[i], own[i] = _dot(rows[np.int64(places[i])], rows[k], n), i == count
        pivot = products[count] + error * error
        for i in range(count):
            entry = _dot(weights[i], products, i + 1)
            pivot -= entry * entry
            _add(own, -entry, weights[i], i + 1)
        count += 1
        for i in range(count):
            own[i] /= math.sqrt(pivot)
        sizes[k], rests[k] = math.sqrt(_dot(own, own, count)), _dot(own, tested, count)


def _factorise_saddle_point(given: Any, room: int, start: int, stop: int) -> None:
    """From H, A and the scale to the factors by partial pivoting, and their size with each line's place.

    Those of the columns come first, and those of the rows after room for all.
    """
    n, size = given[0], given[0] + given[1]
    hessian, rows, scale = _view(given[2], n), _view(given[3], n), point(given[4], np.float64)
    places, count = advance(point(given[6], np.float64), 1), n - n
    for k in range(size):
        places[count] = places[size + count] = k
        count += scale[k] != 0
    point(given[6], np.float64)[0], factors = count, _view(given[5], count)
    for i in range(count):
        for j in range(i + 1):
            row, column = np.int64(places[i]), np.int64(places[j])
            entry = hessian[row][column] if row < n else rows[row - n][column] if column < n else 0.0
            factors[i][j] = factors[j][i] = entry * scale[row] * scale[column]
    for k in range(count):
        best = k
        for i in range(k + 1, count):
            best = i if abs(factors[i][k]) > abs(factors[best][k]) else best
        places[size + k], places[size + best] = places[size + best], places[size + k]
        for j in range(count if best != k else 0):
            factors[k][j], factors[best][j] = factors[best][j], factors[k][j]
        factors[k][k] = inverse = 1 / factors[k][k]
        for i in range(k + 1, count):
            factors[i][k] = factor = factors[i][k] * inverse
            if factor:
                _add(advance(factors[i], k + 1), -factor, advance(factors[k], k + 1), count - k - 1)


def _solve_factorised(given: Any, room: int, start: int, stop: int) -> None:
    size, count, work = given[0], np.int64(point(given[2], np.float64)[0]), point(room, np.float64)
    factors, places = _view(given[1], count), advance(point(given[2], np.float64), 1)
    side, answer = point(given[3], np.float64), point(given[4], np.float64)
    for i in range(count):
        work[i] = side[np.int64(places[size + i])] - _dot(factors[i], work, i)
    for k in range(size):
        answer[k] = 0.0
    for i in range(count - 1, -1, -1):
        work[i] = (work[i] - _dot(advance(factors[i], i + 1), advance(work, i + 1), count - i - 1)) * factors[
            i
        ][i]
        answer[np.int64(places[i])] = work[i]


decompose, decompose_singular, weigh_dependence, factorise_saddle_point, solve_factorised = (
    compile_kernel(entry, _FLAGS)
    for entry in (
        _decompose,
        _decompose_singular,
        _weigh_dependence,
        _factorise_saddle_point,
        _solve_factorised,
    )
)
