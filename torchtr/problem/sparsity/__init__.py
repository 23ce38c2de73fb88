"""Sparse Jacobians and Hessians of ordinary torch code.

`detection` finds the pattern of [H; J] from `products` with it, and `compression` then takes its entries by
a `colouring`. An entry may be zero at one point and not at the next, as behind a `where` or a `clamp`. So at
every point one more product checks the entries, and the rows that fail are searched again.
"""

from contextlib import suppress
from copy import copy

import numpy as np
import torch
from torch import Tensor

from ...batch import largest, perturbation_direction
from ...batch.devices import HOST, move
from ...linalg import Pattern, Sparse
from ..derivatives import LINEARITY_TOLERANCE, Derivatives, Differentiator, Tape
from ..modes import enable_passes
from .colouring import Coordinates, build_structure
from .compression import Compression
from .detection import TooDense, find_entries
from .products import Products

PRODUCT_ROUNDINGS = 100  # The check allows so many rounding errors of a row's terms,
NOISE_MARGIN = 10  # or this many times a mismatch for which no entry was to be found.
SLIGHT = 1e-6  # Such a mismatch is also allowed to each row whose terms dwarf it by this factor.


def draw_weights(tape: Tape) -> Tensor:
    """Give the loss and the rows such weights that each one's curvature shows."""
    like = tape.rows.new_empty(len(tape.loss), 1 + tape.rows.shape[1], dtype=torch.float64)
    return 1 + perturbation_direction(like) / 2


class SparsityLost(RuntimeError):
    """The functions have changed so that products no longer give their Jacobian."""


class Sparsity:
    """Stands in for the Differentiator. Its matrices lie on the host, where they are factorised."""

    def __init__(self, products: Products, epsilon: float, max_colours: int, max_entries: int) -> None:
        """Find the pattern, or raise TooDense."""
        self._differentiator: Differentiator = products.differentiator
        self._epsilon, self._max_entries = epsilon, max_entries
        self._search(products, max_colours)

    def __call__(self, tape: Tape, weights: Tensor | None) -> Derivatives:
        """Take the derivatives. A Hessian that has become dense, or has ceased to exist, is given up."""
        with enable_passes():
            values, finite = self._evaluate_or_shrink(
                tape, draw_weights(tape) if weights is None else weights
            )
            count, hessian = len(self.hessian.rows), None
            jacobian = Sparse(values[:, count:], self.jacobian)
            self._check_transpose(tape, jacobian)
        if weights is not None and self.has_hessian and tape.gradient is None:
            # Curvature may be infinite where the slope is not, as for x^1.5 at zero. It then counts as none.
            entries = values[:, :count].nan_to_num(0.0, 0.0, 0.0)
            hessian = Sparse((entries + entries[:, self.hessian.transposition]) / 2, self.hessian)
        found = move(self._differentiator.add_gradient(tape, jacobian), HOST)
        # A row whose pattern is empty has no entry to show that its derivative is not finite.
        is_hidden = (~finite[:, self._above :] & self._is_empty).any(1, True)
        gradient = found.gradient.masked_fill(is_hidden, torch.nan)
        return Derivatives(gradient, jacobian, hessian, found.unused, True)

    def fit_rows(self, tape: Tape) -> "Sparsity":
        """Give a copy for a tape that has further rows."""
        other = copy(self)
        with enable_passes():
            weights = draw_weights(tape) if self.has_hessian else None
            try:
                other._search(Products(self._differentiator, tape, weights), self._shape[1])
            except TooDense:
                other._search(Products(self._differentiator, tape, None), self._shape[1])
        return other

    def make_zeros(self, size: int, with_hessian: bool) -> tuple[Sparse, Sparse | None]:
        """Make a Jacobian and a Hessian for so many members."""
        jacobian, hessian = (
            Sparse(self._noise.new_zeros(size, len(pattern.rows)), pattern)
            for pattern in (self.jacobian, self.hessian)
        )
        return jacobian, hessian if with_hessian and self.has_hessian else None

    def _search(self, products: Products, max_colours: int) -> None:
        rows, n = products.shape
        entries = find_entries(products, np.arange(rows), max_colours, self._max_entries)
        self.has_hessian, self._shape, self._max_colours = products.has_hessian, products.shape, max_colours
        self._above = n * self.has_hessian  # the rows of H
        self._noise = torch.zeros(rows, dtype=torch.float64, device="cpu")
        self._terms = torch.zeros_like(self._noise[: self._above])
        self._adopt(entries)

    def _evaluate_or_shrink(self, tape: Tape, weights: Tensor) -> tuple[Tensor, Tensor]:
        with suppress(RuntimeError):
            return self._evaluate(Products(self._differentiator, tape, weights if self.has_hessian else None))
        try:
            self._search(products := Products(self._differentiator, tape, None), self._shape[1])
            return self._evaluate(products)
        except RuntimeError as error:  # If the fault lies elsewhere, the dense ways will meet it too.
            raise SparsityLost from error

    def _check_transpose(self, tape: Tape, jacobian: Sparse) -> None:
        """Raise SparsityLost unless the Jacobian agrees with a plain backward pass.

        A custom backward that leaves autograd spoils all products with J, but not a plain pass.
        """
        if not tape.rows.requires_grad:
            return
        weights = draw_weights(tape)[:, 1:]
        weights, exact = move((weights, self._differentiator.pull_back(tape, weights)), HOST)
        error, terms = jacobian.transposed_times(weights) - exact, jacobian.abs().transposed_times(weights)
        allowed = LINEARITY_TOLERANCE * largest(terms) + self._noise[self._above :].sum()
        if bool((largest(error) > allowed).any()):
            raise SparsityLost

    def _adopt(self, entries: Coordinates) -> None:
        (rows, columns), above = entries, self._above
        in_hessian, diagonal = rows < above, np.arange(above)
        mirrored = np.r_[rows, columns[in_hessian], diagonal], np.r_[columns, rows[in_hessian], diagonal]
        structure = build_structure(mirrored, self._shape)
        compression = Compression(structure, self._differentiator.variables.device)
        if compression.colours > self._max_colours:
            raise TooDense
        self.compression = compression
        self.hessian, self.jacobian = Pattern(structure[:above]), Pattern(structure[above:])
        self._is_empty = torch.from_numpy(np.diff(self.jacobian.structure.indptr) == 0)

    def _evaluate(self, products: Products) -> tuple[Tensor, Tensor]:
        """Give the entries, and the rows that are finite."""
        while True:
            compression, pattern = self.compression, self.compression.pattern
            values, product = move(compression.evaluate(products), HOST)
            mismatch, terms = self._compare(Sparse(values, pattern), product)
            wrong = (mismatch > PRODUCT_ROUNDINGS * self._epsilon * terms + self._noise).any(0)
            if not bool(wrong.any()):
                return values, product.isfinite()
            new = find_entries(products, wrong.numpy().nonzero()[0], self._max_colours, self._max_entries)
            if not len(new[0]) or pattern.structure[new].all():
                # Terms that cancel inside the user's code leave an error that the entries do not show.
                seen = mismatch.nan_to_num(0.0, 0.0).amax(0)
                for part in (slice(self._above), slice(self._above, None)):
                    if wrong[part].any():  # Like rows have like errors, but some are exact by luck.
                        usual = seen[part][wrong[part]].median()
                        seen[part] = seen[part].maximum(usual * (usual < SLIGHT * terms[:, part].amin(0)))
                self._noise = self._noise.maximum(NOISE_MARGIN * seen)
                return values, product.isfinite()
            self._adopt((np.append(pattern.rows, new[0]), np.append(pattern.columns, new[1])))

    def _compare(self, matrix: Sparse, product: Tensor) -> tuple[Tensor, Tensor]:
        """Measure how far each row misses the `product`, and the size of its terms."""
        direction = self.compression.direction
        terms = matrix.abs().times(direction.abs())
        # The loss and the rows cancel each other's curvature, so a row of H counts at its largest so far.
        self._terms = self._terms.maximum(terms[:, : self._above].nan_to_num(0.0, 0.0).amax(0))
        terms[:, : self._above] = self._terms
        return (matrix.times(direction) - product).abs(), terms
