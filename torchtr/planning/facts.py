"""What has been measured of a problem. A plan depends on these and on the options, and on nothing else."""

from __future__ import annotations

import sys
from collections.abc import Mapping
from enum import Enum, auto
from typing import Any, NamedTuple

from ..internals.torch_names import Absent
from ..problem.kinks.graph import KinkProfile
from ..problem.squares.residuals import SumOfSquares


class Evidence(Enum):
    """What the steps so far have shown of the closure."""

    NONE = auto()
    FIXED = auto()  # It stays, or moves steadily.
    MINIBATCHES = auto()


class Origin(Enum):
    """What a run goes on from, which may bind it to the rules of the run before."""

    COLD = auto()
    WARM = auto()  # the Result of a run that was not stabilised
    CURVATURE = auto()  # the state of such a run, with a quasi-Newton B in it
    STABILISED = auto()


class Basis(NamedTuple):
    """What a state's B and μ were made by. They mean nothing to a run with another basis."""

    hessian: str
    stabilised: bool = False

    @classmethod
    def restore(cls, stored: Mapping[str, Any]) -> Basis:
        return cls(stored["hessian"], stored["stabilised"])

    def save(self) -> dict[str, Any]:
        return {"hessian": self.hessian, "stabilised": self.stabilised}

    def shares_penalty(self, other: Basis) -> bool:
        """Tell whether μ means the same under both."""
        return self.stabilised == other.stabilised

    def bind(self, otherwise: Origin) -> Origin:
        """Give the origin of a run that goes on from this basis."""
        return Origin.STABILISED if self.stabilised else otherwise


class SparseFacts(NamedTuple):
    has_hessian: bool  # False if only the Jacobian is sparse
    entries: int  # as first found
    colours: int  # the products that give them; none if a trace does
    operations: float = 0.0  # of a factorisation, if a trace has told the pattern

    @property
    def is_traced(self) -> bool:
        return not self.colours


class Facts(NamedTuple):
    """Each default holds of a small, smooth problem on a CPU, and is assumed until the fact is measured."""

    # Known before the first evaluation.
    variables: int
    members: int = 1
    widths: tuple[int, ...] = ()  # the variables in each tensor
    device: str = "cpu"  # its kind
    has_qpth: bool = True
    absent: Absent = Absent()
    is_shared: bool = False  # whether the problem is a mean over processes
    is_prepared: bool = False  # whether it is to be solved again and again
    is_warm: bool = False  # whether it goes on from an earlier Result, and so is probably one of many
    in_solve: bool = True  # False in a loop over `step`
    evidence: Evidence = Evidence.FIXED

    # Shown by the first evaluation.
    rows: int = 0
    epsilon: float = sys.float_info.epsilon
    shows_single: bool = False  # whether the user can see that the problem is not in float64
    graph_entries: int = 1  # of autograd's graph, for each member
    operations: int = 0  # of torch's in a call, if that was recorded
    has_custom_function: bool = False
    has_loss_graph: bool = True
    has_loss_gradient: bool = True
    fixed_variables: int = 0  # by their bounds, in the member that has most
    has_network_rows: bool = False
    has_hidden_layer: bool = False  # in the loss or the rows
    squares: SumOfSquares = SumOfSquares()
    takes_chunks: bool = True  # whether a part of the batch costs only its share
    memory: int = 2**34  # the bytes that can be had on the device
    memory_limit: str = "the machine's RAM"  # what sets that
    host_memory: int = 2**34
    origin: Origin = Origin.COLD

    # Measured only where the plan asks, since they take time.
    has_products: bool = True  # whether autograd can give products with the Jacobian
    sparsity: SparseFacts | None = None
    search_failure: str | None = None  # why the search for sparsity found none
    dependent_rows: int = 0
    is_ill_conditioned: bool = False  # of affine residuals
    has_two_sides: bool = False  # whether a row of a run on minibatches has two limits, as an equality does
    is_cut_short: bool = False  # whether the time ran out among these, so that the plan serves no iteration

    # These may change on the way.
    kinks: KinkProfile = KinkProfile()
    is_smoothed: bool = False
    trace_failure: str | None = None
    kernel_failure: str | None = None  # why the device cannot run a kernel of ours, if one is asked for
    has_effects: bool = False  # whether the functions keep a record of their calls, read a clock, or the like
    second_order_error: str | None = None
    is_short_of_memory: bool = False  # whether that is the error
    has_lost_sparsity: bool = False
    has_setback: bool = False  # whether a member has had to restart, or a small one to restore feasibility
    is_slow: bool = False  # whether a run with limited memory has stalled, or is older than it has variables
    has_hessian: bool = True  # whether autograd has second derivatives, which is tested once it is slow
    approximated_members: int = 0  # that use a quasi-Newton B

    @property
    def is_on_host(self) -> bool:
        return self.device == "cpu"
