"""The rules for a sparse problem, which take one member at a time.

The `step` has a least-squares `normal` part, and is corrected by a `projection`. `saddles` tests the last
point. All hand their matrices to the solver through `quadratics`.

The violation is measured in the Euclidean norm, which the paper allows. On a discretised equation L∞ neglects
all but a few rows, and L1 gathers the whole violation in one jump that no short step can move.
"""
