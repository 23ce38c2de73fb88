"""The operations of a program. A value is a row of `width` entries, and a matrix is its rows in turn."""

# These have no operands, and stand on no line.
CONSTANT = "constant"  # Its detail holds its numbers.
SHARED_NUMBER = (
    "shared"  # a number of a function, the same for all members, which is known when that is linked
)
PARAMETER = "parameter"  # a number that a function is called with
OUTPUT = "output"  # of a branch, a loop or a call
INTERRUPTED = "interrupted"  # whether the launch has used up its time
LOAD = "load"  # the member's row of the tensor that its detail names. It comes before all lines.

# Entry by entry. An operand with one entry stands for as many as the others have. The extremes pass NaN on.
ADD, SUB, MUL, DIV, MAXIMUM, MINIMUM, COPYSIGN = "add", "sub", "mul", "div", "maximum", "minimum", "copysign"
NEGATE, ABS, SQRT, FLOOR = "negate", "abs", "sqrt", "floor"
ROUND = "round"  # A half goes to the even side.
TO_SINGLE = "to_single"  # the nearest float32
ADD_PRODUCT = "add_product"  # a·b + c, where the product is rounded first, as in torch
LESS, AT_MOST, EQUAL, UNEQUAL = COMPARING = "less", "at_most", "equal", "unequal"
AND, OR, NOT = LOGICAL = "and", "or", "not"
WHERE = "where"
EXP, EXP2, LOG, SIN, COS, TANH, EXPM1, LOG1P, ERF, ASIN, ACOS, ASINH, POW, ATAN2 = TRANSCENDENTAL = (
    "exp", "exp2", "log", "sin", "cos", "tanh", "expm1", "log1p", "erf", "asin", "acos", "asinh",
    "pow", "atan2",
)  # fmt: skip
ENTRYWISE = {
    **dict.fromkeys((NEGATE, ABS, SQRT, FLOOR, ROUND, TO_SINGLE, NOT, *TRANSCENDENTAL), 1),
    **dict.fromkeys((ADD, SUB, MUL, DIV, MAXIMUM, MINIMUM, COPYSIGN, AND, OR, POW, ATAN2, *COMPARING), 2),
    **dict.fromkeys((ADD_PRODUCT, WHERE), 3),
}  # with the number of operands

# The operand has a row for each entry of the result.
SUM, MAX_OF_ROW, MIN_OF_ROW, ANY_OF_ROW = ROW_REDUCTIONS = "sum", "max_of_row", "min_of_row", "any_of_row"
APPLY = "apply"  # Ab, for a matrix A
PRODUCT, TRANSPOSED_PRODUCT = (
    "product",
    "transposed_product",
)  # AB and AᵀB. The detail is the result's height.

SLICE = "slice"  # the entries from the detail on
MOVE = "move"  # the entries at the places in the detail
JOIN = "join"  # the operands, one after another
REPEAT = "repeat"  # each entry several times
TILE = "tile"  # the whole operand several times

# The first operand is a mask, and the others are what the outputs are if that does not hold. The detail is a
# `Body`, whose results take their place: once for a branch, and for as long as the first holds for a loop.
BRANCH, LOOP = "branch", "loop"
CALL = "call"  # of a kernel, or of a function that is linked by its name
LEAVE = "leave"  # If its operand holds, the loop that allows it ends as it was before this turn.
