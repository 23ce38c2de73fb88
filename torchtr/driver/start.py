"""Step 0: the state to begin with, from nothing or from an earlier run."""

from typing import NamedTuple

from torch import Tensor

from ..algorithm.notation.model import Multipliers
from ..algorithm.safeguards.scaling import Scaling
from ..algorithm.state import State
from ..algorithm.variants import Settings
from ..batch import choose, join
from ..options import Options
from ..problem.base import Problem
from ..problem.errors import NO_GRADIENT
from ..problem.perturbation import probe
from ..status import Status
from .settings import choose_rules, choose_settings

# The size of a problem is not known before its first evaluation, so that takes this many members at most.
FIRST_MEMBERS, FIRST_MEMBERS_ON_A_DEVICE = 1024, 32


def start_cold(
    problem: Problem, x: Tensor, members: Tensor, options: Options, stabilised: bool | None = None
) -> tuple[Settings, State]:
    """Evaluate at `x`, which is within the bounds. An earlier run may have decided on `stabilised`."""
    first = len(x) if problem.evaluates_all else FIRST_MEMBERS if x.is_cpu else FIRST_MEMBERS_ON_A_DEVICE
    values = [problem.values(x[:first], members[:first])]
    stabilised = choose_rules(problem, x[:first], members[:first], options, stabilised)
    settings = choose_settings(problem, options, stabilised)
    if not problem.has_loss_gradient:
        _check_constant_loss(problem, x[:first], members[:first], values[0].loss)
    for start in range(first, len(x), settings.placement.chunk):
        chunk = slice(start, start + settings.placement.chunk)
        values.append(problem.values(x[chunk], members[chunk]))
    return settings, State.start(x, members, join(values), settings.hessian.kind, settings.max_iter)


def _check_constant_loss(problem: Problem, x: Tensor, members: Tensor, loss: Tensor) -> None:
    """A loss with no gradient must be constant. Otherwise any feasible point would pass as a solution."""
    other = problem.values(probe(problem, x, members), members).loss
    if bool(((other - loss).abs() > 0).logical_and(other.isfinite() & loss.isfinite()).any()):
        raise ValueError(NO_GRADIENT)


class WarmStart(NamedTuple):
    """What a later run can take over."""

    x: Tensor
    status: Tensor
    multipliers: Multipliers
    penalty: Tensor
    scaling: Scaling
    memory: Tensor  # of the quasi-Newton B
    updates: Tensor

    def choose_point(self, cold: Tensor) -> Tensor:
        """The earlier run's point, for the members where that is worth having."""
        return choose((self.status == Status.NON_FINITE) | (self.status == Status.UNBOUNDED), cold, self.x)

    def apply(self, cold: State, with_memory: bool) -> State:
        """A failure's multipliers and penalty would mislead, so those members stay cold."""
        status = self.status
        sound = (status <= Status.OPTIMAL) | ((status >= Status.MAX_ITER) & (status != Status.NON_FINITE))
        state = cold._replace(
            multipliers=choose(sound, self.multipliers, cold.multipliers),
            penalty=cold.penalty.reset(sound, self.penalty),
            scaling=choose(sound, self.scaling, cold.scaling),
        )
        if with_memory:
            state = state._replace(quasi_newton=cold.quasi_newton.adopt(self.memory, self.updates * sound))
        return state
