"""The stored form of an optimizer's state and of a Result: plain containers of tensors, with a version.

Whatever a release has stored must open in every later one. A new key in `schema`, or a new meaning of
one, needs a new FORMAT_VERSION, a step in `migrate`, and a fixture in tests/fixtures.
"""

from collections.abc import Mapping
from functools import cache
from typing import Any, TypeVar, cast, get_type_hints

import torch
from torch import Tensor

from .first_version import migrate_first_version
from .schema import Schema

FORMAT_VERSION = 3

Stored = TypeVar("Stored")


class LayoutError(ValueError):
    """Something stored belongs to another problem."""


def add_version(content: Mapping[str, Any]) -> dict[str, Any]:
    return {"format_version": FORMAT_VERSION, **content}


def migrate(stored: Any, what: str) -> dict[str, Any]:
    """Give the content of any version, in the present format."""
    version = stored.get("format_version") if isinstance(stored, Mapping) else None
    if not isinstance(version, int) or version < 1:
        raise ValueError(f"this is not {what}: it has no format version; pass what torchtr stored")
    if version > FORMAT_VERSION:
        raise ValueError(
            f"{what} has format version {version}, newer than the {FORMAT_VERSION} that this torchtr reads; "
            "upgrade torchtr"
        )
    content = {key: value for key, value in stored.items() if key != "format_version"}
    if version == 1:
        try:
            migrate_first_version(content)
        except KeyError as error:
            raise ValueError(f"{what} lacks {error}; pass what torchtr stored, unchanged") from None
    if version <= 2:
        _migrate_second_version(content)
    return content


def _migrate_second_version(content: dict[str, Any]) -> None:
    content["plan"] = None  # Such a run kept none.
    if "_warm" in content:
        content["standard_errors"] = content["covariance"] = None
    key = "_warm" if "_warm" in content else "state"
    if content.get(key) is not None and "variable_scale" in content[key]:
        # Nor did it keep each variable's steepest slope. With an infinite one, it is tested as it was then.
        content[key] = {
            **content[key],
            "variable_slopes": torch.full_like(content[key]["variable_scale"], torch.inf),
        }
    if content.get("training") is not None:
        content["training"] = _extend_training(
            content["training"], len(content["layout"]["parameter shapes"])
        )


def _extend_training(stored: Mapping[str, Any], parameters: int) -> dict[str, Any]:
    """Add what version 3 keeps on minibatches. Before it there was no `lr`, and each row was in each step."""
    zeros = torch.zeros_like(stored["multipliers"])
    steps, unknown = zeros + stored["tally"]["steps"], zeros.new_full((len(zeros), 2), torch.nan)
    counted = "attendance.age", "attendance.steps", "attendance.total", "row_slopes.visits"
    empty = ["corrections", "attendance.absence", "standstill.since", "standstill.violation"]
    empty += [f"row_slopes.{name}" for name in ("visited", "lengths", "responses", "reaches")]
    return {
        **stored,
        **dict.fromkeys(counted, steps),
        **dict.fromkeys(empty, zeros),
        "refusals": zeros[:, :1],
        **dict.fromkeys(("health.settled", "health.feasible"), unknown),
        **dict.fromkeys(("health.cause", "health.culprit"), zeros[:, 0].long()),
        "least_violation": zeros + torch.inf,
        "crowding": zeros[:, 0] + 1,
        "has_varied": False,
        "ratios": {},
        "clocks": [(0, 0.0, 0.0)] * parameters,
    }


def store(record: Any, schema: Schema | str) -> dict[str, Any]:
    """Give the fields of `record` by their keys. They are not copied."""
    if isinstance(schema, str):
        return {schema: record}
    stored = {}
    for name, part in schema.items():
        if isinstance(part, str):
            stored[part] = getattr(record, name)
        else:
            stored |= store(getattr(record, name), part)
    return stored


def load(kind: type[Stored], schema: Any, stored: Mapping[str, Any], device: torch.device | None) -> Stored:
    """Reverse `store` for named tuples of tensors: as a copy on `device`, or without one as they are."""
    if kind is not Tensor:
        return kind(
            *[load(hint, schema[name], stored, device) for name, hint in _list_fields(cast(Any, kind))]
        )
    if schema not in stored:
        raise ValueError(f"the stored state lacks {schema!r}; pass what torchtr stored, unchanged")
    return stored[schema] if device is None else stored[schema].to(device, copy=True)


@cache
def _list_fields(kind: Any) -> list[tuple[str, Any]]:
    return list(get_type_hints(kind).items())


def check_layout(stored: Mapping[str, Any], present: Mapping[str, Any], what: str) -> None:
    """Refuse something stored whose layout differs from the present problem's."""
    for aspect, now in present.items():
        if stored[aspect] != now:
            raise LayoutError(
                f"{what} comes from another problem: it has {aspect} {stored[aspect]}, but this one has "
                f"{now}; start without it"
            )
