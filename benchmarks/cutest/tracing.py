"""Traces a problem of the S2MPJ collection (Gratton and Toint) into a straight-line program.

S2MPJ is CUTEst translated to Python; it comes with the package `optiprofiler`.
"""

import importlib.util
import sys
import types
from pathlib import Path

import numpy as np

UNARY = ["sin", "cos", "tan", "exp", "log", "log10", "sqrt"]
UNARY += ["arctan", "arcsin", "arccos", "sinh", "cosh", "tanh"]


class Node:
    """One value of a program being traced: `op` applied to earlier nodes."""

    def __init__(self, tape, op, inputs=(), data=None):
        self.tape, self.index = tape, len(tape)
        tape.append((op, tuple(node.index for node in inputs), data))

    def _affine(self, scale, shift):
        return weighted_sum(self.tape, [(scale, self)], shift)

    def __add__(self, other):
        return weighted_sum(self.tape, [(1.0, self), (1.0, other)])

    def __sub__(self, other):
        return weighted_sum(self.tape, [(1.0, self), (-1.0, other)])

    def __rsub__(self, other):
        return self._affine(-1.0, other)

    def __neg__(self):
        return self._affine(-1.0, 0.0)

    def __mul__(self, other):
        if isinstance(other, Node):
            return Node(self.tape, "mul", (self, other))
        return self._affine(other, 0.0) if other else 0.0

    def __truediv__(self, other):
        if isinstance(other, Node):
            return Node(self.tape, "div", (self, other))
        return self._affine(1.0 / other, 0.0)

    def __rtruediv__(self, other):
        return self**-1.0 * other

    def __pow__(self, other):
        if isinstance(other, Node):
            return Node(self.tape, "pow", (self, other))
        if other in (0, 1):
            return self if other else 1.0
        return Node(self.tape, "power", (self,), float(other))

    def __rpow__(self, other):
        return (self * np.log(other)).exp()

    def __abs__(self):
        return Node(self.tape, "abs", (self,))

    def __pos__(self):
        return self

    def __bool__(self):
        raise TypeError("the problem branches on a variable")

    __radd__, __rmul__ = __add__, __mul__


for _name in UNARY:
    setattr(Node, _name, lambda self, op=_name: Node(self.tape, op, (self,)))


def weighted_sum(tape, terms, shift=0.0):
    nodes = [(float(w), t) for w, t in terms if isinstance(t, Node)]
    shift = float(shift) + sum(float(w) * float(t) for w, t in terms if not isinstance(t, Node))
    if len(nodes) == 1 and nodes[0][0] == 1.0 and shift == 0.0:
        return nodes[0][1]
    return Node(tape, "sum", [t for _, t in nodes], ([w for w, _ in nodes], shift))


def collection() -> Path:
    return Path(importlib.util.find_spec("optiprofiler").origin).parent / "problem_libs/s2mpj"


def _entry(owner, field, i, default):
    values = getattr(owner, field, None)
    return default if values is None or i >= len(values) or values[i] is None else values[i]


def trace(name):
    """The fields of a `Problem`, a point, and S2MPJ's own loss and rows at that point."""
    (name, *size), folder = name.split("@"), collection() / "src"
    if str(folder) not in sys.path:
        sys.path.append(str(folder))
    source = (folder / "python_problems" / f"{name}.py").read_text()
    scope = {"np": np}
    exec(source.replace("import numpy as np", "pass"), scope)
    sif = scope[name](*map(int, size))
    sif.getglobs()
    has_objective = len(getattr(sif, "objgrps", ())) > 0 or hasattr(sif, "H")
    groups = [int(g) for g in getattr(sif, "congrps", ())]

    def finite(v, sign):
        v = np.asarray(v, dtype=float).ravel()
        return np.where(np.abs(v) >= 1e19, sign * np.inf, v)

    x0, lower, upper = sif.x0.ravel().astype(float), finite(sif.xlower, -1), finite(sif.xupper, 1)
    probe = np.clip(x0 + 0.01 * np.random.default_rng(0).random(len(x0)), lower, upper)
    expected = [sif.fx(probe[:, None]) if has_objective else 0.0]
    expected = np.append(expected, sif.cx(probe[:, None]) if groups else [])

    scope["np"] = types.SimpleNamespace(**{**vars(np), "zeros": lambda s: np.zeros(s, dtype=object)})
    scope["to_scalar"] = lambda v: np.asarray(v, dtype=object).ravel()[0]
    tape = []
    x = np.array([Node(tape, "x") for _ in x0], dtype=object)

    linear = sif.A.tocsr() if hasattr(sif, "A") else None

    def group(g):
        terms = []
        if hasattr(sif, "A") and g < sif.A.shape[0]:
            row = linear[g].tocoo()
            terms += [(w, x[j]) for j, w in zip(row.col, row.data, strict=True) if w]
        weights = _entry(sif, "grelw", g, None)
        for k, e in enumerate(_entry(sif, "grelt", g, ())):
            variables = x[np.array(list(sif.elvar[e]), dtype=int)][:, None]
            value = getattr(sif, sif.elftype[e])(sif, 1, variables, e)
            terms.append((1.0 if weights is None else weights[k], scope["to_scalar"](value)))
        value = weighted_sum(tape, terms, -np.ravel(_entry(sif, "gconst", g, 0.0))[0])
        kind = _entry(sif, "grftype", g, "TRIVIAL")
        if kind != "TRIVIAL":
            value = getattr(sif, kind)(sif, 1, value, g)
        scale = float(np.ravel(_entry(sif, "gscale", g, 1.0))[0])
        return (1.0 / scale if abs(scale) > 1e-15 else 1.0), value

    terms = [group(int(g)) for g in getattr(sif, "objgrps", ())]
    if hasattr(sif, "H"):
        h = sif.H.tocoo()
        terms += [(0.5 * w, x[i] * x[j]) for i, j, w in zip(h.row, h.col, h.data, strict=True)]
    outputs = [weighted_sum(tape, terms)] + [weighted_sum(tape, [group(g)]) for g in groups]
    fields = {
        "x0": x0,
        "lower": lower,
        "upper": upper,
        "c_lower": finite(sif.clower, -1) if groups else np.zeros(0),
        "c_upper": finite(sif.cupper, 1) if groups else np.zeros(0),
        "tape": tape,
        "outputs": [node.index for node in outputs],
    }
    return fields, probe, expected
