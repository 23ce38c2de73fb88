"""Why the gradient of a solution may not be right, and the warning that says so."""

import warnings
from enum import IntEnum

from torch import Tensor

from ..batch import indices

MAX_NAMED_MEMBERS = 8


class Fault(IntEnum):
    NONE = 0
    FAILED = 1
    NOT_FINITE = 2
    FLAT = 3
    DEPENDENT = 4
    ILL_CONDITIONED = 5
    DEGENERATE = 6
    TOUCHED = 7


_TEXTS = {
    Fault.FAILED: "is zero, since the solve did not succeed; see the Result's `success` and `message`",
    Fault.NOT_FINITE: "is zero, since the second derivatives are NaN or infinite there; smooth the functions",
    Fault.FLAT: "is inexact, since the loss is flat along a direction, as far as can be resolved, which is "
    "left out. The solution is then not unique; add a small quadratic term, or fix a variable",
    Fault.DEPENDENT: "is inexact, since the active constraints depend on each other, and their multipliers "
    "are not unique; drop the redundant ones",
    Fault.ILL_CONDITIONED: "is inexact, since the problem is too ill-conditioned for its precision; use "
    "float64, or add a small quadratic term",
    Fault.DEGENERATE: "is inexact, since the curvature changes within the solution's own error, as at the "
    "minimum of x⁴; add a small quadratic term, or tighten `tol`",
    Fault.TOUCHED: "holds on one side only, since a constraint, a bound or a kink is just becoming active "
    "there, so that the solution has no derivative",
}


class Reporter:
    """Warns of each fault once for a Result."""

    def __init__(self, batched: bool) -> None:
        self._batched, self._told = batched, {int(Fault.NONE)}

    def report(self, faults: Tensor) -> None:
        """Take each member's fault."""
        for fault in sorted(set(faults.tolist()) - self._told):
            self._told.add(fault)
            members, whose = indices(faults == fault).tolist(), "the solution"
            if self._batched:
                named = ", ".join(map(str, members[:MAX_NAMED_MEMBERS])) + ", …" * (
                    len(members) > MAX_NAMED_MEMBERS
                )
                whose = (
                    f"member{'s' * (len(members) > 1)} {named} ({len(members)} of {len(faults)} solutions)"
                )
            warnings.warn(f"the gradient of {whose} {_TEXTS[Fault(fault)]}", stacklevel=2)
