"""The names under which constraints and variables are shown."""

import re
from collections import Counter
from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np
from torch import Tensor

# More curves than these are too many for TensorBoard to show.
LONGEST_LIST, MAX_LABELS = 20, 100


def legible(name: str) -> str:
    """Give the name on one line. Only characters that cannot be printed are changed, into their escapes."""
    return "".join(letter if letter.isprintable() else ascii(letter)[1:-1] for letter in name)


def assign_labels(names: Sequence[str]) -> tuple[list[str], list[int]]:
    """Give a bounded number of distinct labels, and the place among them of each name's label."""
    patterns = [re.sub(r"\[\d+\]", "[*]", name) for name in names]
    sizes = Counter(patterns)
    # The flag keeps a shared label apart from a constraint that happens to have the same name.
    keys = [
        (True, pattern) if pattern != name and sizes[pattern] > LONGEST_LIST else (False, name)
        for name, pattern in zip(names, patterns, strict=True)
    ]
    places = {key: place for place, key in enumerate(dict.fromkeys(keys))}
    texts = [text for _, text in places]
    if len(texts) > MAX_LABELS:
        texts[MAX_LABELS - 1 :] = ["(others)"]
    labels: list[str] = []
    for text in texts:
        label = legible(text)
        while label in labels:
            label += "'"
        labels.append(label)
    return labels, [min(places[key], MAX_LABELS - 1) for key in keys]


def name_variable(x: Any, batched: bool, place: int) -> str:
    """Name the variable at this place in the flat vector as an entry of `x`, such as x['rate'][2]."""
    parts = x.items() if isinstance(x, Mapping) else [(None, x)] if isinstance(x, Tensor) else enumerate(x)
    for key, part in parts:
        shape, width = part.shape[batched:], 1 + part.is_complex()
        if place < width * shape.numel():
            index = ", ".join(map(str, np.unravel_index(place // width, shape))) if shape else ""
            side = (".real", ".imag")[place % 2] if part.is_complex() else ""
            return "x" + ("" if key is None else f"[{key!r}]") + (index and f"[{index}]") + side
        place -= width * shape.numel()
    raise IndexError(place)
