"""Brings what was stored in format 1 up to format 2."""

from collections.abc import Mapping
from typing import Any

import torch


def migrate_first_version(content: dict[str, Any]) -> None:
    """Change content of format 1 to format 2, in place.

    Version 1 nested its keys and had a flag for the phases 0 and 1. It knew of no causes or units.
    """
    if "_warm" in content:
        content["_warm"] = state = dict(content["_warm"])
        state["envelopes"] = None
        content["_layout"] = {**content["_layout"], "stabilised": False}
        content["_causes"] = state["status"].new_zeros(len(state["status"]), 2)
    else:
        # Its averages over minibatches served another method. What they had come to is in the state too.
        stream = content.pop("stream")
        sampling = stream is not None and bool(stream["age"].any())
        content |= {
            "sampling": sampling,
            "training": None,
            "streak": None,
            "counts": None,
            "rounds": None,
            "stabilised": False,
        }
        if content["state"] is None:
            return
        content["state"] = state = _flatten(content["state"])
        state["phase"] = state.pop("restoring").long()
        state["cause"] = state["culprit"] = torch.zeros_like(state["status"])
        state["singular_strength"] = torch.zeros_like(state["x"])
        state["singular_bounds"] = state["singular_strength"].bool()
    # Its quasi-Newton matrices are in the user's units, so those stay.
    state["variable_scale"] = torch.ones_like(state.pop("first_slopes"))


def _flatten(nested: Mapping[str, Any], prefix: str = "") -> dict[str, Any]:
    flat: dict[str, Any] = {}
    for key, value in nested.items():
        flat |= _flatten(value, f"{prefix}{key}.") if isinstance(value, Mapping) else {prefix + key: value}
    return flat
