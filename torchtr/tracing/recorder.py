"""Watches one call of the user's code, and makes a `Recording` of it."""

from collections.abc import Callable, Iterator, Sequence
from contextlib import AbstractContextManager, contextmanager, nullcontext
from functools import cache
from typing import Any, NamedTuple

import torch
from torch import Tensor

from ..batch.devices import HOST
from ..internals.torch_names import (
    FunctionMode,
    LightDispatchMode,
    complete_keywords,
    find_storage,
    get_base,
    get_schema,
    identify,
)
from ..problem.functions import Witness
from ..problem.graph import depends_on
from .graph import DATA, SHARED, VARIABLES, Untraceable
from .recording import Input, Operand, Recording, check_kind, counts_members, find_tensors

# These take numbers out of a tensor, or change its derivative, where the dispatcher may not see it.
ESCAPES = {
    "item", "tolist", "numpy", "__array__", "__dlpack__", "__bool__", "__float__", "__int__", "__index__",
    "__complex__", "__reduce_ex__", "__deepcopy__", "data_ptr", "storage", "untyped_storage", "apply_",
    "map_", "register_hook", "grad", "__repr__", "__format__",
}  # fmt: skip
NODES_FOR_AN_ENTRY = 4  # of the functions' tensors. With derivatives there are seldom fewer.
# A captured matrix within these sizes, with at most this share of nonzeros, is traced for its pattern of
# zeros.
MIN_SEARCHED_ENTRIES, MAX_SEARCHED_ENTRIES, MAX_NONZERO_SHARE = 128, 2**22, 0.3
CONSTRUCTORS = {"tensor", "as_tensor", "asarray", "new_tensor", "new"}
VALUE_READS = {"_local_scalar_dense", "equal", "is_nonzero"}
# A float among the operands of these is data, and not structure.
NUMBER_OPERATIONS = {
    getattr(getattr(torch.ops.aten, name), overload)
    for name in ("add", "sub", "rsub", "mul", "div", "add_", "sub_", "mul_", "div_")
    for overload in ("Tensor", "Scalar")
}


class Recorder(LightDispatchMode):
    """Lists the operations of one call. After a failure it lets the code run on, which might catch one."""

    def __init__(
        self,
        variables: Sequence[Tensor],
        data: Sequence[Tensor],
        members: int,
        count_nodes: Callable[[int], int],
    ) -> None:
        """Begin with the inputs. `count_nodes` says how many a trace of so many operations may have."""
        super().__init__()
        self.failure: str | None = None
        self.values: list[Tensor] = []  # of the inputs, as they were when they were read
        self._variables, self._members, self._count_nodes, self._entries = variables, members, count_nodes, 0
        self._inputs: list[Input] = []
        self.operations: list[Any] = []
        self._results: list[Tensor] = []
        self._places: dict[int, int] = {}  # of the tensors that depend on the variables or the data
        self._roots: dict[int, tuple[Tensor, int]] = {}  # the first of those in each storage, and its place
        self._captured: dict[int, int] = {}  # the places of other tensors
        self._resolved: set[int] = set()  # the copies that `_resolves_sign` has marked
        self._fresh: set[int] = set()  # the storages made during the call
        self._kept: list[Tensor] = []  # so that no address is used twice
        self._is_paused, self._limit = False, 0  # of the entries, when that was last asked for
        with self._attempt():
            for source, tensors in ((VARIABLES, variables), (DATA, data)):
                for tensor in tensors:
                    self._follow(tensor, self._add_input(tensor, source, 0 if members > 1 else None))

    @contextmanager
    def watch(self) -> Iterator[None]:
        with _Guard(self), self:
            yield

    @contextmanager
    def pause(self) -> Iterator[None]:
        was, self._is_paused = self._is_paused, True
        try:
            yield
        finally:
            self._is_paused = was

    def finish(self, outputs: Sequence[Tensor]) -> Recording:
        if self.failure is not None:
            raise Untraceable(self.failure)
        if any(result.requires_grad and result.is_leaf for result in self._results):
            raise Untraceable("they make a new leaf of autograd from the variables")
        with torch.enable_grad():
            operands = tuple(map(self._encode, outputs))
        return Recording(self._members, tuple(self._inputs), tuple(self.operations), operands)

    def follows(self, tensor: Tensor) -> bool:
        return find_storage(tensor) in self._roots

    def __torch_dispatch__(self, func: Any, types: Any, args: Any = (), kwargs: Any = None) -> Any:
        kwargs, is_listed = kwargs or {}, False
        if self.failure or self._is_paused:
            return func(*args, **kwargs)
        try:  # A context manager would take as long as a small operation.
            is_listed = self._list(func, args, kwargs)
        except Untraceable as reason:
            self.failure = str(reason)
        result = func(*args, **kwargs)
        for output in (result,) if isinstance(result, Tensor) else find_tensors(result):
            self._kept.append(output)
            if _describe(func).is_fresh:
                self._fresh.add(find_storage(output))
            if is_listed and _resolves_sign(func, args):
                self._resolved.add(identify(output))
            if is_listed:
                self._follow(output, len(self._results))
                self._results.append(output)
                self._entries += 1 if func.is_view else output.numel() // self._members
        return result

    @contextmanager
    def _attempt(self) -> Iterator[None]:
        try:
            yield
        except Untraceable as reason:
            self.failure = str(reason)

    def _list(self, func: Any, args: Any, kwargs: Any) -> bool:
        """Add an operation to the list, if it belongs there."""
        name, is_random, _, written = _describe(func)
        if is_random:
            raise Untraceable(f"they draw random numbers, in {func}")
        targets: list[Tensor] = []
        if written:
            targets += find_tensors(
                [args[place] if place < len(args) else kwargs.get(key) for place, key in written]
            )
            if any(find_storage(target) not in self._fresh for target in targets):
                raise Untraceable("they write into a tensor that they did not make")
        is_followed = args and isinstance(args[0], Tensor) and self.follows(args[0])  # the usual case
        if not (is_followed or any(map(self.follows, find_tensors([*args, *kwargs.values()])))):
            self._captured = {} if targets else self._captured
            return False
        if name in VALUE_READS:
            raise Untraceable("they branch on a tensor's value, or take a number out of it")
        for target in targets:
            if not self.follows(target):
                whole = get_base(target)
                self._follow(whole, self._capture(whole))
        if func in NUMBER_OPERATIONS and isinstance(args[1], float) and args[0].is_floating_point():
            first = self._encode(args[0])
            func = func.overloadpacket.Tensor
            listed = (first, self._add_number(args[1], args[0].dtype), *args[2:])
        else:
            listed = tuple(map(self._encode, args))
        named = tuple((key, self._encode(value)) for key, value in kwargs.items()) if kwargs else ()
        self.operations.append((func, listed, named))
        return True

    def _add_number(self, number: float, dtype: torch.dtype) -> Operand:
        self._inputs.append(Input(SHARED, (), dtype, None, None))
        self.values.append(torch.scalar_tensor(number, dtype=dtype, device="cpu"))
        return Operand(-len(self._inputs), False)

    def _encode(self, value: Any) -> Any:
        if isinstance(value, list | tuple):
            return tuple(map(self._encode, value))
        if not isinstance(value, Tensor):
            return HOST if isinstance(value, torch.device) else value  # The recording is replayed there.
        if (place := self._places.get(identify(value))) is None:
            place = self._find_view(value) if self.follows(value) else self._capture(value)
        return Operand(
            place, (value.requires_grad or identify(value) in self._resolved) and torch.is_grad_enabled()
        )

    def _find_view(self, view: Tensor) -> int:
        """Place a view that was taken before its storage came to depend on the variables."""
        root, place = self._roots[find_storage(view)]
        if (
            view.dtype != root.dtype
            or not root.is_contiguous()
            or root.nbytes != root.untyped_storage().nbytes()
        ):
            raise Untraceable("they reach the variables through another tensor")
        layout = tuple(view.shape), view.stride(), view.storage_offset()
        self.operations.append((torch.ops.aten.as_strided.default, (Operand(place, False), *layout), ()))
        self._results.append(root.detach())
        return len(self._results) - 1

    def _capture(self, tensor: Tensor) -> int:
        if identify(tensor) not in self._captured:
            key, is_small = identify(tensor), tensor.numel() <= MAX_SEARCHED_ENTRIES
            self._kept.append(tensor)
            tensor = tensor.to_dense() if tensor.layout != torch.strided and is_small else tensor
            check_kind(tensor)
            if tensor.grad_fn is not None and depends_on(tensor, self._variables):
                raise Untraceable("they use a tensor that was computed from the variables elsewhere")
            axis = self._find_axis(tensor)
            if axis is not None and tensor.stride(axis):
                place = self._add_input(tensor, DATA, axis)
            else:
                place = self._add_input(
                    tensor, SHARED if tensor.is_floating_point() or tensor.is_complex() else None, axis
                )
            self._captured[key] = place
            return place
        return self._captured[identify(tensor)]

    def _find_axis(self, tensor: Tensor) -> int | None:
        """Guess from the sizes which dimension runs over the members. The values will check the guess."""
        if self._members == 1:
            return None
        if self._members in tensor.shape:
            return tensor.shape.index(self._members)
        return 0 if tensor.dim() and counts_members(len(tensor), self._members) else None

    def _add_input(self, tensor: Tensor, source: int | None, axis: int | None) -> int:
        check_kind(tensor)
        if source == VARIABLES and tensor.is_inference():
            raise Untraceable("the variables were made in inference mode")
        value = tensor.detach()
        places = _find_few_nonzeros(tensor) if source == SHARED and axis is None else None
        value = value if places is None else value.flatten()[places]
        self._entries += value.numel() // (1 if axis is None else self._members)
        self._check_entries()
        if axis is not None:  # The members come first, and a shared tensor keeps just one of them.
            value = value.unflatten(axis, (self._members, -1)).movedim(axis, 0)
            value = value if source in (VARIABLES, DATA) else value[:1]
        content: Any = tuple(value.flatten().tolist()) if source is None else None
        content = content if places is None else places.cpu().numpy().tobytes()
        self._inputs.append(Input(source, tuple(tensor.shape), tensor.dtype, axis, content))
        self.values.append(value.clone())
        self._kept.append(tensor)
        return -len(self._inputs)

    def _follow(self, tensor: Tensor, place: int) -> None:
        self._places[identify(tensor)] = place
        self._roots.setdefault(find_storage(tensor), (tensor, place))
        if self._entries > self._limit:
            with self._attempt():
                self._check_entries()

    def _check_entries(self) -> None:
        """Give up early on tensors with more entries, for each member, than the trace has room for."""
        self._limit = self._count_nodes(len(self.operations)) // NODES_FOR_AN_ENTRY
        if self._entries > self._limit:
            raise Untraceable(f"their tensors hold more than {self._limit:,} entries")


class RecordingWitness(Witness):
    """Records the last call of the user's code that it is told of."""

    def __init__(self, count_nodes: Callable[[int], int]) -> None:
        self._count_nodes = count_nodes
        self.recorder: Recorder | None = None

    def watch_call(
        self, variables: Sequence[Tensor], data: Sequence[Tensor], members: int
    ) -> AbstractContextManager[Any]:
        self.recorder = Recorder(variables, data, members, self._count_nodes)
        return self.watch_layout()

    def watch_layout(self) -> AbstractContextManager[Any]:
        return nullcontext() if self.recorder is None or self.recorder.failure else self.recorder.watch()


def _resolves_sign(func: Any, args: Any) -> bool:
    """Tell whether this is how torch applies a lazy `conj`. Autograd follows that copy unmarked."""
    return (
        func is torch.ops.aten.clone.default
        and args[0].requires_grad
        and (args[0].is_conj() or args[0].is_neg())
    )


def _find_few_nonzeros(tensor: Tensor) -> Tensor | None:
    """Give the places of a matrix's nonzero entries, if they are so few that the zeros are its structure."""
    is_matrix = sum(length > 1 for length in tensor.shape) > 1
    if not is_matrix or not MIN_SEARCHED_ENTRIES <= tensor.numel() <= MAX_SEARCHED_ENTRIES:
        return None
    kept = tensor.detach().flatten() != 0
    return kept.nonzero()[:, 0] if int(kept.sum()) <= MAX_NONZERO_SHARE * len(kept) else None


class _Guard(FunctionMode):
    """Watches for ESCAPES, and for lists of tensors that are copied number by number."""

    def __init__(self, recorder: Recorder) -> None:
        super().__init__()
        self.recorder = recorder

    def __torch_function__(self, func: Any, types: Any, args: Any = (), kwargs: Any = None) -> Any:
        name, kwargs, recorder = getattr(func, "__name__", ""), complete_keywords(func, kwargs), self.recorder
        if name == "backward":  # It only fills .grad, which the solver passes over if the loss has a graph.
            with recorder.pause():
                return func(*args, **kwargs)
        if (name in ESCAPES or name in CONSTRUCTORS) and not (recorder.failure or recorder._is_paused):
            read = [
                arg for arg in (*args, *kwargs.values()) if name in ESCAPES or not isinstance(arg, Tensor)
            ]
            if any(map(recorder.follows, find_tensors(read))):
                spelled = (
                    " (by `if`, `and`, `or` or a distribution's `validate_args`)"
                    if name == "__bool__"
                    else ""
                )
                recorder.failure = f"they call `{name}`{spelled} on a tensor that depends on `x` or `args`"
        return func(*args, **kwargs)


class _Description(NamedTuple):
    name: str
    is_random: bool
    is_fresh: bool  # whether its results have storages of their own
    written: list[tuple[int, str]]  # the arguments that it writes into


@cache
def _describe(func: Any) -> _Description:
    name, schema = func.overloadpacket.__name__, get_schema(func)
    is_fresh = name == "lift_fresh" or not (func.is_view or schema.is_mutable or "unsafe" in name)
    written = [(place, item.name) for place, item in enumerate(schema.arguments) if item.is_write]
    return _Description(name, torch.Tag.nondeterministic_seeded in func.tags, is_fresh, written)
