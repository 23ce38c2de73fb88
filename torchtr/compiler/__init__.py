"""Compiles ordinary torch code, written for a batch, into a program for one member.

A rule is called once with `symbolic` tensors, and its branches and loops are those of `control`. That gives a
typed `program`, which `listing` prints and `validation` checks. The traces of the user's functions become
programs too. `assembly` gives the values their places in memory, and an `executable` runs the outcome: at
first in the interpreter, and once that has taken long enough, as machine code. Both are in `backend/`.

`loops` is for another shape of work: entrywise rules over a model's parameters.
"""

from .control import if_any, is_interrupted, may_hold, needs_torch, repeat, surely_holds, when
from .fusion import fused
from .recording import Unfusable

__all__ = [
    "Unfusable",
    "fused",
    "if_any",
    "is_interrupted",
    "may_hold",
    "needs_torch",
    "repeat",
    "surely_holds",
    "when",
]
