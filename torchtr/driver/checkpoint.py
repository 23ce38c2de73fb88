"""Where the solver's state lies in an optimizer's state_dict.

torch casts what is under "state" to the parameters' dtype, and torch.distributed.checkpoint keeps only that
and "param_groups", into which it loads tensor by tensor. So the solver's state, whose shapes a new optimizer
cannot know, is wrapped in a tuple, which both take as one value, and put in the first parameter group.
"""

from collections.abc import Mapping
from typing import Any

from ..storage import FORMAT_VERSION, add_version, migrate

KEY = "trnlp"


def pack(state_dict: dict[str, Any], content: Mapping[str, Any]) -> dict[str, Any]:
    """Put the solver's `content` into torch's `state_dict`. The version at the top tells older releases."""
    state_dict["param_groups"][0][KEY] = (add_version(content),)
    return {**state_dict, KEY: {"format_version": FORMAT_VERSION}}


def unpack(state_dict: Any) -> tuple[dict[str, Any], dict[str, Any]]:
    """Reverse `pack`, for any version. Version 1 had all of the content at the top."""
    given = state_dict if isinstance(state_dict, Mapping) else {}
    groups = [dict(group) for group in given.get("param_groups", ())]
    content = groups[0].pop(KEY, [{}])[0] if groups else {}
    content = migrate({**content, **given.get(KEY, {})}, "the state_dict of a TRNLP")
    if "layout" not in content:
        raise ValueError(
            "the state_dict of a TRNLP lacks the solver's state; pass it with its param_groups unchanged"
        )
    return {"state": {}, "param_groups": groups}, content
