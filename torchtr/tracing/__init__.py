"""Values and derivatives of the user's functions from a traced program, in the place of autograd.

`recorder` makes a `recording` of one call. `tracer` turns that into a `graph` of scalars, by the rules in
`elementwise` and `reductions`. `sweep` differentiates that graph, and `program` makes a routine of it for the
interpreter. `trace` joins these steps, and `evaluator` uses their outcome.
"""

from .evaluator import Traced, TraceLimits

__all__ = ["TraceLimits", "Traced"]
