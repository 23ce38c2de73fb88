"""The default's rules for a dense Jacobian, which take a whole batch at once.

The `step` needs a `convex` B, and a `correction` solves its subproblem again. `saddles`, `flat_directions`
and `least_violation` test the last point.
"""
