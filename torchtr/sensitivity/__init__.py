"""Gradients through a solution, by the implicit function theorem on the KKT conditions.

A `layer` joins a Result to the graph, through the functions of `implicit`. The `conditions` come from
autograd's `tape` or are `traced`. Their linear `system` is solved by `dense`, `sparse` or `matrix_free`
algebra, and checked; `faults` says what is wrong with a gradient.
"""

from .layer import attach_gradients

__all__ = ["attach_gradients"]
