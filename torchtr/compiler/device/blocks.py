"""Assembles all blocks of a rule, the rare ones too, since a device cannot wait for one to be recorded."""

from collections.abc import Sequence

import torch

from .. import operations as op
from ..assembly import Assembler, Pool
from ..backend.layout import Instruction
from ..program import Kernel, Program, Value
from ..validation import open_body


class Blocks:
    def __init__(self, program: Program, dtypes: Sequence[torch.dtype]) -> None:
        self.bodies: dict[Value, list[Instruction]] = {}  # by line, unless it is too large
        self.top, pool, callees = 0, Pool(), dict[Kernel | str, None]()
        assemblers = [Assembler(pool)]
        assemblers[0].assemble_rule(program, dtypes)
        for assembler in assemblers:
            self.top = max(self.top, assembler.top)
            for operation, *_, detail in assembler.instructions:
                if operation == op.CALL:
                    callees[detail] = None
                elif operation in (op.BRANCH, op.LOOP) and (
                    detail.line.detail.block or open_body(detail.line)
                ):
                    assemblers.append(inner := Assembler(pool, detail.top))
                    inner.assemble_body(detail)
                    self.bodies[detail.line] = inner.instructions
        self.kernels = [callee for callee in callees if isinstance(callee, Kernel)]
        # The places that count each kernel's calls.
        self.counters = {
            name: pool.add((0.0,)) for name in dict.fromkeys(kernel.name for kernel in self.kernels)
        }
        self.outermost, self.pool = assemblers[0].instructions, pool.numbers or [0.0]
        self.functions = [callee for callee in callees if isinstance(callee, str)]
