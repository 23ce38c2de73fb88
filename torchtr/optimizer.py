"""`TRNLP`: the front door for parameters and closures."""

from collections.abc import Callable
from typing import Any

import numpy as np
import torch
from torch import Tensor
from torch.optim import optimizer as torch_optimizer

from .distributed.shards import share_callback
from .driver.stepper import Stepper
from .options import Options, check_count
from .problem.rows import check_closures
from .problem.variables import Variables
from .report import Monitor
from .result import Result
from .storage import LayoutError, add_version, check_layout, migrate

GROUP_KEYS = ("params", "lower", "upper", "param_names", "name")


class TRNLP(torch.optim.Optimizer):
    """Liu and Yuan's trust-region method for a loss under hard constraints and bounds.

    `constraints` is None, a closure, or a list or dict of closures, which return what `eq`, `le`,
    `ge` and `between` build. The `options` are `lower`, `upper`, `batched`, `hessian`, `qp`,
    `variant`, `radius`, `penalty`, `norm`, `tol`, `max_iter`, `log_dir`, `writer`, `log_every`,
    `progress`, `callback` and `process_group`; docs/api.md explains them. Parameter groups may have
    their own `lower` and `upper`.
    """

    def __init__(self, params: Any, constraints: Any = None, **options: Any) -> None:
        self._options = Options.of(options)
        if self._options.compile:
            raise ValueError(
                "TRNLP cannot take compile=True, since closures have no arguments to trace; "
                "drop it, or write functions of x and use `minimize`"
            )
        check_closures(constraints)
        self._constraints = constraints
        self._monitor = Monitor(self._options)
        self._stepper: Stepper | None = None
        self._before_loading: tuple[Stepper | None, list[dict[str, Any]]] | None = None
        self._budget: int | None = None  # set while `solve` is at work
        super().__init__(params, {"lower": self._options.lower, "upper": self._options.upper})
        self._options = share_callback(self._options, self._update_stepper().problem.variables.device)

    def add_param_group(self, param_group: dict[str, Any]) -> None:
        """Add parameters. The next step begins anew from the point that all parameters hold."""
        if isinstance(param_group, dict) and (
            unknown := [key for key in param_group if key not in GROUP_KEYS]
        ):
            raise TypeError(
                f"a parameter group has the keys {unknown}, which TRNLP does not use; "
                "it takes `lower` and `upper`"
            )
        super().add_param_group(param_group)
        group = self.param_groups[-1]
        for side in ("lower", "upper"):
            # A state_dict holds the bounds, and torch.load takes no arrays.
            if isinstance(group[side], np.ndarray | np.generic):
                group[side] = torch.tensor(group[side], dtype=torch.float64, device=group["params"][0].device)
        if self._stepper is not None:
            try:
                self._update_stepper()
            except Exception:
                self.param_groups.pop()
                raise

    def step(self, closure: Callable[[], Any] | None = None) -> Any:
        """Make one iteration, accepted or rejected. Returns the loss at the point where it began."""
        _check_closure(closure, "step")
        assert closure is not None
        stepper, callback = self._update_stepper(), self._options.callback
        # Unless the user's code runs between two iterations, nothing can change and solve need not look.
        watched = callback is not None or self._has_hooks()
        try:
            loss = stepper.step(closure, self._budget, to_the_end=self._budget is not None and not watched)
        except LayoutError:
            # The constraints show only now that a loaded state does not fit: undo the loading.
            self._stepper, self.param_groups = self._before_loading or (None, self.param_groups)
            self._update_stepper()
            raise
        self._before_loading = None
        if callback is not None and not stepper.done and callback(self.result):
            stepper.stop(closure)
        if stepper.done and self._budget is None:
            self._monitor.finish(lambda: self.result)
        return loss

    def solve(self, closure: Callable[[], Any] | None = None, max_iter: int | None = None) -> Result:
        """Iterate to the end, or for `max_iter` more iterations, and return the Result."""
        _check_closure(closure, "solve")
        if max_iter is not None:
            check_count("max_iter", max_iter, 0)
        self._budget = int(self._options.max_iter if max_iter is None else max_iter)
        try:
            self._update_stepper().solving = False
            self.step(closure)
            while not self.done:
                self.step(closure)
        except BaseException:
            self._monitor.finish(None)
            raise
        finally:
            self._budget = None
        result = self.result
        self._monitor.finish(lambda: result)
        return result

    @property
    def done(self) -> bool:
        """Whether `result` is final, for the problem as the last step saw it."""
        return self._stepper is not None and self._stepper.done

    @property
    def result(self) -> Result:
        """The current Result. Its `x` holds the parameters that require grad: a list, or a dict by name."""
        assert self._stepper is not None
        return self._stepper.result()

    def state_dict(self) -> dict[str, Any]:
        """The bounds and the solver's whole state, in containers that `torch.load` opens by default."""
        return {**super().state_dict(), "trnlp": add_version(self._update_stepper().save())}

    def load_state_dict(self, state_dict: dict[str, Any]) -> None:
        """Go on from a `state_dict`. One that does not fit is refused, and changes nothing."""
        own = state_dict.get("trnlp") if isinstance(state_dict, dict) else None
        stored = migrate(own, "the state_dict of a TRNLP")
        stepper = self._build_stepper(*self._list_trainable()[:2])
        # The solver's state is kept out of torch's hands, which would cast it to the parameters' dtype.
        stepper.restore(stored)
        if self._stepper is not None and self._stepper.state is not None and stepper.state is not None:
            check_layout(stepper.rows.layout, self._stepper.rows.layout, "the state_dict")
        before = self._stepper, self.param_groups
        super().load_state_dict({key: value for key, value in state_dict.items() if key != "trnlp"})
        for group in self.param_groups:
            for side in ("lower", "upper"):
                if isinstance(group[side], Tensor):
                    group[side] = group[side].to(stepper.problem.variables.device)
        self._stepper, self._before_loading = stepper, before

    def __getstate__(self) -> dict[str, Any]:
        own = {"_options": self._options, "_constraints": self._constraints}
        return {**super().__getstate__(), **own, "_stored": self.state_dict()["trnlp"]}

    def __setstate__(self, state: dict[str, Any]) -> None:
        stored = state.pop("_stored", None)
        super().__setstate__(state)
        if stored is not None:  # A copy or a pickle; load_state_dict comes here too, without it.
            self._monitor, self._stepper, self._budget = Monitor(self._options), None, None
            self._before_loading = None
            self._update_stepper().restore(migrate(stored, "a pickled TRNLP"))

    def _list_trainable(self) -> tuple[list[Tensor], list[str], list[dict[str, Any]]]:
        """Each parameter that requires grad, once, with its name and its group."""
        found: dict[Tensor, tuple[str, dict[str, Any]]] = {}
        for group in self.param_groups:
            for place, parameter in enumerate(group["params"]):
                if parameter.requires_grad and parameter not in found:
                    names = group.get("param_names")
                    name = names[place] if names else f"parameter {len(found)}"
                    found[parameter] = name, group
        return list(found), [name for name, _ in found.values()], [group for _, group in found.values()]

    def _update_stepper(self) -> Stepper:
        """The stepper for the parameters and the bounds as they are now."""
        parameters, names, groups = self._list_trainable()
        stepper = self._stepper
        if stepper is None or not stepper.serves(parameters):
            stepper = self._build_stepper(parameters, names)
        lowers, uppers = ([group[side] for group in groups] for side in ("lower", "upper"))
        stepper.bounds = stepper.problem.variables.bounds(lowers, uppers)
        self._stepper = stepper
        return stepper

    def _build_stepper(self, parameters: list[Tensor], names: list[str]) -> Stepper:
        keys = names if "param_names" in self.param_groups[0] else list
        variables = Variables(parameters, names, self._options.batched, keys)
        return Stepper(variables, self._constraints, self._options, self._monitor.record)

    def _has_hooks(self) -> bool:
        shared = torch_optimizer._global_optimizer_pre_hooks or torch_optimizer._global_optimizer_post_hooks
        return bool(shared or self._optimizer_step_pre_hooks or self._optimizer_step_post_hooks)


def _check_closure(closure: Any, method: str) -> None:
    if not callable(closure):
        raise TypeError(
            f"TRNLP.{method} evaluates the loss at trial points, so it needs a `closure`, but got "
            f"{type(closure).__name__}; call opt.{method}(lambda: loss_of(model))"
        )
