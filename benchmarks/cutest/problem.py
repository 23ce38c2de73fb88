"""A CUTEst problem as a differentiable torch function, and as a CasADi expression."""

import operator
import os
import pickle
from collections import defaultdict
from dataclasses import dataclass
from functools import cached_property

import casadi
import numpy as np
import torch

from ..harness import ROOT
from .tracing import trace

CACHE = ROOT / "build" / "cutest"
IN_CASADI = {"mul": operator.mul, "div": operator.truediv, "pow": operator.pow, "abs": casadi.fabs}


@dataclass
class Problem:
    name: str
    x0: np.ndarray
    lower: np.ndarray
    upper: np.ndarray
    c_lower: np.ndarray
    c_upper: np.ndarray
    tape: list
    outputs: list  # tape positions of the objective, then of each constraint

    def evaluate(self, x):
        """Objective and constraint values at `x`, as torch tensors."""
        values = x
        stages, outputs = self._stages
        for op, inputs, data in stages:
            if op == "sum":
                rows, weights, shifts = data
                new = shifts.index_add(0, rows, weights * values[inputs])
            elif op == "power":
                new = values[inputs[0]] ** data
            else:
                new = getattr(torch, op)(*(values[i] for i in inputs))
            values = torch.cat([values, new])
        return values[outputs[0]], values[outputs[1:]]

    def nlp(self):
        """The same program as CasADi's solvers take it."""
        return self._expressions

    @cached_property
    def _expressions(self):
        x = casadi.SX.sym("x", len(self.x0))
        values = casadi.vertsplit(x)
        for op, sources, data in self.tape[len(values) :]:
            inputs = [values[i] for i in sources]
            if op == "sum":
                values.append(sum(map(operator.mul, data[0], inputs), casadi.SX(data[1])))
            elif op == "power":
                values.append(inputs[0] ** data)
            else:
                values.append((IN_CASADI.get(op) or getattr(casadi, op.replace("arc", "a")))(*inputs))
        loss, *rows = (values[i] for i in self.outputs)
        return {"x": x, "p": casadi.SX.sym("p", 0), "f": loss, "g": casadi.vertcat(casadi.SX(0, 1), *rows)}

    @cached_property
    def _stages(self):
        """The live part of the tape, nodes of one depth and operation run as one tensor op."""
        n, live = len(self.x0), set(self.outputs)
        for i in reversed(range(len(self.tape))):
            if i in live:
                live.update(self.tape[i][1])
        depth, groups = dict.fromkeys(range(n), 0), defaultdict(list)
        for i in sorted(live - set(range(n))):
            op, inputs, data = self.tape[i]
            depth[i] = 1 + max((depth[j] for j in inputs), default=0)
            groups[depth[i], op, data if op == "power" else 0.0].append(i)
        place, stages = {i: i for i in range(n)}, []
        for (_, op, data), members in sorted(groups.items()):
            sources = [[place[j] for j in self.tape[i][1]] for i in members]
            if op == "sum":
                inputs = torch.tensor([j for s in sources for j in s], dtype=torch.long)
                rows = torch.tensor([r for r, s in enumerate(sources) for _ in s], dtype=torch.long)
                weights = [w for i in members for w in self.tape[i][2][0]]
                shifts = [self.tape[i][2][1] for i in members]
                data = (rows, *(torch.tensor(v, dtype=torch.float64) for v in (weights, shifts)))
            else:
                inputs = torch.tensor(sources).T.contiguous()
            stages.append((op, inputs, data))
            place.update({i: len(place) + k for k, i in enumerate(members)})
        return stages, torch.tensor([place[i] for i in self.outputs])


def load(name: str) -> Problem:
    """A name may end in @ and a size. The problem is traced once, checked against S2MPJ and cached."""
    path = CACHE / f"{name}.pickle"
    if not path.exists():
        fields, probe, expected = trace(name)
        values = np.append(*Problem(name, **fields).evaluate(torch.tensor(probe)))
        np.testing.assert_allclose(values, expected, rtol=1e-8, atol=1e-8, equal_nan=False)
        CACHE.mkdir(parents=True, exist_ok=True)
        draft = path.with_suffix(f".{os.getpid()}")
        draft.write_bytes(pickle.dumps(fields))
        draft.replace(path)
    return Problem(name, **pickle.loads(path.read_bytes()))
