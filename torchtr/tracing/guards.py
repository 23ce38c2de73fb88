"""Watches all that the user's functions can reach, so that a change there is known without calling them.

The walk follows closures, defaults, containers, and the globals and attributes that the code names. Only what
it understands in full counts as guarded. A prepared solver leaves anything else to a `Fingerprint` of each
call. A change across one call also shows that the functions have side effects.
"""

import dis
import sys
from collections.abc import Callable, Iterable, Mapping
from enum import Enum
from functools import lru_cache, partial
from itertools import pairwise
from operator import attrgetter, is_
from types import BuiltinFunctionType, CodeType, FunctionType, MethodType, ModuleType, SimpleNamespace
from typing import Any

import numpy as np
import torch
from torch import Tensor

from .fingerprint import PLAIN_TYPES

# The functions of these depend on their arguments alone.
PURE_PACKAGES = {
    "torch",
    "torchtr",
    "numpy",
    "math",
    "cmath",
    "builtins",
    "_operator",
    "functools",
    "itertools",
}
# Code that names one of these may reach what it does not name.
UNWATCHABLE_NAMES = {"getattr", "vars", "globals", "eval", "exec", "__dict__", "__import__"}
# With one of these, a call does or reads something outside the program.
OUTSIDE_FUNCTIONS, OUTSIDE_NAMES = {"print", "open", "input"}, {"random"}
OUTSIDE_MODULES = {
    "time",
    "datetime",
    "random",
    "os",
    "posix",
    "signal",
    "logging",
    "threading",
    "_thread",
    "_io",
}
# No number comes from these methods of an object that exists, and those that libraries write name much else.
IDLE_METHODS = {"__init__", "__post_init__", "__repr__", "__eq__", "__hash__", "__setattr__", "__delattr__"}
IMMUTABLE_TYPES: tuple[Any, ...] = (
    *PLAIN_TYPES,
    float,
    complex,
    bytes,
    range,
    np.number,
    np.dtype,
    np.ufunc,
    Enum,
)
MAX_GUARDS, MAX_GUARDED_BYTES = 2000, 2**22  # Checking more would take longer than a fingerprint.
MAX_TALLY_BYTES = 2**12  # of the arrays in which functions may count their calls
HEAP_TYPE = 1 << 9  # among the flags of a class that is not built into Python
_LAYOUT = attrgetter("shape", "dtype")


class Guards:
    """Tells whether anything has changed that can be reached from the `roots`."""

    def __init__(self, roots: Iterable[Any], with_data: bool = True) -> None:
        """Walk from the roots. Unless it is `with_data`, tensors and long arrays are not looked into."""
        self.is_complete = with_data  # whether all that can be reached is guarded
        self.reaches_outside = False  # whether that includes a clock, a file, an iterator or the like
        self._tests: list[Callable[[], bool]] = []
        self._seen: dict[int, Any] = {}
        self._names: set[str] = set()  # of all attributes and globals in the code so far
        self._namespaces: list[tuple[Mapping[str, Any], set[str]]] = []  # each with the names looked up in it
        # Python and torch call these unnamed, but only on an object that is used as more than a namespace.
        self._methods, self._uses_objects = set[str](), False
        self._with_data, self._room = with_data, MAX_GUARDED_BYTES if with_data else MAX_TALLY_BYTES
        try:
            self._visit_all(roots)
            while sum(self._look_up(*namespace) for namespace in self._namespaces):
                pass
        except (TypeError, ValueError, RuntimeError):  # A variable is unbound, or NumPy refuses a tensor.
            self.is_complete = False
        self.reaches_outside |= not self._names.isdisjoint(OUTSIDE_NAMES)
        self.is_complete &= not self.reaches_outside and self._names.isdisjoint(UNWATCHABLE_NAMES)
        self._namespaces, self._seen = [], {}

    def hold(self) -> bool:
        """Tell whether it is certain that nothing has changed."""
        return self.is_complete and not self.show_change()

    def show_change(self) -> bool:
        try:
            return not all(test() for test in self._tests)
        except ValueError:  # A captured variable has been deleted.
            return True

    def _visit_all(self, items: Iterable[Any]) -> None:
        for item in items:
            self._visit(item)

    def _visit(self, item: Any, is_namespace: bool = False) -> None:
        if isinstance(item, IMMUTABLE_TYPES):
            return
        self._uses_objects |= not (is_namespace or _is_pure(type(item).__module__))
        if id(item) in self._seen:
            return
        if len(self._seen) + len(self._tests) > MAX_GUARDS:
            self.is_complete = False
            return
        self._seen[id(item)] = item
        if isinstance(item, Tensor | np.ndarray):
            self._watch_entries(item)
        elif isinstance(item, FunctionType):
            self._visit_function(item)
        elif isinstance(item, MethodType):
            self._visit(item.__func__)
            self._visit(item.__self__, is_namespace=True)
        elif isinstance(item, partial):
            self._visit_all([item.func, item.args, item.keywords])
        elif isinstance(item, property | staticmethod | classmethod):
            self._visit(item.fget if isinstance(item, property) else item.__func__)
        elif isinstance(item, BuiltinFunctionType):
            self._visit(item.__self__)
        elif isinstance(item, ModuleType):
            self._visit_module(item)
        elif isinstance(item, type):  # The functions may make one.
            self._visit_class(item)
            if not _is_pure(item.__module__):
                self._names, self._uses_objects = self._names | {"__init__", "__post_init__"}, True
        else:
            self._visit_instance(item)

    def _guard(self, read: Callable[[], Any]) -> list[Any]:
        """Guard the identity of the objects that `read` lists, and give those."""
        known = list(read())
        self._tests.append(lambda: len(present := read()) == len(known) and all(map(is_, present, known)))
        return known.copy()

    def _watch_entries(self, item: Tensor | np.ndarray) -> None:
        if isinstance(item, Tensor) and not self._with_data:
            return
        array = item.detach().numpy() if isinstance(item, Tensor) else item
        if array.nbytes > self._room or array.dtype.hasobject:
            self.is_complete = False
            return
        self._room -= array.nbytes
        content, layout = array.tobytes(), _LAYOUT(item)
        if isinstance(item, Tensor):
            place = item.data_ptr(), item.stride(), item.requires_grad
            self._tests.append(lambda: (item.data_ptr(), item.stride(), item.requires_grad) == place)
        self._tests.append(lambda: _LAYOUT(item) == layout and array.tobytes() == content)

    def _visit_function(self, function: FunctionType) -> None:
        code, cells, space = function.__code__, function.__closure__ or (), function.__globals__
        captured = self._guard(lambda: [cell.cell_contents for cell in cells]) if cells else []
        if _is_pure(module := space.get("__name__")) or _is_standard(module):
            self._visit_all(captured)
            self.is_complete &= _is_pure(module)
            return
        names, used, loaded = _list_names(code)
        self._names |= names
        self.reaches_outside |= not loaded.isdisjoint(OUTSIDE_FUNCTIONS)
        self._uses_objects |= "self" in used or "super" in names
        own = sorted(loaded & space.keys())
        captured += self._guard(lambda: list(map(space.get, own))) if own else []
        for name, item in zip([*code.co_freevars, *own], captured, strict=True):
            if name != "__class__":
                self._visit(item, is_namespace=name not in used)
        self._visit_all([function.__defaults__, function.__kwdefaults__])

    def _visit_module(self, module: ModuleType) -> None:
        if _is_pure(module.__name__):
            return
        if _is_standard(module.__name__):
            self.is_complete = False
            self.reaches_outside |= module.__name__.partition(".")[0] in OUTSIDE_MODULES
        else:
            self._namespaces.append((vars(module), set()))

    def _visit_class(self, kind: type) -> None:
        for base in kind.__mro__:
            if (
                not (_is_pure(base.__module__) or _is_standard(base.__module__))
                and id(base.__mro__) not in self._seen
            ):
                self._seen[id(base.__mro__)] = base
                self._namespaces.append((vars(base), set()))
                methods = {name for name, value in vars(base).items() if isinstance(value, FunctionType)}
                self._methods |= {
                    name for name in methods - IDLE_METHODS if name[:2] == "__" or name == "forward"
                }
                self._uses_objects |= not methods.isdisjoint(["__getattr__", "__getattribute__", "forward"])

    def _visit_instance(self, item: Any) -> None:
        self._visit_class(kind := type(item))
        if isinstance(item, dict):
            self._visit_all(self._guard(lambda: [*item, *item.values()]))
        elif isinstance(item, list | set):
            self._visit_all(self._guard(lambda: list(item)))
        elif isinstance(item, tuple | frozenset | slice):
            self._visit_all((item.start, item.stop, item.step) if isinstance(item, slice) else item)
        elif isinstance(item, torch.nn.Module):  # torch reads attributes that the user's code does not name.
            self._visit(vars(item))
        elif _has_only_attributes(kind):
            self._namespaces.append((vars(item), set()))
        elif not (callable(item) and kind.__module__ == "builtins" and not hasattr(item, "__self__")):
            self.is_complete = False
            self.reaches_outside |= (
                hasattr(kind, "__next__") or kind.__module__.partition(".")[0] in OUTSIDE_MODULES
            )

    def _look_up(self, namespace: Mapping[str, Any], done: set[str]) -> int:
        """Guard the attributes whose names have come up since the last time, and count those names."""
        if not done:  # A new attribute may hide its class's.
            size = len(namespace)
            self._tests.append(lambda: len(namespace) == size)
        names = (self._names | (self._methods if self._uses_objects else set()) | {""}) - done
        done |= names
        if own := sorted(names & namespace.keys()):
            self._visit_all(self._guard(lambda: list(map(namespace.get, own))))
        return len(names)


def _is_pure(module: str | None) -> bool:
    return (module or "").partition(".")[0] in PURE_PACKAGES and "random" not in (module or "")


def _is_standard(module: str | None) -> bool:
    return module != "__main__" and (module or "").partition(".")[0] in sys.stdlib_module_names


def _has_only_attributes(kind: type) -> bool:
    """Tell whether an instance keeps all its state in attributes that only the user's code reads."""
    is_built_in = any(not base.__flags__ & HEAP_TYPE for base in kind.__mro__[:-1])
    has_slots = any(vars(base).get("__slots__") for base in kind.__mro__)
    is_library = _is_pure(kind.__module__) or _is_standard(kind.__module__)
    return kind is SimpleNamespace or not (is_built_in or has_slots or is_library)


@lru_cache(MAX_GUARDS)
def _list_names(code: CodeType) -> tuple[set[str], set[str], set[str]]:
    """List the globals and attributes that code names, the variables that it uses whole, and its globals."""
    names, used, loaded = set(code.co_names), set[str](), set[str]()
    for part, following in pairwise(dis.get_instructions(code)):
        if part.opname == "IMPORT_NAME":
            names.add("__import__")
        if part.opname.endswith(("_GLOBAL", "_NAME", "_GLOBALS")):
            loaded.add(part.argval)
        is_load = part.opname.startswith(("LOAD_FAST", "STORE_FAST_LOAD", "LOAD_DEREF", "LOAD_GLOBAL"))
        if is_load and (
            following.opname not in ("LOAD_ATTR", "LOAD_METHOD") or isinstance(part.argval, tuple)
        ):
            used.update(part.argval if isinstance(part.argval, tuple) else [part.argval])
    for inner in (_list_names(constant) for constant in code.co_consts if isinstance(constant, CodeType)):
        names, used, loaded = names | inner[0], used | inner[1], loaded | inner[2]
    return names, used, loaded
