"""The compiled interpreter. Each instruction is a loop over a block of members, whose numbers fit the cache.

It works on bare addresses, since handing numba an array for each tensor would cost more than the arithmetic.
"""

import math
from typing import Any

import numpy as np

from ..batch.compilation import compile_kernel
from ..batch.memory import FLAGS, advance, point
from ..batch.threads import CACHE_LINE
from . import instructions as op
from . import rows
from .series import evaluate


def _run(given: Any, room: int, start: int, end: int) -> None:
    """Interpret the code for the members from `start` to `end`.

    `given` holds the addresses of the numbers, the layout, the code and the table; then a flag, which is set
    if an integer was too large; and then the addresses of the tensors.
    """
    addresses, numbers, layout = point(room, np.int64), point(given[0], np.float64), point(given[1], np.int64)
    code, table = point(given[2], np.uint32), point(given[3], np.uint32)
    block, setup, lines, tensors, buffers = layout[0], layout[1], layout[2], layout[3], layout[4]
    scratch = (room + 8 * buffers) // CACHE_LINE * CACHE_LINE + CACHE_LINE
    for k in range(tensors, buffers):
        addresses[k] = scratch + layout[5 + k]
    is_inexact = False
    for first in range(start, end, block):
        members = min(block, end - first)
        for k in range(tensors):
            addresses[k] = given[5 + k] + first * layout[5 + k]
        for place in range(0 if first == start else setup, lines):
            line, number = advance(code, 8 * place), numbers[place]
            operation, width, inner = line[0], np.int64(line[5]), np.int64(line[6])
            target, source, count = addresses[line[1]], addresses[line[2]], members * width
            y, a = point(target, np.float64), point(source, np.float64)
            b = point(addresses[line[3]], np.float64)
            if operation == op.ADD:
                for i in range(count):
                    y[i] = a[i] + b[i]
            elif operation == op.MUL:
                for i in range(count):
                    y[i] = a[i] * b[i]
            elif operation == op.SCALE:
                for i in range(count):
                    y[i] = a[i] * number
            elif operation == op.ADD_SCALED:
                for i in range(count):
                    y[i] = a[i] * number + b[i]
            elif operation == op.ADD_PRODUCT:
                c = point(addresses[line[4]], np.float64)
                for i in range(count):
                    y[i] = a[i] * b[i] + c[i]
            elif operation == op.SHIFT:
                for i in range(count):
                    y[i] = a[i] + number
            elif operation == op.SUB:
                for i in range(count):
                    y[i] = a[i] - b[i]
            elif operation == op.DIV:
                for i in range(count):
                    y[i] = a[i] / b[i]
            elif operation == op.CONSTANT:
                for i in range(count):
                    y[i] = number
            elif operation == op.WHERE:
                c = point(addresses[line[4]], np.float64)
                for i in range(count):
                    chosen, other = b[i], c[i]
                    y[i] = chosen if a[i] != 0 else other
            elif operation == op.LESS:
                for i in range(count):
                    y[i] = a[i] < b[i]
            elif operation == op.AT_MOST:
                for i in range(count):
                    y[i] = a[i] <= b[i]
            elif operation == op.EQUAL:
                for i in range(count):
                    y[i] = a[i] == b[i]
            elif operation == op.MAXIMUM:
                for i in range(count):
                    left, right = a[i], b[i]
                    y[i] = left if (left >= right) | (left != left) else right
            elif operation == op.MINIMUM:
                for i in range(count):
                    left, right = a[i], b[i]
                    y[i] = left if (left <= right) | (left != left) else right
            elif operation == op.FLOOR:
                for i in range(count):
                    y[i] = np.floor(a[i])
            elif operation == op.ROUND:
                for i in range(count):
                    y[i] = np.rint(a[i])
            elif operation == op.ABS:
                for i in range(count):
                    y[i] = abs(a[i])
            elif operation == op.SQRT:
                for i in range(count):
                    y[i] = math.sqrt(a[i])
            elif operation == op.FROM_BOOLEAN:
                for i in range(count):
                    y[i] = point(source, np.int8)[i]
            elif operation == op.FROM_INTEGER:
                for i in range(count):
                    y[i] = point(source, np.int64)[i]
                    is_inexact |= abs(y[i]) >= op.MAX_INTEGER
            elif operation == op.TO_BOOLEAN:
                for i in range(count):
                    point(target, np.int8)[i] = a[i] != 0
            elif operation == op.TO_INTEGER:
                for i in range(count):
                    point(target, np.int64)[i] = np.int64(a[i])
                    is_inexact |= abs(a[i]) >= op.MAX_INTEGER
            elif operation == op.MOVE and width == 1:
                column = advance(a, table[line[7]])
                for i in range(members):
                    y[i] = column[i * inner]
            elif operation == op.MOVE:
                places = advance(table, line[7])
                for i in range(members):
                    for j in range(width):
                        y[i * width + j] = a[i * inner + places[j]]
            elif operation == op.JOIN:
                for i in range(members):
                    for j in range(width):
                        y[i * width + j] = (
                            a[i * inner + j] if j < inner else b[i * (width - inner) + j - inner]
                        )
            elif operation == op.PRODUCT:
                height = np.int64(line[7])
                length = width // height
                for i in range(members * height):
                    matrix = advance(b, i // height * inner * length)
                    rows.combine(advance(y, i * length), advance(a, i * inner), matrix, inner, length)
            elif operation == op.SUM:
                for i in range(count):
                    y[i] = rows.dot(advance(a, i * inner), a, inner, False)
            elif operation == op.MAX_OF_ROW:
                for i in range(count):
                    y[i] = rows.find_most(advance(a, i * inner), inner)
            elif operation == op.APPLY:
                for i in range(members):
                    for k in range(i * width, (i + 1) * width):
                        y[k] = rows.dot(advance(a, k * inner), advance(b, i * inner), inner, True)
            elif operation == op.REPEAT:
                for i in range(count // inner):
                    rows.repeat(advance(y, i * inner), a[i], inner)
            else:
                evaluate(operation, y, a, b, count)
    if is_inexact:
        given[4] = 1


# A product is rounded before it is added, as in torch, so that a difference of equal products is zero.
run = compile_kernel(_run, FLAGS | {"fastmath": False})
