"""What an autograd graph shows of kinks. However they were spelled, they leave the same few nodes."""

from collections.abc import Sequence
from functools import cache
from typing import Any, NamedTuple

import torch
from torch import Tensor

from ...internals.nodes import (
    ACTIVATIONS,
    AFFINE,
    BRANCHES,
    ELU,
    EXTREME_NODES,
    GENERAL_EIGENVALUES,
    IN_PLACE_ON_A_VIEW,
    KINKS,
    MOVING,
    PRODUCTS,
    ROOT,
    SPECTRA,
    SQUARES,
    SUMS,
    describe_outputs,
    find_saved,
    find_spectrum,
    is_power_by_number,
    name_operation,
)
from ..graph import find_after, is_own, list_inputs, map_users, nodes, select_leaves

# What stands for a constant, and for an ELU whose slope has no jump, among the names of operations.
NUMBER, SMOOTH_ELU = "a constant", "a smooth ELU"
END_OF_SPECTRUM = "the least or the largest value of a matrix"  # whose kinks are those of the spectrum


class KinkProfile(NamedTuple):
    has_kinks: bool = False  # that can be smoothed
    may_hide_kinks: bool = False  # that can be smoothed too, if they are there
    has_activations: bool = False  # between two trained layers
    has_branches: bool = False
    has_spectra: bool = False  # eigenvalues or singular values, whose kinks can be smoothed
    has_vectors: bool = False  # eigenvectors or singular vectors, which jump where their values meet
    has_general_eigenvalues: bool = False  # of a matrix that need not be symmetric


def profile_kinks(outputs: Sequence[Tensor], variables: Sequence[Tensor]) -> KinkProfile:
    named = {node: _name(node) for node in nodes(outputs)}
    names = set(named.values())
    roots = [_list_terms(node) for node, name in named.items() if name == ROOT or _is_root(node)]
    has_kinks = not names.isdisjoint(KINKS) or any(terms <= SQUARES for terms in roots)
    signs = [] if has_kinks else _ask_for_signs()
    has_kinks |= any(len(sign) > 1 and sign <= names for sign in signs)
    return KinkProfile(
        has_kinks,
        # Python's sum begins by adding zero, and the graph does not say which number was added.
        IN_PLACE_ON_A_VIEW in names
        or any(terms <= SQUARES | {NUMBER} for terms in roots)
        or any(sign <= names for sign in signs),
        has_kinks and _has_activations(named, variables),
        any(name in BRANCHES and not is_own(node) for node, name in named.items()),
        not names.isdisjoint(SPECTRA),
        not names.isdisjoint(SPECTRA) and _has_vectors(named),
        GENERAL_EIGENVALUES in names,
    )


def has_ties(outputs: Sequence[Tensor], tolerance: float) -> bool:
    """Tell whether two values of a decomposition are within this share of its largest, with no new call."""
    spectra = (find_spectrum(node) for node in nodes(outputs) if name_operation(node) in SPECTRA)
    return any(
        bool((values.diff().abs() <= tolerance * values.abs().amax(-1, keepdim=True)).any())
        for values in spectra
        if values is not None and values.numel()
    )


@cache
def _ask_for_signs() -> list[set[str]]:
    """Ask torch for the nodes of the kinked functions that it builds from others, if none of them is a kink.

    Ordinary code may leave such a node too, so only several together are a sure sign.
    """
    with torch.inference_mode(False), torch.enable_grad():
        x = torch.arange(6, dtype=torch.float64, device="cpu").view(2, 3).requires_grad_()
        outputs = [x.msort(), x.median(), x.median(1).values, x.nanmedian(), x.kthvalue(2).values]
        outputs += [x.topk(2).values, x.max(), x.amax(), x.clamp(1, 2), torch.linalg.vector_norm(x, 1)]
        for function in (torch.quantile, torch.nanquantile):
            outputs += [function(x, 0.3), function(x, 0.3, 1), function(x, 0.3, interpolation="lower")]
        graphs = [
            {_name(node) for node in nodes([output]) if node.next_functions} - MOVING - AFFINE
            for output in outputs
        ]
    return [names for names in graphs if names and names.isdisjoint(KINKS)]


def _name(node: Any) -> str:
    name = name_operation(node)
    if name in EXTREME_NODES and _is_one_spectrum(node.next_functions[0]):
        return END_OF_SPECTRUM
    return SMOOTH_ELU if name == ELU and find_saved(node, "alpha") == 1 else name


def _is_one_spectrum(edge: tuple[Any, int]) -> bool:
    source, place = edge
    if source is None or name_operation(source) not in SPECTRA:
        return False
    return any(len(output.shape) == 1 for output in describe_outputs(source)[place : place + 1])


def _is_root(node: Any) -> bool:
    return is_power_by_number(node) and find_saved(node, "exponent") == 0.5


def _list_terms(node: Any) -> set[str]:
    """List the kinds of the terms that its input is a sum of."""
    terms, waiting, seen = set(), list_inputs(node), set()
    while waiting:
        if (term := waiting.pop()) is None or _name(term) not in SUMS:
            terms.add(NUMBER if term is None else _name(term))
        elif term not in seen:
            seen.add(term)
            waiting += list_inputs(term)
    return terms


def _has_vectors(named: dict[Any, str]) -> bool:
    """Tell whether anything but the values of a decomposition is used."""
    edges = (edge for node in named for edge in node.next_functions)
    return any(SPECTRA.get(named.get(source, ""), place) != place for source, place in edges)


def _has_activations(named: dict[Any, str], variables: Sequence[Tensor]) -> bool:
    """Tell whether a product has passed through a kink, and is then multiplied by some of the `variables`."""
    users = map_users(named)
    products = [node for node, name in named.items() if name in PRODUCTS]
    activations = [node for node in find_after(products, users) if named[node] in ACTIVATIONS]
    hidden = find_after(activations, users).union(activations)
    leaves = list(select_leaves(named, variables))
    trained = find_after(leaves, users).union(leaves)
    for node in products:
        factors = PRODUCTS[named[node]]
        operands = [list_inputs(node)[place] for place in (factors.left, factors.right)]
        if trained.issuperset(operands) and sum(operand in hidden for operand in operands) == 1:
            return True
    return False
