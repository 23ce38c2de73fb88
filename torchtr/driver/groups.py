"""Checks an optimizer's parameter groups, and reads AdamW's settings from them.

Schedulers and loggers expect an "lr" in every group. So it is "betas" that marks a group whose "lr" counts.
"""

from collections.abc import Mapping
from typing import Any

import torch

from ..options import RATE_OPTIONS, Options, check_rates
from ..planning.method import has_only_minibatches
from ..stochastic.rates import Rate

SIDES = {"lower": -torch.inf, "upper": torch.inf}
GROUP_KEYS = ("params", *SIDES, "param_names", "name")
UNUSED_LR = 1.0
_NO_RATE = Rate()
_ADAM_DEFAULTS = {"betas": _NO_RATE.betas, "eps": _NO_RATE.eps, "weight_decay": 0.0}


def make_defaults(options: Options) -> dict[str, Any]:
    """Make what a group holds unless it says otherwise."""
    defaults = {"lower": options.lower, "upper": options.upper, "lr": UNUSED_LR}
    if options.lr is not None:
        return defaults | _ADAM_DEFAULTS | options.rates
    return defaults | ({} if options.weight_decay is None else {"weight_decay": options.weight_decay})


def complete_group(group: dict[str, Any], options: Options) -> None:
    """Check the keys of a new group, and give it AdamW's other settings if it brings an `lr`."""
    is_training = has_only_minibatches(options)
    if "lr" in group and (
        group["lr"] is None or (options.lr is None and "betas" not in group and group["lr"] == UNUSED_LR)
    ):
        del group["lr"]
    known = (*GROUP_KEYS, *RATE_OPTIONS, "initial_lr") if is_training else GROUP_KEYS
    if unknown := [key for key in group if key not in known]:
        raise TypeError(
            f"a parameter group has the keys {unknown}, which TRNLP does not use; it takes `lower` and "
            "`upper`, and with minibatch=True also `lr`, `weight_decay`, `betas` and `eps`"
        )
    check_rates({key: group[key] for key in RATE_OPTIONS if key in group}, is_training)
    if "lr" in group:
        group.update(_ADAM_DEFAULTS | options.rates | group)
    elif options.lr is None and (idle := [key for key in ("betas", "eps") if key in options.rates | group]):
        raise TypeError(f"got `{idle[0]}` for parameters that have no `lr`; give that too, or leave it out")


def read_rate(group: Mapping[str, Any]) -> Rate:
    decay = float(group.get("weight_decay", 0.0))
    if "betas" not in group:
        return Rate(weight_decay=decay) if decay else _NO_RATE
    return Rate(float(group["lr"]), decay, (float(group["betas"][0]), float(group["betas"][1])), group["eps"])


def has_idle_lr(group: Mapping[str, Any]) -> bool:
    """Tell whether a scheduler has changed an "lr" that does not count."""
    return "betas" not in group and group.get("lr", UNUSED_LR) != UNUSED_LR
