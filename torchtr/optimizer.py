"""`TRNLP`: the front door for parameters and closures."""

import warnings
from collections.abc import Callable
from dataclasses import replace
from typing import Any, Unpack

import torch
from torch import Tensor
from torch.optim.optimizer import ParamsT

from .batch.allocation import reuse_memory
from .batch.conversion import to_limits
from .batch.waiting import explain_waits
from .distributed.shards import share_callback
from .distributed.wrappers import choose_group, find_wrappers, is_among_ranks
from .driver import checkpoint
from .driver.driver import Driver
from .driver.groups import SIDES, UNUSED_LR, complete_group, has_idle_lr, make_defaults, read_rate
from .internals.torch_names import has_step_hooks
from .methods.base import Budget
from .options import KeywordOptions, Options, check_count, check_positive, describe_options
from .planning.method import has_only_minibatches
from .problem.calls import check_closures
from .problem.entry import run_with_autograd
from .problem.variables import Variables, check_dtypes
from .report import Monitor
from .result import Result
from .status import Status
from .storage import LayoutError, add_version, check_layout, migrate

LISTED_BOUNDS = 8  # entries, beyond which the repr gives a bound's shape


@describe_options
class TRNLP(torch.optim.Optimizer):
    """Liu and Yuan's trust-region method for a loss under hard constraints and bounds.

        opt = TRNLP(model.parameters(), lambda: {"norm": le(model.weight.square().sum(), 1)})
        opt.step(closure)            # one iteration
        result = opt.solve(closure)  # or on to the end

    The closure returns the loss, or (loss, constraints); it may call backward(). With minibatch=True the
    usual loop works too, and so does an `lr`, though none is needed:

        opt.zero_grad()
        opt.backward(loss, constraints)  # or loss.backward(), if the constructor has all the constraints
        opt.step()

    Args:
        params: Tensors, named tensors or parameter groups. A group may have its own `lower` and `upper`.
        constraints: None, a closure, or a list or dict of closures. Each returns what `eq`, `le`, `ge` or
            `between` builds, or a list or dict of those.
    """

    def __init__(self, params: ParamsT, constraints: Any = None, **options: Unpack[KeywordOptions]) -> None:
        self._options = Options.of(options)
        if self._options.multiplier_grad:
            raise ValueError(
                "TRNLP got multiplier_grad=True, but its Result has no gradients; use minimize or prepare"
            )
        check_closures(constraints)
        self._constraints = constraints
        self._reset()
        super().__init__(params, make_defaults(self._options))
        self._options = share_callback(self._options, self._update_driver().variables.device)

    def _reset(self) -> None:
        self._monitor = Monitor(self._options)
        self._driver: Driver | None = None
        self._before_loading: tuple[Driver | None, list[dict[str, Any]]] | None = None
        self._budget: Budget | None = None  # set while `solve` is at work
        self._warned_of_lr = False
        self._wrappers: list[Any] | None = None  # the parameters' DDP modules, once they have been looked for

    def add_param_group(self, param_group: dict[str, Any]) -> None:
        """Add parameters. The next step begins anew from the point that all parameters hold."""
        if isinstance(param_group, dict):
            complete_group(param_group, self._options)
        super().add_param_group(param_group)
        group = self.param_groups[-1]
        try:
            for side, absent in SIDES.items():
                # A state_dict holds the bounds, and torch.load takes no arrays.
                if not (
                    group[side] is None
                    or isinstance(group[side], Tensor)
                    or type(group[side]) in (int, float)
                ):
                    group[side] = to_limits(group[side], absent, f"`{side}`", group["params"][0].device)
            if self._driver is not None:
                self._update_driver()
        except Exception:
            self.param_groups.pop()
            raise

    def step(self, closure: Callable[[], Any] | None = None) -> Any:
        """Make one iteration, accepted or rejected. Returns the loss at the point where it began.

        The closure is called at that point and at each trial point. It may change between steps. Once it is
        seen to bring minibatches, it is called once a step, at a point near the parameters', and the loss is
        that call's. With minibatch=True it may be left out: the step then uses `.grad`, and returns None.
        After any exception the parameters hold the last accepted point.
        """
        if closure is not None or not has_only_minibatches(self._options):
            _check_closure(closure, "step")
        with explain_waits(self._options.progress):
            is_exact = self._budget is not None or not has_only_minibatches(self._options)
            return run_with_autograd(lambda: self._step(closure), is_exact)

    def backward(self, loss: Tensor | None, constraints: Any = None) -> None:
        """Call loss.backward(), and keep for the next step the constraints from the same forward pass.

        Several calls before one step accumulate: the losses add up, and the constraints are averaged. With
        None for the loss, call this first and leave its backward() to other code. It needs minibatch=True.
        """
        if not has_only_minibatches(self._options):
            raise TypeError(
                "TRNLP.backward is for steps on minibatches; build the optimizer with minibatch=True"
            )
        if loss is not None and not (isinstance(loss, Tensor) and loss.requires_grad):
            came = "a tensor with no graph" if isinstance(loss, Tensor) else type(loss).__name__
            raise TypeError(
                f"`loss` must be a tensor that requires grad, or None, but got {came}; pass it undetached"
            )
        run_with_autograd(lambda: self._prepare_driver().hand_in(loss, constraints), is_exact=False)
        if loss is not None:
            loss.backward(torch.ones_like(loss))

    def zero_grad(self, set_to_none: bool = True) -> None:
        """Reset the gradients, and forget the constraints that `backward` has kept along with them."""
        if self._driver is not None:
            self._driver.minibatches.forget_batches()
        super().zero_grad(set_to_none)

    def eval(self) -> None:
        """Put the average of the recent iterates into the parameters, to evaluate or save the model.

        That is for a loop without a closure and without `lr`. Elsewhere the parameters hold it already.
        """
        self._update_driver().minibatches.show(average=True)

    def train(self) -> None:
        """Undo `eval`. Without this, the next step goes on from the average."""
        self._update_driver().minibatches.show(average=False)

    def _step(self, closure: Callable[[], Any] | None) -> Any:
        driver, callback = self._prepare_driver(), self._options.callback
        if not self._warned_of_lr and any(map(has_idle_lr, self.param_groups)):
            self._warned_of_lr = True
            warnings.warn(
                "TRNLP was given no learning rate, so changing `lr` has no effect: it sets the length of "
                "each step itself; remove the scheduler, or pass `lr` and minibatch=True",
                stacklevel=2,
            )
        # Unless the user's code runs between two iterations, nothing can change and solve need not look.
        watched = callback is not None or has_step_hooks(self)
        try:
            loss = driver.step(closure, self._budget, to_the_end=self._budget is not None and not watched)
        except LayoutError:
            # The constraints show only now that a loaded state does not fit: undo the loading.
            self._driver, self.param_groups = self._before_loading or (None, self.param_groups)
            self._update_driver()
            raise
        self._before_loading = None
        if callback is not None and not driver.done and callback(self.result):
            driver.stop(closure, Status.STOPPED)
        if driver.done and self._budget is None:
            self._monitor.finish(lambda: self.result)
        return loss

    def solve(
        self,
        closure: Callable[[], Any] | None = None,
        max_iter: int | None = None,
        max_time: float | None = None,
    ) -> Result[Any]:
        """Iterate to the end, or for `max_iter` more iterations or `max_time` seconds, and return the Result.

        The parameters are left at the Result's point: the solution, or else the best point found.
        """
        _check_closure(closure, "solve")
        if max_iter is not None:
            check_count("max_iter", max_iter, 0)
        check_positive("max_time", max_time)
        check_dtypes(*self._list_trainable()[:2], allows_half=False)
        iterations = int(self._options.max_iter if max_iter is None else max_iter)
        self._budget = Budget.start(iterations, max_time or self._options.max_time)
        try:
            with reuse_memory():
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
        return self._driver is not None and self._driver.done

    @property
    def result(self) -> Result[Any]:
        """The current Result. Its `x` holds the parameters that require grad, in a list or by name."""
        assert self._driver is not None
        return self._driver.result()

    def state_dict(self) -> dict[str, Any]:
        """Give the bounds and the solver's whole state, in containers that `torch.load` opens by default."""

        def add_own(_: Any, state_dict: dict[str, Any]) -> dict[str, Any]:
            return checkpoint.pack(state_dict, self._update_driver().save())

        with self.register_state_dict_post_hook(add_own, prepend=True):
            return super().state_dict()

    def load_state_dict(self, state_dict: dict[str, Any]) -> None:
        """Go on from a `state_dict`. One that does not fit is refused, and changes nothing."""
        parameters, names, _ = self._list_trainable()
        before, driver = (self._driver, self.param_groups), self._build_driver(parameters, names)

        def read(_: Any, given: dict[str, Any]) -> dict[str, Any]:
            rest, content = checkpoint.unpack(given)
            driver.restore(content)
            loaded, present = driver.get_row_layout(), self._driver and self._driver.get_row_layout()
            if loaded and present:
                check_layout(loaded, present, "the state_dict")
            return rest

        def adopt(_: Any) -> None:
            for group in self.param_groups:
                group.setdefault("lr", UNUSED_LR)
                for side in SIDES:
                    if isinstance(group[side], Tensor):
                        group[side] = group[side].to(driver.variables.device)
            self._driver, self._before_loading = driver, before
            self._update_driver()

        # The user's hooks run before the state is read, and after it is in place.
        with (
            self.register_load_state_dict_pre_hook(read),
            self.register_load_state_dict_post_hook(adopt, True),
        ):
            super().load_state_dict(state_dict if isinstance(state_dict, dict) else {})

    def __getstate__(self) -> dict[str, Any]:
        own = {"_options": self._options, "_constraints": self._constraints}
        return {**super().__getstate__(), **own, "_stored": add_version(self._update_driver().save())}

    def __setstate__(self, state: dict[str, Any]) -> None:
        stored = state.pop("_stored", None)
        super().__setstate__(state)
        if stored is not None:  # A copy or a pickle; load_state_dict comes here too, without it.
            self._reset()
            self._update_driver().restore(migrate(stored, "a pickled TRNLP"))

    def __repr__(self) -> str:
        lines = []
        for place, group in enumerate(self.param_groups):
            entries = sum(parameter.numel() for parameter in group["params"])
            bounds = [f", {side}={_abbreviate(group[side])}" for side in SIDES if group[side] is not None]
            lines.append(
                f"  group {place}: {len(group['params'])} tensors, {entries:,} entries{''.join(bounds)}"
            )
        return "\n".join([f"{type(self).__name__} (", *lines, ")"])

    def _list_trainable(self) -> tuple[list[Tensor], list[str], list[dict[str, Any]]]:
        """List each parameter that requires grad, once, with its name and its group."""
        found: dict[Tensor, tuple[str, dict[str, Any]]] = {}
        for group in self.param_groups:
            for place, parameter in enumerate(group["params"]):
                if parameter.requires_grad and parameter not in found:
                    names = group.get("param_names")
                    found[parameter] = names[place] if names else f"parameter {len(found)}", group
        return list(found), [name for name, _ in found.values()], [group for _, group in found.values()]

    def _update_driver(self) -> Driver:
        """Give the driver for the parameters and the bounds as they are now."""
        parameters, names, groups = self._list_trainable()
        driver = self._driver
        if driver is None or not driver.serves(parameters):
            driver = self._build_driver(parameters, names)
        lowers, uppers = ([group[side] for group in groups] for side in SIDES)
        driver.set_bounds(lowers, uppers)
        rates = {id(group): read_rate(group) for group in self.param_groups}
        driver.rates = [rates[id(group)] for group in groups]
        self._driver = driver
        # torch.distributed.checkpoint makes a step with no closure unless each parameter has an entry here.
        self.state.update({parameter: {} for parameter in parameters})
        return driver

    def _prepare_driver(self) -> Driver:
        """Give the driver for a step. The first among several ranks takes over the group of a DDP model."""
        driver = self._update_driver()
        if self._wrappers is None and is_among_ranks():
            self._wrappers, given = find_wrappers(driver.variables.tensors), self._options.process_group
            if self._wrappers:
                options = replace(self._options, process_group=choose_group(self._wrappers, given))
                self._options = share_callback(options, driver.variables.device) if given is None else options
                self._monitor, self._driver, stored = Monitor(self._options), None, driver.save()
                (driver := self._update_driver()).restore(stored)
        return driver

    def _build_driver(self, parameters: list[Tensor], names: list[str]) -> Driver:
        keys = names if "param_names" in self.param_groups[0] else list
        with torch.inference_mode(False):
            variables = Variables(
                parameters, names, self._options.batched, keys, has_only_minibatches(self._options)
            )
            return Driver(
                variables, self._constraints, self._options, self._monitor.record, self._wrappers or ()
            )


def _abbreviate(bound: Any) -> str:
    bound = to_limits(bound, torch.nan, "a bound", torch.device("cpu")).detach()
    if bound.numel() <= LISTED_BOUNDS:
        return str(bound.tolist())
    return f"{tuple(bound.shape)} from {float(bound.min()):g} to {float(bound.max()):g}"


def _check_closure(closure: Any, method: str) -> None:
    if not callable(closure):
        other = ", or pass minibatch=True for a loop without one" if method == "step" else ""
        raise TypeError(
            f"TRNLP.{method} evaluates the loss at trial points, so it needs a `closure`, but got "
            f"{type(closure).__name__}; call opt.{method}(lambda: loss_of(model)){other}"
        )
