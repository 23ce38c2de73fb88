"""Constrained optimization for PyTorch, by Liu and Yuan's trust-region method.

`TRNLP` is a torch.optim class for parameters and closures. `minimize` takes plain functions, solves batches
of them, and gives differentiable solutions. `prepare` does the same for a problem that is solved again
and again. All take constraints from `eq`, `le`, `ge` and `between`, and return a `Result` with a `Status`.
"""

from .constraints import between, eq, ge, le
from .functional import minimize
from .optimizer import TRNLP
from .prepared import prepare
from .result import Result
from .status import Status

__version__ = "0.2.0"
__all__ = ["TRNLP", "Result", "Status", "between", "eq", "ge", "le", "minimize", "prepare"]
