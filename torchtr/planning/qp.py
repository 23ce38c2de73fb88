"""Chooses what solves the subproblems."""

from typing import NamedTuple

from ..options import Options
from ..plan import LOW_RANK_QP, NATIVE_QP, QPTH_QP, SOFT_QP, SPARSE_QP, SPARSE_RULES, STABILISED_RULES, Choice
from ..qp import Program
from ..qp.qpth_backend import QpthDirections
from .facts import Facts
from .hessian import has_low_rank

# With more rows and variables than this, the dual method's factors cost more than the operations they save.
MAX_DUAL_LIMITS = 128
# A device takes as long for one hard QP as for thousands, so the CPU kernel may take this share of them all.
HOST_SHARE = 0.02
# One call may use up this much of what is left of that share. An interior-point method takes thousands of
# launches, and to spare those a call may exceed the share by this part of it.
SHARE_FOR_A_CALL, SHARE_OF_HARD = 0.25, 0.2
# A call may always leave this many slow QPs to the CPU, since a few cost the device as much as thousands.
MIN_SLOW_QPS_FOR_CPU = 4
MIN_HARD_QPS_FOR_CPU = 100  # The same for QPs that need the interior-point method.
MAX_ENTRIES_FOR_CPU = 2**21  # With more in all those QPs, the kernel would take longer than the launches.


class DenseBackends(NamedTuple):
    """Shares the dense programs between qpth and the kernel."""

    option: str  # `qp`
    has_qpth: bool

    def uses_qpth(self, is_on_host: bool) -> bool:
        """Tell whether qpth comes first, and not the kernel."""
        return self.option == QPTH_QP or (self.option == "auto" and not is_on_host and self.has_qpth)

    def direct_qpth(self, program: Program, solves: int, rescues: int) -> QpthDirections:
        """Say how qpth is to solve a program, after so many solves and rescues."""
        size, m, n = program.rows.shape
        begins_with_dual = m + n <= MAX_DUAL_LIMITS
        # It leaves nothing to the kernel if the user has asked for qpth, or the kernel has had its turn.
        if self.option == QPTH_QP or not self.uses_qpth(program.gradient.is_cpu):
            return QpthDirections(begins_with_dual)
        allowed, most = HOST_SHARE * (solves + size), MAX_ENTRIES_FOR_CPU // (n * (n + m))
        slow = min(max(int(SHARE_FOR_A_CALL * (allowed - rescues)), MIN_SLOW_QPS_FOR_CPU), most)
        hard = min(max(int(SHARE_OF_HARD * allowed), MIN_HARD_QPS_FOR_CPU), most)
        return QpthDirections(begins_with_dual, slow, hard)


def choose_qp(options: Options, facts: Facts, rules: str, hessian: str, place: str) -> Choice:
    """Choose the back end for the subproblems of the trust-region method."""
    if rules == SPARSE_RULES:
        return Choice(
            SPARSE_QP, "active sets on QDLDL's factors, and an interior point where they do not settle"
        )
    if rules == STABILISED_RULES:
        return Choice(SOFT_QP, "the rows are penalised, so no subproblem is infeasible")
    if has_low_rank(facts, rules, hessian):
        return Choice(LOW_RANK_QP, "its time and memory are linear in the variables")
    return _choose_dense_backend(options, facts, place)


def _choose_dense_backend(options: Options, facts: Facts, place: str) -> Choice:
    """Choose the back end that dense programs at this place go to first."""
    name = QPTH_QP if DenseBackends(options.qp, facts.has_qpth).uses_qpth(place == "cpu") else NATIVE_QP
    if options.qp != "auto":
        return Choice(name, f"qp={options.qp!r}")
    if name == QPTH_QP:
        return Choice(name, "it takes a whole batch on the device, and leaves a few hard QPs to the CPU")
    return Choice(
        name, "the compiled kernel is the quicker on a CPU" if place == "cpu" else "qpth is not installed"
    )
