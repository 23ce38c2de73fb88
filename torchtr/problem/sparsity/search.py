"""Whether a problem is sparse, found at little cost to one that is not."""

from torch import Tensor

from ..base import Problem
from ..domain import try_values
from ..modes import enable_passes
from ..perturbation import probe
from . import Sparsity, draw_weights
from .detection import TooDense, looks_dense
from .products import Products


def search_sparsity(
    problem: Problem, x: Tensor, members: Tensor, with_hessian: bool, max_colours: int, max_entries: int
) -> Sparsity | None:
    """Many entries are zero at a start, so the pattern is taken from a point nearby."""

    def multiply(point: Tensor) -> Products | None:
        tape = problem.find_tape(point, members)
        with enable_passes():
            try:
                products = Products(
                    problem.differentiator, tape, draw_weights(tape) if with_hessian else None
                )
                return None if looks_dense(products, max_colours) else products
            except RuntimeError:
                # An operation has no second derivative. The dense ways report any other fault.
                return None

    if multiply(x) is None:
        return None
    nearby = probe(problem, x, members)
    if (products := multiply(nearby if try_values(problem, nearby, members).finite().all() else x)) is None:
        return None
    with enable_passes():
        try:
            return Sparsity(products, problem.epsilon, max_colours, max_entries)
        except TooDense:
            return None
