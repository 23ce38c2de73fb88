"""The names under which constraints are shown."""

import re
from collections import Counter
from collections.abc import Sequence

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
