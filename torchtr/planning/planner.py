"""Keeps the plan of one problem up to date with its facts."""

from collections.abc import Sequence
from contextlib import AbstractContextManager

from torch import Tensor

from ..algorithm.state import State
from ..algorithm.variants import Settings
from ..batch.clock import OutOfTime, enforce
from ..batch.limits import is_out_of_memory
from ..compiler.device.driver import find_obstacle
from ..options import Options, check_errors_on_minibatches
from ..plan import (
    EXACT,
    GAUSS_NEWTON,
    MINIBATCH,
    SAMPLE_FACTORS,
    SPARSE_PRODUCTS,
    SPARSE_RULES,
    STABILISED_RULES,
    TRACE,
    UNDECIDED,
    Plan,
)
from ..problem.base import Problem
from ..problem.evaluator import Evaluator
from ..problem.samples.evaluator import SampleFactors
from ..problem.sparsity import Sparsity
from ..problem.sparsity.evaluator import SparseProducts
from ..qp import Solver
from ..qp.sparse.structure import find_structure
from ..tracing import SparseTrace, Traced
from ..tracing.frozen import Frozen
from . import make_plan, measurement
from .evaluator import SHORT_FIT, SPARSE_BY_PRODUCTS, limit_passes, limit_trace, repays_fit
from .facts import Basis, Evidence, Facts, Origin, SparseFacts
from .hessian import asks_for_pace, choose_hessian, solves_adjoint_by_products
from .method import asks_for_sides, choose_method
from .place import Placement, asks_for_products, choose_placement, find_kernel_obstacle, runs_as_program
from .qp import DenseBackends
from .refusals import check_errors, check_minibatch_size, check_size
from .rules import asks_for_dependence, asks_for_patterns, choose_rules, plan_search, prefers_sparse
from .settings import make_settings


class Planner:
    """Measures the facts, makes each plan, and gives the problem the evaluator that the plan names."""

    # These are known once a run of the trust-region method has begun.
    settings: Settings
    placement: Placement

    def __init__(
        self, options: Options, problem: Problem, is_prepared: bool = False, is_warm: bool = False
    ) -> None:
        self.options, self.problem, self.plan = options, problem, UNDECIDED
        self.facts = self._given = measurement.describe_variables(problem)._replace(
            is_prepared=is_prepared, is_warm=is_warm
        )
        if options.device_kernel:
            obstacle = find_obstacle(problem.variables.device)
            self.facts = self._given = self._given._replace(kernel_failure=obstacle)
        self.solver = Solver(DenseBackends(options.qp, self.facts.has_qpth))
        self._trace: Traced | None = None
        if not isinstance(limits := limit_trace(options, self.facts), str):
            self._trace = Traced(problem.autograd, problem.bounds, limits)
            problem.use(self._trace)
        self.dense_evaluator: Evaluator = problem.source
        self._sparse: SparseProducts | None = None
        self._sparse_trace: SparseTrace | None = None
        self._deadline: float | None = None
        self._watches_pace = False
        self._signs: tuple[object, ...] = ()  # from which the changing facts were last read

    def set_deadline(self, deadline: float | None) -> None:
        """Set the time after which long work is broken off. Processes that share a problem must keep pace."""
        self._deadline = deadline if self.problem.processes.is_alone else None

    def enforce_deadline(self, margin: float = 0.0) -> AbstractContextManager[None]:
        """Break off the work inside once the deadline, less these seconds, has passed."""
        return enforce(None if self._deadline is None else self._deadline - margin)

    @property
    def basis(self) -> Basis:
        return Basis(self.settings.hessian.kind, self.plan.rules.name == STABILISED_RULES)

    @property
    def sparsity(self) -> Sparsity | None:
        return None if self._sparse is None else self._sparse.sparsity

    @property
    def callable_trace(self) -> Traced | None:
        """The trace, if the members on the host are to run through one program that calls it."""
        return (
            self._trace
            if runs_as_program(self.plan, self.facts) and self._trace and not self._trace.failure
            else None
        )

    @property
    def uses_kernel(self) -> bool:
        """Whether that program is to run on the variables' device."""
        return self.options.device_kernel and find_kernel_obstacle(self.plan, self.facts) is None

    def give_up_kernel(self, reason: str) -> None:
        self._given = self._given._replace(kernel_failure=reason)
        self._adopt(self.facts._replace(kernel_failure=reason))

    @property
    def solves_adjoint_by_products(self) -> bool:
        return solves_adjoint_by_products(self.facts, self.settings.hessian.kind)

    def choose_method(self, in_solve: bool, evidence: Evidence) -> str:
        """Name the method for the next step of a TRNLP."""
        if (in_solve, evidence) != (self._given.in_solve, self._given.evidence):
            self._given, self._signs = self._given._replace(in_solve=in_solve, evidence=evidence), ()
        return choose_method(self.options, self._given).name

    def check_minibatches(self, itemsize: int) -> None:
        """Refuse a run on minibatches that would not fit. One of them has just been evaluated."""
        check_errors_on_minibatches(self.options)
        check_minibatch_size(measurement.describe_functions(self.problem, self._given), itemsize)

    def plan_minibatches(self, rows: int, limits: Tensor | None = None) -> None:
        """Plan the next step on minibatches, which have brought so many rows, and perhaps new `limits`."""
        facts = self._given._replace(rows=rows, has_two_sides=self.facts.has_two_sides)
        if limits is not None and asks_for_sides(facts):
            facts = facts._replace(has_two_sides=bool(limits.isfinite().all(1).any()))
        if facts != self.facts or self.plan.method.name != MINIBATCH:
            self.facts, self.plan = facts, make_plan(self.options, facts)

    def begin(self, x: Tensor, members: Tensor, origin: Origin) -> None:
        """Plan a run of the trust-region method. These members have just been evaluated at `x`."""
        problem = self.problem
        facts = measurement.describe_functions(problem, self._given)._replace(origin=origin)
        facts = facts._replace(operations=0 if self._trace is None else self._trace.operations)
        problem.use(self.dense_evaluator)
        check_errors(self.options, facts, lambda: measurement.has_hessian(problem, x, members))
        try:
            with self.enforce_deadline():
                facts = self._measure_structure(facts, x, members)
        except OutOfTime:
            facts = facts._replace(
                is_cut_short=True, search_failure="the time ran out before the plan was made"
            )
        self._adopt(facts)
        self._signs = ()

    def _measure_structure(self, facts: Facts, x: Tensor, members: Tensor) -> Facts:
        problem, options = self.problem, self.options
        if self.sparsity is None:
            with problem.count_time():
                facts = self._read_patterns(facts, x, members) or self._search(facts, x, members)
        if (sparsity := self.sparsity) is not None:
            facts = facts._replace(sparsity=_describe_sparsity(sparsity))
        if asks_for_dependence(options, facts):
            facts = facts._replace(dependent_rows=measurement.count_dependent_rows(problem, x, members))
        if not self._plans_fit(facts) and self._plans_fit(facts._replace(is_ill_conditioned=True)):
            facts = facts._replace(is_ill_conditioned=measurement.is_ill_conditioned(problem, x, members))
        if self._plans_fit(facts) and self._trace is not None and not repays_fit(options, facts):
            self._trace.stop(SHORT_FIT)
        return self._measure_for_size(self._read_changes(facts))

    def _plans_fit(self, facts: Facts) -> bool:
        return (
            choose_hessian(self.options, facts, choose_rules(self.options, facts).name).name == GAUSS_NEWTON
        )

    def revise(self, running: Sequence[State]) -> bool:
        """Make a new plan if the facts have changed. Returns whether its rules or its Hessian are others."""
        problem, facts = self.problem, self.facts
        if (self._sparse or self._sparse_trace) is not None and running:
            facts = self._review_sparsity(facts, running)
        if self._watches_pace and running:
            facts = self._review_pace(facts, running[0])
        functions, failure = problem.functions, self._trace and (self._trace.failure, self._trace.has_effects)
        signs = problem.smoothing.profile, not problem.smoothing.kinks, failure, functions.has_loss_graph
        if facts is self.facts and signs == self._signs:
            return False
        facts = self._read_changes(facts)._replace(
            in_solve=self._given.in_solve, evidence=self._given.evidence
        )
        self._signs = signs
        if facts == self.facts:
            return False
        before = self.plan.rules.name, self.settings.hessian.kind
        is_checked = choose_rules(self.options, facts).name == self.plan.rules.name
        self._adopt(facts if is_checked else self._measure_for_size(facts))
        return before != (self.plan.rules.name, self.settings.hessian.kind)

    def describe(self, is_approximated: Tensor) -> Plan:
        """Give the plan for a Result, with what the last iteration has shown and whose B is approximate."""
        facts = self._read_changes(self.facts)
        if self.settings.hessian.kind == EXACT and (count := int(is_approximated.sum())):
            error = self.problem.functions.differentiator.second_order_error
            cause = None if error is None else str(error).partition("\n")[0].rstrip(".")
            facts = facts._replace(
                approximated_members=count,
                second_order_error=cause,
                is_short_of_memory=is_out_of_memory(error),
            )
        return self.plan if facts == self.facts else make_plan(self.options, facts)

    def _read_patterns(self, facts: Facts, x: Tensor, members: Tensor) -> Facts | None:
        """Let the trace tell whether the problem is sparse. None leaves that to a search."""
        trace, self._sparse_trace = self._trace, None
        if trace is None or not asks_for_patterns(self.options, facts) or self._plans_fit(facts):
            return None
        if (patterns := trace.find_patterns(x, members)) is None:
            return None
        structure = find_structure(patterns.hessian, patterns.jacobian)
        if not prefers_sparse(facts, structure.operations, structure.factor_entries):
            return facts._replace(search_failure="the trace shows that sparse factors would be more work")
        self._sparse_trace, entries = SparseTrace(trace, patterns), sum(len(part.rows) for part in patterns)
        return facts._replace(sparsity=SparseFacts(True, entries, 0, structure.operations))

    def freeze_trace(self, x: Tensor, members: Tensor, is_demanded: bool = False) -> Frozen | None:
        """Give what takes these members' second derivatives later on, if the run's trace has done so."""
        if self._trace is None or self.plan.evaluator.name != TRACE or not x.is_cpu:
            return None
        return self._trace.freeze(x, members, self._sparse_trace is not None, is_demanded)

    def find_sparse_products(self, x: Tensor, members: Tensor) -> Sparsity | None:
        """Find what takes sparse derivatives from autograd's graph, if a sparse run is large enough."""
        if self._sparse_trace is None or isinstance(search := plan_search(self.options, self.facts), str):
            return self.sparsity
        count = len(x) if self.problem.functions.evaluates_all else search.members
        found = measurement.find_sparsity(self.problem, x[:count], members[:count], search)
        return None if isinstance(found, str) or not found.has_hessian else found

    def _search(self, facts: Facts, x: Tensor, members: Tensor) -> Facts:
        """Look for sparse derivatives, if the facts make that worth while."""
        problem, self._sparse = self.problem, None
        if isinstance(search := plan_search(self.options, facts), str):
            return facts
        if not problem.functions.evaluates_all:
            x, members = x[: search.members], members[: search.members]
        if facts.has_custom_function:
            problem.autograd.evaluate(x, members)
            facts = facts._replace(has_products=measurement.has_products(problem))
            if isinstance(plan_search(self.options, facts), str):
                return facts
        if isinstance(found := measurement.find_sparsity(problem, x, members, search), str):
            return facts._replace(search_failure=found)
        if self._trace is not None:
            self._trace.stop(SPARSE_BY_PRODUCTS)
        self._sparse = SparseProducts(problem.autograd, found)
        return facts._replace(takes_chunks=self._sparse.takes_chunks)

    def _review_sparsity(self, facts: Facts, running: Sequence[State]) -> Facts:
        if self._sparse_trace is not None and self._trace is not None and self._trace.failure:
            x, members, self._sparse_trace = running[0].iterate.x, running[0].members, None
            facts = self._search(facts._replace(sparsity=None), x, members)
            return self._measure_for_size(
                facts._replace(sparsity=None if self.sparsity is None else _describe_sparsity(self.sparsity))
            )
        if (sparsity := self.sparsity) is None and self._sparse_trace is None:
            return facts._replace(has_lost_sparsity=True)
        if sparsity and facts.sparsity is not None and sparsity.has_hessian != facts.sparsity.has_hessian:
            return facts._replace(sparsity=_describe_sparsity(sparsity))
        setbacks = (state.has_setback(self.settings.yields_at_restoration).any() for state in running)
        if not facts.has_setback and any(setbacks):
            return facts._replace(has_setback=True)
        return facts

    def _review_pace(self, facts: Facts, state: State) -> Facts:
        if not bool((state.counters.age > facts.variables) | (state.recovery.restarts > 0)):
            return facts
        has_hessian = measurement.has_hessian(self.problem, state.iterate.x, state.members)
        return facts._replace(is_slow=True, has_hessian=has_hessian)

    def _read_changes(self, facts: Facts) -> Facts:
        problem = self.problem
        return facts._replace(
            has_loss_graph=problem.functions.has_loss_graph,
            kinks=problem.smoothing.profile,
            is_smoothed=bool(problem.smoothing.kinks),
            trace_failure=None if self._trace is None else self._trace.failure,
            has_effects=self._trace is not None and self._trace.has_effects,
        )

    def _measure_for_size(self, facts: Facts) -> Facts:
        """Measure what the need for memory hangs on, and refuse a problem that is too large."""
        rules = choose_rules(self.options, facts).name
        if asks_for_products(facts, rules):
            facts = facts._replace(has_products=measurement.has_products(self.problem))
        check_size(self.options, facts, rules, choose_placement(self.options, facts, rules))
        return facts

    def _adopt(self, facts: Facts) -> None:
        problem, plan = self.problem, make_plan(self.options, facts)
        self.facts, self.plan, self.settings = facts, plan, make_settings(plan, self.options, facts)
        self.placement = choose_placement(self.options, facts, plan.rules.name)
        self._watches_pace = asks_for_pace(self.options, facts, plan.rules.name)
        if plan.evaluator.name == SPARSE_PRODUCTS and self._sparse is not None:
            problem.use(self._sparse)
            return
        self._sparse = None
        if plan.rules.name == SPARSE_RULES and self._sparse_trace is not None:
            problem.use(self._sparse_trace)
            return
        self._sparse_trace = None
        is_factored = plan.evaluator.name == SAMPLE_FACTORS
        problem.use(
            SampleFactors(self.dense_evaluator, problem.autograd, limit_passes())
            if is_factored
            else self.dense_evaluator
        )


def _describe_sparsity(sparsity: Sparsity) -> SparseFacts:
    compression = sparsity.compression
    return SparseFacts(sparsity.has_hessian, len(compression.pattern.rows), compression.colours)
