"""Values and derivatives of the user's functions from a traced program, in the place of autograd.

`recorder` makes a `recording` of one call. `tracer` turns that into a `graph` of scalars, by the rules in
`elementwise`, `reductions`, `factorisations` and `complex_numbers`.
`sweep` differentiates that graph, and `program` makes a function of it for
the compiler. `trace` joins these steps, and `evaluator` uses their outcome, or `sparse` its patterns.
`recorded` lets the program of the iteration call them.
For a prepared solver the `sentinel` knows whether a trace still holds.
"""

from .evaluator import Traced, TraceLimits
from .sparse import SparseTrace

__all__ = ["SparseTrace", "TraceLimits", "Traced"]
