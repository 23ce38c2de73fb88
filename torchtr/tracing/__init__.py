"""Values and derivatives of `minimize`'s functions from a traced program, in the place of autograd.

`tracer` records one member's evaluation as a `graph` of scalars, by the rules in `elementwise` and
`reductions`. `sweep` differentiates that graph, `program` turns it into instructions, and `kernel`
runs those for many members at once. `trace` joins these steps, and `problem` checks their outcome.
"""

from .problem import LEAST_MEMBERS, TracedProblem

__all__ = ["LEAST_MEMBERS", "TracedProblem"]
