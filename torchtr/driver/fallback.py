"""Gives a run other settings on its way."""

from ..algorithm.hessian.quasi_newton import QuasiNewton
from ..algorithm.state import State
from ..algorithm.variants import Settings
from ..options import Options
from ..problem.base import Problem
from .dependence import allows_stabilisation
from .settings import choose_settings
from .sparsity import has_many_rows


def revise_sparse_settings(
    problem: Problem, old: Settings, options: Options, running: list[State]
) -> Settings:
    """Under few rows the dense rules take over from sparse ones that have lost their Hessian or way."""
    sparsity, is_large = problem.sparsity, has_many_rows(problem)
    if sparsity is not None and sparsity.has_hessian == (old.hessian.kind == "exact"):
        may_change = options.hessian == "auto" and not is_large
        if not (may_change and any(map(_is_in_trouble, running))):
            return old
    if not is_large:
        problem.adopt_sparsity(None)
    return choose_settings(
        problem, options, is_large and problem.sparsity is None and allows_stabilisation(options)
    )


def adapt_state(state: State, old: Settings, new: Settings) -> State:
    """B begins anew, and in another norm so do μ and the multipliers."""
    changed = state.running & (old.norm != new.norm)
    state = state.forget_progress(changed).forget_multipliers(changed)
    return state._replace(quasi_newton=QuasiNewton.start(state.iterate.x, new.hessian.kind))


def _is_in_trouble(state: State) -> bool:
    """The last iterations restore feasibility only because they are the last."""
    is_early = state.counters.iterations < state.counters.reserve
    return bool((is_early & ((state.recovery.restarts > 0) | state.recovery.restoring)).any())
