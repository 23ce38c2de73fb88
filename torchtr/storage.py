"""The stored form of an optimizer's state and of a Result: plain containers of tensors, with a version.

Whatever a release has stored must open in every later one. A change to `State`, to `Result` or to a
layout below needs a new FORMAT_VERSION, a migration in `opened`, and a fixture in tests/fixtures.
"""

from __future__ import annotations

from collections.abc import Mapping
from typing import Any, TypeVar, get_type_hints

import torch
from torch import Tensor

FORMAT_VERSION = 1

Stored = TypeVar("Stored")


class Misfit(ValueError):
    """Something stored belongs to another problem."""


def stamped(content: Mapping[str, Any]) -> dict[str, Any]:
    """`content` with the present format's version."""
    return {"format_version": FORMAT_VERSION, **content}


def opened(stored: Any, what: str) -> dict[str, Any]:
    """The content of `stamped`, in the present format."""
    version = stored.get("format_version") if isinstance(stored, Mapping) else None
    if not isinstance(version, int) or version < 1:
        raise ValueError(f"this is not {what}: it has no format version; pass what torchtr stored")
    if version > FORMAT_VERSION:
        raise ValueError(
            f"{what} has format version {version}, newer than the {FORMAT_VERSION} that this torchtr reads; "
            "upgrade torchtr"
        )
    return {key: value for key, value in stored.items() if key != "format_version"}


def as_dict(record: Any) -> Any:
    """Nested named tuples as nested dicts, of copies."""
    if isinstance(record, Tensor):
        return record.clone()
    return {name: as_dict(field) for name, field in record._asdict().items()}


def from_dict(kind: type[Stored], stored: Any, device: torch.device) -> Stored:
    """The reverse of `as_dict`."""
    if kind is Tensor:
        return stored.to(device, copy=True)
    hints = get_type_hints(kind)
    if missing := hints.keys() - stored.keys():
        raise ValueError(f"the stored state lacks {sorted(missing)}; pass what torchtr stored, unchanged")
    return kind(**{name: from_dict(hint, stored[name], device) for name, hint in hints.items()})


def check_fit(stored: Mapping[str, Any], present: Mapping[str, Any], what: str) -> None:
    """Refuse something stored whose layout differs from the present problem's."""
    for aspect, now in present.items():
        if stored[aspect] != now:
            raise Misfit(
                f"{what} comes from another problem: it has {aspect} {stored[aspect]}, but this one has "
                f"{now}; start without it"
            )
