"""Refuses a constraint with a row for each sample.

Such a row is about another sample in each batch. Its running average would keep only the mean over the
samples within the limit, and say nothing of it.
"""

import math
from collections.abc import Mapping
from typing import Any

from torch import Tensor

from ..constraints import Constraint
from ..internals.nodes import OFFSETS, RESHAPES, describe_outputs, get_leaf, name_operation
from ..problem.graph import list_inputs, nodes
from ..problem.rows import MEAN_VIOLATION, Rows

BATCHES = 5  # that are compared at one point
MIN_SAMPLES = 8  # Fewer rows than this cannot be told from as many noisy means.
# Two rows keep their order in half of all batches if they are samples, and nearly always if they are means.
MIN_ROW_AGREEMENT = 0.7


def find_suspects(constraints: Mapping[str, Constraint]) -> dict[str, int]:
    """Find the constraints whose entries line up with a batch that meets the parameters, and its size."""
    suspects = {}
    for name, constraint in constraints.items():
        if (count := constraint.value.numel()) >= MIN_SAMPLES:
            sides = [side for side in vars(constraint).values() if isinstance(side, Tensor)]
            sizes = [size for node in nodes(sides) if (size := _find_batch_size(node)) >= MIN_SAMPLES]
            suspects[name] = max((size for size in sizes if count % size == 0), default=0)
    return {name: size for name, size in suspects.items() if size}


def check_rows(rows: Rows, suspects: dict[str, int], seen: Tensor) -> None:
    """Refuse a row for each sample. `seen` holds the rows on several batches: (batches, members, m)."""
    for name, values in rows.split(seen.flatten(0, 1)).items():
        if name not in suspects:
            continue
        values = values.reshape(len(seen), -1)
        # The samples may vary fastest or slowest among the entries.
        for lag in {1, max(1, values.shape[1] // suspects[name])}:
            order = (values[:, lag:] - values[:, :-lag]).nan_to_num(0.0).sign()
            kept = order[1:] * order[:-1]
            total = int(kept.count_nonzero())
            if total >= 2 * MIN_SAMPLES and (kept > 0).sum() < MIN_ROW_AGREEMENT * total:
                raise ValueError(
                    f'constraint "{name}" has a row for each sample, so its rows mean something else in each '
                    f"minibatch; limit their mean violation, as in {MEAN_VIOLATION}. If they are means over "
                    "the batch, give each as a constraint of its own"
                )


def _find_batch_size(node: Any) -> int:
    """Find the leading dimension of a node's output if it applies a parameter to data, and else give zero."""
    if name_operation(node) in OFFSETS:  # A threshold may be a parameter.
        return 0
    for earlier in list_inputs(node):
        while earlier is not None and name_operation(earlier) in RESHAPES:
            earlier = list_inputs(earlier)[0]
        if (parameter := get_leaf(earlier)) is not None and (outputs := describe_outputs(node)):
            shape = outputs[0].shape
            if shape and (len(node.next_functions) > 1 or math.prod(shape) != parameter.numel()):
                return shape[0]
    return 0
