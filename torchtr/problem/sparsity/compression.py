"""The entries of a matrix whose pattern is known, from one product for each colour."""

from typing import Any

import numpy as np
import torch
from torch import Tensor

from ...batch import perturbation_direction
from ...linalg import Pattern
from .colouring import colour_columns, find_long_rows
from .products import Products


class Compression:
    """A colouring of a pattern. Its indices lie on the device of the functions."""

    def __init__(self, structure: Any, device: torch.device) -> None:
        self.pattern = Pattern(structure)
        (m, n), rows, columns = structure.shape, self.pattern.rows.numpy(), self.pattern.columns.numpy()
        is_long = find_long_rows(np.diff(structure.indptr), 1)
        in_long, ranks = is_long[rows], is_long.cumsum() - 1
        self._long = torch.from_numpy(is_long.nonzero()[0])
        colours = colour_columns((rows[~in_long], columns[~in_long]), (m, n))
        row_colours = colour_columns((columns[in_long], ranks[rows[in_long]]), (n, len(self._long)))
        self._counts = int(colours.max()) + 1, int(row_colours.max(initial=-1)) + 1
        # Where each entry lies among all the products, of which one more checks the pattern.
        places = colours[columns] * m + rows
        places[in_long] = (self._counts[0] + 1) * m + row_colours[ranks[rows[in_long]]] * n + columns[in_long]
        self._colours, self._row_colours, self._places = (
            torch.from_numpy(part).to(device) for part in (colours, row_colours, places)
        )
        self.direction = perturbation_direction(torch.empty(1, n, dtype=torch.float64, device="cpu"), 1)
        self._direction = self.direction[0].to(device)

    @property
    def colours(self) -> int:
        return sum(self._counts)

    def evaluate(self, products: Products) -> tuple[Tensor, Tensor]:
        """Give the entries, and the product with `direction` that they must explain."""
        count, direction = self._counts[0], self._direction
        like = direction.new_empty(products.size, count + 1)
        [found] = products.differentiator.for_each_unit(
            lambda unit: (products.times(unit[self._colours] + unit[count] * direction),), like
        )
        every = found.flatten(1)
        if len(self._long):
            transposed = products.transpose(self._long)
            others = products.for_each_group(transposed, self._row_colours, 1.0, self._counts[1])
            every = torch.cat([every, others.flatten(1)], 1)
        return every[:, self._places], found[:, count]
