"""Constrained optimization for PyTorch, by Liu and Yuan's trust-region method."""

from .constraints import between, eq, ge, le
from .functional import minimize
from .optimizer import TRNLP
from .result import Result
from .status import Status

__all__ = ["TRNLP", "Result", "Status", "between", "eq", "ge", "le", "minimize"]
