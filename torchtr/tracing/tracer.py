"""Turns torch's operations, as they are replayed on real tensors, into a graph of scalars.

Each storage that depends on the inputs has a shadow, which holds a node for each of its entries. A tensor
reads the shadow through its own strides, so views and writes through views need no rules. A complex entry has
two nodes.
"""

from functools import partial
from typing import Any

import numpy as np
import torch
from torch import Tensor

from ..internals.torch_names import find_storage, get_schema
from .complex_numbers import BY_PARTS, COMPLEX_RULES, Complex
from .elementwise import ARITHMETIC, COMPARISONS, LOGIC, Rules, truth
from .factorisations import FACTORISATIONS
from .graph import MINUS_ONE, OPERATION_WORK, Graph, Untraceable
from .recording import check_kind, find_tensors
from .reductions import QUANTIFIERS, REDUCTIONS
from .symbols import Symbols, count_work

# These only move the entries of their MOVED_ARGUMENTS arguments, so they can move nodes just as well.
MOVES = {
    "cat", "stack", "clone", "flip", "roll", "repeat", "index", "index_select", "gather", "take", "tril",
    "triu", "diag_embed", "constant_pad_nd", "index_put", "index_copy", "index_fill", "scatter",
    "slice_scatter", "select_scatter", "diagonal_scatter", "block_diag",
}  # fmt: skip
ACCUMULATIONS = {"index_add", "scatter_add"}  # These add them up, as `index_put` may.
MOVED_ARGUMENTS = {"self", "tensors", "src", "source", "values", "value"}
# These choose among their arguments, and round nothing unless they convert it.
SELECTIONS: Rules = {
    "where": Symbols.where,
    "masked_fill": lambda a, mask, value: mask.where(value, a),
    "fill": lambda a, value: a.like(value),
    "zero": lambda a: a.like(0),
    "copy": lambda a, source, *_: source,
    "_to_copy": lambda a, *_: a,
}
# These read nothing but a tensor's layout.
BLIND = {
    "_unsafe_view", "unsafe_split", "squeeze_", "unsqueeze_", "t_", "transpose_", "detach_", "empty_like",
    "zeros_like", "ones_like", "full_like", "new_empty", "new_zeros", "new_ones", "new_full",
}  # fmt: skip


class Tracer:
    """Replays operations into a graph, which is float64. They may compute in any of the `dtypes`."""

    def __init__(self, graph: Graph, dtypes: frozenset[torch.dtype]) -> None:
        self.graph, self._dtypes = graph, dtypes | {dtype.to_real() for dtype in dtypes}
        self._shadows: dict[int, tuple[np.ndarray, torch.dtype]] = {}
        self._kept: list[Tensor] = []  # so that no storage's address is used twice

    def follows(self, tensor: Tensor) -> bool:
        """Tell whether a tensor may depend on the inputs."""
        return find_storage(tensor) in self._shadows

    def read(self, tensor: Tensor, differentiable: bool) -> Any:
        """Give a tensor as Symbols, or as a `Complex` of those."""
        check_kind(tensor)
        if tensor.is_complex():
            return Complex(self.read(tensor.real, differentiable), self.read(tensor.imag, differentiable))
        if not self.follows(tensor):
            self.graph.spend(tensor.numel())
            numbers = tensor.reshape(-1).double().tolist()
            return Symbols(self.graph, np.reshape(list(map(self.graph.constant, numbers)), tensor.shape))
        symbols = Symbols(self.graph, self._view(tensor).copy())
        self.graph.spend(count_work(symbols.nodes))
        symbols = symbols.map_nonzeros(partial(self.graph.mul, MINUS_ONE)) if tensor.is_neg() else symbols
        return symbols if differentiable else symbols.detach()

    def apply(
        self, func: Any, args: list[Any], kwargs: dict[str, Any], differentiable: dict[int, bool]
    ) -> Any:
        """Run an operation. `differentiable` says, by id, which of its tensors autograd would follow."""
        if (
            func.overloadpacket.__name__ == "_linalg_check_errors"
        ):  # Where it would raise, the graph gives NaN.
            return None
        try:
            found = self._read_arguments(func, args, kwargs, differentiable)
            result = func(*args, **kwargs)
            self._kept += (outputs := list(find_tensors(result)))
            if found is not None:
                is_complex = any(
                    part.is_complex() for part in find_tensors([outputs, list(found[0].values())])
                )
                rule = self._compute_complex if is_complex else self._result
                symbols = rule(func, *found, outputs[0].dtype)
                for output, part in zip(
                    outputs, symbols if type(symbols) is tuple else [symbols], strict=True
                ):
                    if part is not None:
                        self.write(output, part)
        except (ArithmeticError, AttributeError, LookupError, RuntimeError, TypeError, ValueError):
            raise Untraceable(f"they use {func} in a form that has no rule") from None
        return result

    def _read_arguments(
        self, func: Any, args: list[Any], kwargs: dict[str, Any], differentiable: dict[int, bool]
    ) -> tuple[dict[str, Any], dict[str, Any]] | None:
        """Read the arguments by name, as they are and as Symbols. None if there is nothing to trace."""
        name = func.overloadpacket.__name__
        self.graph.spend(1 if func.is_view else OPERATION_WORK)
        if func.is_view or name in BLIND:
            return None
        given = {}
        for place, argument in enumerate(get_schema(func).arguments):
            value = args[place] if place < len(args) else kwargs.get(argument.name, argument.default_value)
            for target in find_tensors(value) if argument.is_write else ():
                if not differentiable[id(target)] and self._is_live(target):
                    raise Untraceable("they change a tensor in place where autograd does not see it")
            if argument.name != "dtype":  # The result's dtype tells the same.
                given[argument.name] = value
        if not any(map(self.follows, find_tensors(list(given.values())))):
            return None
        if func.namespace != "aten" or "out" in given:
            raise Untraceable(f"they use {func}, which has no rule")

        def read(value: Any) -> Any:
            if isinstance(value, list):
                return list(map(read, value))
            return self.read(value, differentiable[id(value)]) if isinstance(value, Tensor) else value

        moved = name.removesuffix("_") in MOVES | ACCUMULATIONS
        return given, {
            key: read(value) for key, value in given.items() if key in MOVED_ARGUMENTS or not moved
        }

    def _compute_complex(
        self, func: Any, given: dict[str, Any], symbols: dict[str, Any], dtype: torch.dtype
    ) -> Any:
        name = func.overloadpacket.__name__.removesuffix("_")
        if name in COMPLEX_RULES and dtype.to_real() in self._dtypes:
            return COMPLEX_RULES[name](*symbols.values())
        is_linear = name in BY_PARTS | MOVES | ACCUMULATIONS or name in SELECTIONS
        if (
            not is_linear
            or isinstance(given.get("alpha"), complex)
            or not (dtype.is_complex or dtype.is_floating_point)
        ):
            raise Untraceable(f"they use {func} on complex numbers, which has no rule")

        def pick(value: Any, side: int) -> Any:
            return (
                [pick(item, side) for item in value] if isinstance(value, list) else Complex.of(value)[side]
            )

        keys = symbols.keys() & {*MOVED_ARGUMENTS, "other"}
        parts = (
            symbols | {key: pick(symbols[key], side) for key in keys} for side in range(1 + dtype.is_complex)
        )
        found = [self._result(func, given, part, dtype.to_real()) for part in parts]
        return Complex(*found) if dtype.is_complex else found[0]

    def _result(self, func: Any, given: dict[str, Any], symbols: dict[str, Any], dtype: torch.dtype) -> Any:
        """Give an operation's result as Symbols."""
        name = func.overloadpacket.__name__.removesuffix("_")
        arguments, is_exact = list(symbols.values()), dtype in self._dtypes
        if name in ("copy", "_to_copy") and dtype == torch.bool:
            return truth(SELECTIONS[name](*arguments))
        if is_exact and (name in ACCUMULATIONS or given.get("accumulate")):
            return self._accumulate(func, given, symbols)
        if name in MOVES or name in SELECTIONS:
            data = find_tensors([given[key] for key in symbols])
            if is_exact or (
                not given.get("value") and all(part.dtype in (dtype, torch.bool) for part in data)
            ):
                return self._move(func, given, symbols) if name in MOVES else SELECTIONS[name](*arguments)
        elif name in COMPARISONS:
            common = torch.result_type(*given.values())
            if common in self._dtypes or not common.is_floating_point:
                return COMPARISONS[name](*arguments)
        elif dtype == torch.bool and (rule := LOGIC.get(name) or QUANTIFIERS.get(name)):
            return rule(*arguments)
        elif not (rule := ARITHMETIC.get(name) or REDUCTIONS.get(name) or FACTORISATIONS.get(name)):
            raise Untraceable(f"they use {func}, which has no rule")
        elif is_exact or (name == "sum" and given["self"].dtype == torch.bool):
            first = next(argument for argument in arguments if isinstance(argument, Symbols))
            return rule(first.like(arguments[0]), *arguments[1:])
        raise Untraceable(f"they compute {func} in a coarser dtype than that of the variables")

    def _move(self, func: Any, given: dict[str, Any], symbols: dict[str, Any]) -> Symbols:
        self._check_indices(given)
        if given.get("accumulate") or given.get("reduce"):
            raise Untraceable(f"they accumulate in {func}")

        def nodes(value: Any) -> Any:
            if isinstance(value, list):
                return list(map(nodes, value))
            if isinstance(value, Symbols):
                return torch.from_numpy(value.nodes)
            return self.graph.constant(float(value))

        return Symbols(self.graph, func(**given | {key: nodes(symbols[key]) for key in symbols}).numpy())

    def _accumulate(self, func: Any, given: dict[str, Any], symbols: dict[str, Any]) -> Symbols:
        """Add entries to a tensor's, at the places that the operation's indices name."""
        self._check_indices(given)
        base, terms = symbols.pop("self").nodes, next(iter(symbols.values())) * given.get("alpha", 1)
        places, added = torch.arange(base.size, device="cpu").view(base.shape), terms.nodes
        if "indices" in given:
            places = torch.ops.aten.index(places, given["indices"])
        elif func.overloadpacket.__name__.startswith("index_add"):
            places = places.index_select(given["dim"], given["index"])
        else:
            places = places.gather(given["dim"], given["index"])
            added = added[tuple(map(slice, given["index"].shape))]
        sums = base.ravel().tolist()
        added = (
            added.ravel() if added.size == places.numel() else np.broadcast_to(added, places.shape).ravel()
        )
        for place, node in zip(places.flatten().tolist(), added.tolist(), strict=True):
            sums[place] = self.graph.add(sums[place], node)
        return Symbols(self.graph, np.reshape(sums, base.shape))

    def _check_indices(self, given: dict[str, Any]) -> None:
        indices = find_tensors([value for key, value in given.items() if key not in MOVED_ARGUMENTS])
        if any(map(self.follows, indices)):
            raise Untraceable("they index by a tensor that depends on `x` or `args`")

    def _is_live(self, tensor: Tensor) -> bool:
        parts = (tensor.real, tensor.imag) if tensor.is_complex() else (tensor,)
        return self.follows(tensor) and any(
            self.graph.live[node] for part in parts for node in self._view(part).flat
        )

    def _view(self, tensor: Tensor) -> np.ndarray:
        shadow, dtype = self._shadows[find_storage(tensor)]
        if tensor.dtype != dtype:
            raise Untraceable("they view a tensor as another dtype")
        if not tensor.numel():
            return np.empty(tensor.shape, np.int64)
        strides = [shadow.itemsize * stride for stride in tensor.stride()]
        offset = shadow.itemsize * int(tensor.storage_offset())
        return np.ndarray(tensor.shape, np.int64, shadow, offset, strides)

    def write(self, tensor: Tensor, symbols: Symbols | Complex) -> None:
        check_kind(tensor)
        if tensor.is_complex():
            parts = Complex.of(symbols)
            like = next(part for part in parts if isinstance(part, Symbols))
            is_whole = tensor.nbytes == tensor.untyped_storage().nbytes()
            if is_whole and not self.follows(tensor):  # Neither part fills the storage, but both together do.
                self._shadows[find_storage(tensor)] = (
                    np.zeros(2 * tensor.numel(), np.int64),
                    tensor.real.dtype,
                )
                self._kept.append(tensor)
            for side, part in zip((tensor.real, tensor.imag), parts, strict=True):
                self.write(side, like.like(part))
            return
        assert isinstance(symbols, Symbols)
        nodes = (-symbols if tensor.is_neg() else symbols).nodes
        if not self.follows(tensor):
            count = tensor.untyped_storage().nbytes() // tensor.element_size()
            if count == tensor.numel():
                shadow = np.zeros(count, np.int64)
            else:  # The rest of the storage keeps its constants.
                shadow = self.read(tensor.as_strided((count,), (1,), 0), False).nodes
            self._shadows[find_storage(tensor)] = shadow, tensor.dtype
            self._kept.append(tensor)
        self._view(tensor)[...] = nodes.reshape(tensor.shape) if nodes.size == tensor.numel() else nodes
