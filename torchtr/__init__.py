"""Constrained optimization for PyTorch, by Liu and Yuan's trust-region method.

`TRNLP` is a torch.optim class for parameters and closures. `minimize` takes plain functions, solves batches
of them, and gives differentiable solutions. Both take constraints from `eq`, `le`, `ge` and `between`, and
return a `Result` with a `Status`.
"""

from .constraints import between, eq, ge, le
from .functional import minimize
from .optimizer import TRNLP
from .result import Result
from .status import Status

__version__ = "0.1.0"
__all__ = ["TRNLP", "Result", "Status", "between", "eq", "ge", "le", "minimize"]
