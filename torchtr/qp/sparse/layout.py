"""What the sparse kernel is given, and how its room is laid out."""

# A structure's table. The first few are numbers, and the others addresses.
(
    MATRIX_SIZE, VARIABLE_COUNT, ENTRY_COUNT, HESSIAN_COUNT, JACOBIAN_COUNT, FACTOR_COUNT,
    COLUMN_STARTS, ENTRY_ROWS, ENTRY_SOURCES, PLACES, IS_ROW, FACTOR_COLUMNS, PARENTS, FACTORISE, SUBSTITUTE,
) = range(15)  # fmt: skip
# What the kernel is asked to do.
SOLVES, CONVEXIFIES, TESTS_INERTIA, FINDS_FLATTEST, SOLVES_EQUATIONS = range(5)

MAX_REFINEMENTS = 20
# The vectors in the room, each with an entry for every variable and row.
# A point has three, and QDLDL takes eight.
(
    SCALE, UNITS, METRIC, KEPT, ADDED_DIAGONAL, RESTRICTION, SAVED, RESIDUAL, SIDE, UNKNOWNS, IMAGE,
    GRADIENT, AUGMENTATION, LOWER, UPPER, SOFTNESS, ROUNDING, GUESS, FIRST_POINT,
) = range(19)  # fmt: skip
SECOND_POINT, FOR_QDLDL, FOR_A_METHOD = FIRST_POINT + 3, FIRST_POINT + 6, FIRST_POINT + 14
DIRECTIONS = FOR_A_METHOD + 17
VECTOR_COUNT = DIRECTIONS + 2 * MAX_REFINEMENTS
# Of a point: d and Ad; z and y; ±1 at the upper or the lower limit.
POINT_VALUES, MULTIPLIERS, HELD_SIDES = range(3)


def count_room(size: int, entries: int, factor_entries: int) -> int:
    """Count the numbers: the vectors, the matrix twice, and the factor with its indices."""
    return VECTOR_COUNT * (size + 1) + 2 * entries + 2 * factor_entries
