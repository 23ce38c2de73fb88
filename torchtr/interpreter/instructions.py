"""The interpreter's instructions.

A line of code holds (operation, y, a, b, c, width, inner, start). The buffer y gets `width` numbers for each
member, from the buffers a, b and c. All are float64, with 0 and 1 for booleans, but in the conversions.
"""

MAX_INTEGER = 2.0**53  # From here on float64 lacks some whole numbers. A conversion then reports it.

# Entry by entry. CONSTANT, SCALE and SHIFT use the line's number. The extremes pass NaN on.
CONSTANT, SCALE, SHIFT, ADD, SUB, MUL, DIV, WHERE, LESS, AT_MOST, EQUAL, MAXIMUM, MINIMUM = range(13)
FLOOR, ABS, SQRT = range(13, 16)
ROUND = 43  # A half goes to the even side.
FROM_BOOLEAN, FROM_INTEGER, TO_BOOLEAN, TO_INTEGER = range(16, 20)

# Here a has `inner` numbers for each member.
MOVE = 20  # y[j] = a[table[start + j]]
JOIN = 21  # a, and then b
PRODUCT = 22  # ab, for matrices. Here a has `start` rows of that length.
# Here it has as many for each entry of y,
SUM, MAX_OF_ROW = 23, 24
APPLY = 25  # ab, for a matrix a
REPEAT = 26  # and here each of its entries becomes as many.

EXP, LOG, SIN, COS, TANH, EXPM1, LOG1P, ERF, ASIN, ACOS, ASINH, POW, ATAN2, EXP2 = range(27, 41)
ADD_SCALED, ADD_PRODUCT = 41, 42  # a·number + b, and a·b + c
