"""Records torch's operations, as they run on real tensors, in a graph of scalars.

Each storage that depends on the inputs has a shadow, which holds a node for each of its entries. A tensor
reads the shadow through its own strides, so views and writes through views need no rules.
"""

from collections.abc import Callable, Iterator, Sequence
from typing import Any

import numpy as np
import torch
from torch import Tensor
from torch.overrides import TorchFunctionMode
from torch.utils._python_dispatch import TorchDispatchMode

from .elementwise import ARITHMETIC, COMPARISONS, LOGIC, Rules, truth
from .graph import OPERATION_WORK, Graph, Untraceable
from .reductions import QUANTIFIERS, REDUCTIONS
from .symbols import Symbols

# These only move the entries of their DATA arguments, so they can move nodes just as well.
MOVES = {
    "cat", "stack", "clone", "flip", "roll", "repeat", "index", "index_select", "gather", "take", "tril",
    "triu", "diag_embed", "constant_pad_nd", "index_put", "index_copy", "index_fill", "scatter",
    "slice_scatter", "select_scatter", "diagonal_scatter", "block_diag",
}  # fmt: skip
DATA = {"self", "tensors", "src", "source", "values", "value"}
# These choose among their arguments, and round nothing unless they convert it.
CHOICES: Rules = {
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
# These take numbers out of a tensor, or change its derivative, where the dispatcher may not see it.
ESCAPES = {
    "item", "tolist", "numpy", "__array__", "__dlpack__", "__bool__", "__float__", "__int__", "__index__",
    "__complex__", "__reduce_ex__", "__deepcopy__", "data_ptr", "storage", "untyped_storage", "apply_",
    "map_", "register_hook", "backward", "grad",
}  # fmt: skip
CONSTRUCTORS = {"tensor", "as_tensor", "asarray", "new_tensor", "new"}


class Tracer(TorchDispatchMode):
    """After a failure it lets the code run on unrecorded, since that code might catch an exception."""

    def __init__(self, graph: Graph) -> None:
        super().__init__()
        self.graph = graph
        self.failure: str | None = None
        self._shadows: dict[int, tuple[np.ndarray, torch.dtype]] = {}
        self._fresh: set[int] = set()  # the storages made during the trace
        self._kept: list[Tensor] = []  # so that no storage's address is used twice

    @classmethod
    def _should_skip_dynamo(cls) -> bool:
        return False  # Skipping dynamo would import it, which takes seconds.

    def declare(self, tensor: Tensor, live: bool) -> Symbols:
        """Make a tensor's entries the next inputs of the graph."""
        _check_kind(tensor)
        self.graph.spend(tensor.numel())
        self._write(tensor, np.reshape([self.graph.input(live) for _ in range(tensor.numel())], tensor.shape))
        return Symbols(self.graph, self._view(tensor))

    def run(self, function: Callable[[], Any], leaves: Callable[[Any], Sequence[Tensor]]) -> Any:
        """Trace `function`. `leaves` finds the variables in its result."""
        with _Guard(self), self:
            result = function()
        if self.failure is not None:
            raise Untraceable(self.failure)
        own = set(map(id, leaves(result)))
        for tensor in self._kept:
            if tensor.requires_grad and tensor.is_leaf and id(tensor) not in own and self._is_live(tensor):
                raise Untraceable("they make a new leaf of autograd from the variables")
        return result

    def follows(self, tensor: Tensor) -> bool:
        """Whether a tensor may depend on the inputs."""
        return _storage(tensor) in self._shadows

    def read(self, tensor: Tensor) -> Symbols:
        """A tensor's nodes, with no derivative where autograd would pass none."""
        _check_kind(tensor)
        self.graph.spend(tensor.numel())
        if not self.follows(tensor):
            numbers = tensor.detach().reshape(-1).double().tolist()
            return Symbols(self.graph, np.reshape(list(map(self.graph.constant, numbers)), tensor.shape))
        symbols = Symbols(self.graph, self._view(tensor).copy())
        return symbols if tensor.requires_grad and torch.is_grad_enabled() else symbols.detach()

    def __torch_dispatch__(self, func: Any, types: Any, args: Any = (), kwargs: Any = None) -> Any:
        kwargs = kwargs or {}
        found = None if self.failure else self._attempt(self._before, func, args, kwargs)
        result = func(*args, **kwargs)
        if not self.failure:
            self._attempt(self._after, func, found, result)
        return result

    def _attempt(self, step: Callable[..., Any], func: Any, *arguments: Any) -> Any:
        try:
            return step(func, *arguments)
        except Untraceable as reason:
            self.failure = str(reason)
        except (ArithmeticError, AttributeError, LookupError, RuntimeError, TypeError, ValueError):
            self.failure = f"they use {func} in a form that has no rule"
        return None

    def _before(self, func: Any, args: Any, kwargs: Any) -> tuple[dict[str, Any], dict[str, Any]] | None:
        """The arguments by name, as they are and as Symbols. None if there is nothing to record."""
        name = func.overloadpacket.__name__
        if torch.Tag.nondeterministic_seeded in func.tags:
            raise Untraceable(f"they draw random numbers, in {func}")
        self.graph.spend(1 if func.is_view else OPERATION_WORK)
        if func.is_view or name in BLIND:
            return None
        given = {}
        for place, argument in enumerate(func._schema.arguments):
            value = args[place] if place < len(args) else kwargs.get(argument.name, argument.default_value)
            if argument.alias_info is not None and argument.alias_info.is_write:
                self._check_target(value)
            if argument.name != "dtype":  # The result's dtype tells the same.
                given[argument.name] = value
        if not any(map(self.follows, _tensors(list(given.values())))):
            return None
        if name in ("_local_scalar_dense", "equal", "is_nonzero"):
            raise Untraceable("they branch on a tensor's value, or take a number out of it")
        if func.namespace != "aten" or "out" in given:
            raise Untraceable(f"they use {func}, which has no rule")
        moved = name.removesuffix("_") in MOVES
        return given, {key: self._symbols(value) for key, value in given.items() if key in DATA or not moved}

    def _after(self, func: Any, found: Any, result: Any) -> None:
        outputs, name = list(_tensors(result)), func.overloadpacket.__name__
        self._kept += outputs
        if name == "lift_fresh" or not (func.is_view or func._schema.is_mutable or "unsafe" in name):
            self._fresh.update(map(_storage, outputs))
        if found is None:
            return
        given, arguments = found
        symbols = self._result(func, given, arguments, outputs[0].dtype)
        for output, part in zip(outputs, symbols if isinstance(symbols, tuple) else [symbols], strict=True):
            if part is not None:
                _check_kind(output)
                fits = part.nodes.size == output.numel()
                self._write(output, part.nodes.reshape(output.shape) if fits else part.nodes)

    def _result(self, func: Any, given: dict[str, Any], symbols: dict[str, Any], dtype: torch.dtype) -> Any:
        """An operation's result as Symbols. The graph computes in float64, and so must the operation."""
        name = func.overloadpacket.__name__.removesuffix("_")
        arguments, double = list(symbols.values()), dtype == torch.float64
        if name in ("copy", "_to_copy") and dtype == torch.bool:
            return truth(CHOICES[name](*arguments))
        if name in MOVES or name in CHOICES:
            data = _tensors([given[key] for key in symbols])
            if double or (not given.get("value") and all(part.dtype in (dtype, torch.bool) for part in data)):
                return self._move(func, given, symbols) if name in MOVES else CHOICES[name](*arguments)
        elif name in COMPARISONS:
            common = torch.result_type(*given.values())
            if common == torch.float64 or not common.is_floating_point:
                return COMPARISONS[name](*arguments)
        elif dtype == torch.bool and (rule := LOGIC.get(name) or QUANTIFIERS.get(name)):
            return rule(*arguments)
        elif not (rule := ARITHMETIC.get(name) or REDUCTIONS.get(name)):
            raise Untraceable(f"they use {func}, which has no rule")
        elif double or (name == "sum" and given["self"].dtype == torch.bool):
            first = next(argument for argument in arguments if isinstance(argument, Symbols))
            return rule(first.like(arguments[0]), *arguments[1:])
        raise Untraceable(f"they compute {func} in another dtype than float64")

    def _move(self, func: Any, given: dict[str, Any], symbols: dict[str, Any]) -> Symbols:
        if any(map(self.follows, _tensors([value for key, value in given.items() if key not in DATA]))):
            raise Untraceable("they index by a tensor that depends on `x` or `args`")
        if given.get("accumulate") or given.get("reduce"):
            raise Untraceable(f"they accumulate in {func}")

        def nodes(value: Any) -> Any:
            if isinstance(value, list):
                return list(map(nodes, value))
            if isinstance(value, Symbols):
                return torch.from_numpy(value.nodes)
            return self.graph.constant(float(value))

        return Symbols(self.graph, func(**given | {key: nodes(symbols[key]) for key in symbols}).numpy())

    def _symbols(self, value: Any) -> Any:
        if isinstance(value, list | tuple):
            return list(map(self._symbols, value))
        return self.read(value) if isinstance(value, Tensor) else value

    def _check_target(self, target: Any) -> None:
        for tensor in _tensors(target):
            if _storage(tensor) not in self._fresh:
                raise Untraceable("they write into a tensor that they did not make")
            if not (tensor.requires_grad and torch.is_grad_enabled()) and self._is_live(tensor):
                raise Untraceable("they change a tensor in place where autograd does not see it")

    def _is_live(self, tensor: Tensor) -> bool:
        return self.follows(tensor) and any(self.graph.live[node] for node in self._view(tensor).flat)

    def _view(self, tensor: Tensor) -> np.ndarray:
        shadow, dtype = self._shadows[_storage(tensor)]
        if tensor.dtype != dtype:
            raise Untraceable("they view a tensor as another dtype")
        if not tensor.numel():
            return np.empty(tensor.shape, np.int64)
        strides = [shadow.itemsize * stride for stride in tensor.stride()]
        offset = shadow.itemsize * int(tensor.storage_offset())
        return np.ndarray(tensor.shape, np.int64, shadow, offset, strides)

    def _write(self, tensor: Tensor, nodes: np.ndarray) -> None:
        if not self.follows(tensor):
            count = tensor.untyped_storage().nbytes() // tensor.element_size()
            if count == tensor.numel():
                shadow = np.zeros(count, np.int64)
            else:  # The rest of the storage keeps its constants.
                shadow = self.read(tensor.detach().as_strided((count,), (1,), 0)).nodes
            self._shadows[_storage(tensor)] = shadow, tensor.dtype
            self._kept.append(tensor)
        self._view(tensor)[...] = nodes


class _Guard(TorchFunctionMode):
    """Watches for ESCAPES, and for lists of tensors that are copied number by number."""

    def __init__(self, tracer: Tracer) -> None:
        super().__init__()
        self.tracer = tracer

    def __torch_function__(self, func: Any, types: Any, args: Any = (), kwargs: Any = None) -> Any:
        name, kwargs = getattr(func, "__name__", ""), kwargs or {}
        if name in ESCAPES or name in CONSTRUCTORS:
            read = [
                arg for arg in (*args, *kwargs.values()) if name in ESCAPES or not isinstance(arg, Tensor)
            ]
            if any(map(self.tracer.follows, _tensors(read))):
                reason = f"they call `{name}` on a tensor that depends on `x` or `args`"
                self.tracer.failure = self.tracer.failure or reason
        return func(*args, **kwargs)


def _storage(tensor: Tensor) -> int:
    return tensor.untyped_storage()._cdata if torch._C._has_storage(tensor) else 0


def _tensors(value: Any) -> Iterator[Tensor]:
    if isinstance(value, Tensor):
        yield value
    elif isinstance(value, list | tuple):
        for item in value:
            yield from _tensors(item)


def _check_kind(tensor: Tensor) -> None:
    plain = type(tensor) in (Tensor, torch.nn.Parameter) and tensor.layout == torch.strided
    if not plain or not tensor.is_cpu or tensor.is_complex() or tensor.is_neg():
        raise Untraceable("they use a tensor that is not a real, dense one on the CPU")
