"""The compiled loop of the colouring. It has a file of its own, since importing numba takes a while."""

import numpy as np

from ...batch.compilation import compile_function


@compile_function
def colour_greedily(
    row_starts: np.ndarray, columns: np.ndarray, column_starts: np.ndarray, rows: np.ndarray
) -> np.ndarray:
    """Give each column in turn the first colour that none of its rows has yet."""
    count = len(column_starts) - 1
    colours, barred_for = np.full(count, -1), np.full(count + 1, -1)
    for column in range(count):
        for row in rows[column_starts[column] : column_starts[column + 1]]:
            for other in columns[row_starts[row] : row_starts[row + 1]]:
                # The columns still to come write to the spare last place.
                barred_for[colours[other]] = column
        colour = 0
        while barred_for[colour] == column:
            colour += 1
        colours[column] = colour
    return colours
