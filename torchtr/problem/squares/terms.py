"""Finds the squares that a loss is a weighted sum of. However they were spelled, they leave a few nodes."""

from collections.abc import Sequence
from typing import Any, NamedTuple

import torch
from torch import Tensor

from ...internals import nodes as kinds
from ...internals.nodes import find_saved, get_saved, name_operation
from ..graph import find_after, list_inputs, map_users, nodes, select_leaves, walk


class Squares(NamedTuple):
    terms: list[Any]  # the nodes that square something, in the order of a fixed search
    live: set[Any]  # all nodes that depend on the variables


def find_squares(loss: Tensor, variables: Sequence[Tensor]) -> Squares | None:
    """Find the squares, if the loss is affine in them and depends on the `variables` in no other way."""
    users = map_users(nodes([loss]))
    leaves = set(select_leaves(users, variables))
    live = find_after(leaves, users) | leaves
    terms, waiting, seen = [], [loss.grad_fn], set()
    while waiting:
        if (node := waiting.pop()) in seen or node not in live:
            continue
        seen.add(node)
        if _is_affine(node, live):
            waiting += reversed(list_inputs(node))
        elif _is_square(node, live):
            terms.append(node)
        else:
            return None
    before = live.intersection(walk([earlier for term in terms for earlier in list_inputs(term)]))
    if not terms or not before.isdisjoint(terms):  # A square within a residual has no constant weight.
        return None
    return Squares(terms, live)


def select_nonlinear(squares: Squares) -> Squares:
    """Select the terms that square something which is not affine in the variables."""
    terms, live = squares
    users = map_users(walk(terms))
    bends = {node for node in users if node in live and list_inputs(node) and not _is_affine(node, live)}
    curved = find_after(bends, users) | bends
    return Squares(
        [term for term in terms if not curved.isdisjoint(list_inputs(_find_magnitude(term) or term))], live
    )


def split_square(term: Any, weight: Tensor) -> tuple[Tensor, Tensor]:
    """Give r and w such that a term with this `weight` in the loss adds Σ w·|r|². The two broadcast."""
    kind, weight = name_operation(term), weight.real
    if kind == kinds.SQUARED_ERROR:
        errors = get_saved(term, "self") - get_saved(term, "target")
        return errors, weight / (errors.numel() if kinds.takes_mean(term) else 1)
    if (magnitude := _find_magnitude(term)) is not None:
        return _open_magnitude(magnitude, weight)
    first = get_saved(term, "self")
    if kind == kinds.POWER or _squares_one_tensor(term):
        return first, weight
    second = get_saved(term, (kinds.VECTOR_PRODUCTS | kinds.MATRIX_PRODUCTS)[kind]).detach()
    # The second factor is a multiple of the first. An entry that is zero does not show by how much.
    second, divisor = second.mT if kind in kinds.MATRIX_PRODUCTS else second, first.detach()
    ratio = (second / (divisor if kind == kinds.CONJUGATE_PRODUCT else divisor.conj())).real
    return first, weight * ratio.where(divisor != 0, 0.0)


def _is_affine(node: Any, live: set[Any]) -> bool:
    kind, operands = name_operation(node), [earlier in live for earlier in list_inputs(node)]
    if kind in kinds.PRODUCTS:
        return not (operands[kinds.PRODUCTS[kind].left] and operands[kinds.PRODUCTS[kind].right])
    if kind in kinds.VECTOR_PRODUCTS:
        return not all(operands)
    return not operands[1] if kind == kinds.DIVISION else kind in kinds.LINEAR


def _is_square(node: Any, live: set[Any]) -> bool:
    kind = name_operation(node)
    if kind == kinds.POWER:
        exponent, base = find_saved(node, "exponent"), find_saved(node, "self")
        is_constant = live.isdisjoint(list_inputs(node)[1:]) and base is not None and not base.is_complex()
        return is_constant and bool(torch.as_tensor(exponent == 2, device="cpu").all())
    if kind in kinds.VECTOR_PRODUCTS or kind in kinds.MATRIX_PRODUCTS:
        return _multiplies_alike(node, live)
    return kind == kinds.SQUARED_ERROR and find_saved(node, "self") is not None


def _multiplies_alike(node: Any, live: set[Any]) -> bool:
    """Tell whether a product's factors may be multiples of one tensor, or of two that were made alike."""
    kind = name_operation(node)
    if (first := find_saved(node, "self")) is None:
        return False
    if kind in kinds.MATRIX_PRODUCTS and not first.shape[-2] == 1 == get_saved(node, "mat2").shape[-1]:
        return False
    passed = {kinds.MULTIPLICATION, kinds.NEGATION, kinds.DIVISION, kinds.CONJUGATE}
    passed |= set() if kind == kinds.MULTIPLICATION else kinds.VECTOR_VIEWS
    bases, conjugates = [], int(kind == kinds.CONJUGATE_PRODUCT)
    for base in list_inputs(node):
        while name_operation(base) in passed and _is_affine(base, live):
            conjugates += name_operation(base) == kinds.CONJUGATE
            base = next(earlier for earlier in list_inputs(base) if earlier in live)
        bases.append(name_operation(base))
    return bases[0] == bases[1] and (conjugates % 2 == 1 or not first.is_complex())


def _squares_one_tensor(term: Any) -> bool:
    return name_operation(term) in kinds.VECTOR_PRODUCTS and len(set(term.next_functions)) == 1


def _find_magnitude(term: Any) -> Any:
    """Find the absolute value or the Euclidean norm that a term squares, if it does."""
    if name_operation(term) != kinds.POWER and not _squares_one_tensor(term):
        return None
    kind = name_operation(node := list_inputs(term)[0])
    is_norm = kind in kinds.NORMS and find_saved(node, kinds.NORMS[kind]) == 2
    return node if is_norm or kind == kinds.ABSOLUTE else None


def _open_magnitude(node: Any, weight: Tensor) -> tuple[Tensor, Tensor]:
    entries = get_saved(node, "self")
    if name_operation(node) == kinds.DISTANCE:
        return entries - get_saved(node, "other"), weight
    if 0 < weight.dim() < entries.dim():
        for dimension in kinds.list_reduced(node, entries.dim()):
            weight = weight.unsqueeze(dimension)
    return entries, weight
