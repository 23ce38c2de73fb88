"""Seeded batches of the kinds of program that SQP produces, and daqp's answers to them."""

import daqp
import numpy as np
import torch
from torch.overrides import TorchFunctionMode

from torchtr.batch import apply, each
from torchtr.linalg import Dense, LowRank, times
from torchtr.planning.qp import DenseBackends
from torchtr.qp import qpth_backend
from torchtr.qp.program import Guess, Program


class Draw:
    """Random float64 tensors with a leading batch dimension."""

    def __init__(self, batch, seed):
        self.batch, self.generator = batch, np.random.default_rng(seed)

    def normal(self, *shape):
        return torch.from_numpy(self.generator.standard_normal((self.batch, *shape)))

    def uniform(self, *shape):
        return torch.from_numpy(self.generator.random((self.batch, *shape)))


def limits_around(draw, values, spread=1.0):
    """Limits that `values` meet: one-sided, two-sided, and a few equalities."""
    count = values.shape[1]
    kind = draw.uniform(count)
    low = (values - spread * draw.uniform(count)).masked_fill(kind < 0.3, -torch.inf)
    high = (values + spread * draw.uniform(count)).masked_fill(kind > 0.7, torch.inf)
    equal = (kind - 0.5).abs() < 0.07
    return {"row_lower": torch.where(equal, values, low), "row_upper": torch.where(equal, values, high)}


def plain(draw, size, count, rank=4):
    """Feasible and well scaled. The Hessian is a `LowRank` with an indefinite middle."""
    basis = draw.normal(rank, size) / size**0.5
    signs = torch.ones(draw.batch, rank, dtype=torch.float64)
    signs[:, 0] = -0.4 / basis[:, 0].square().sum(-1)
    rows = draw.normal(count, size)
    return Program(
        LowRank(
            0.5 + draw.uniform(size), basis, torch.diag_embed(3 * signs.clamp(min=0) + signs.clamp(max=0))
        ),
        2 * draw.normal(size),
        rows,
        **limits_around(draw, apply(rows, draw.uniform(size) - 0.5)),
        lower=-0.5 - draw.uniform(size),
        upper=0.5 + draw.uniform(size),
        rounding=torch.zeros(draw.batch, dtype=torch.float64),
    )


def scaled_hessian(program, factor):
    diagonal, basis, middle = program.hessian
    return program._replace(hessian=LowRank(factor * diagonal, basis, factor * middle))


def scaled_objective(program, factor):
    return scaled_hessian(program, factor)._replace(gradient=factor * program.gradient)


def scaled_limits(program, factor):
    names = ("row_lower", "row_upper", "lower", "upper")
    return program._replace(**{name: factor * getattr(program, name) for name in names})


def through(draw, program, rows, spread=1.0):
    """`program` with other rows, which a point of the box meets."""
    point = draw.uniform(rows.shape[2]) - 0.5
    return program._replace(rows=rows, **limits_around(draw, apply(rows, point), spread))


def planted(draw, program, step, active, weak=0.0):
    """`program` with the solution `step`, where the rows `active` are met; a share `weak` just touch."""
    values = apply(program.rows, step)
    multipliers = draw.normal(values.shape[1]) * active
    low = torch.where(multipliers < 0, values, values - draw.uniform(values.shape[1]))
    high = torch.where(multipliers > 0, values, torch.inf)
    multipliers = multipliers * (draw.uniform(values.shape[1]) >= weak)
    pressed = (step == program.upper).double() - (step == program.lower).double()
    gradient = -times(program.hessian, step) - apply(program.rows.mT, multipliers)
    gradient -= pressed * draw.uniform(step.shape[1])
    return program._replace(gradient=gradient, row_lower=low, row_upper=high)


def end_game(draw, size, count, length=1e-10):
    return planted(draw, plain(draw, size, count), length * draw.normal(size), draw.uniform(count) < 0.5)


def crowded(draw, size, count):
    """More active rows than variables, some of them weakly."""
    program = plain(draw, size, 3 * size)
    step = draw.normal(size).clamp(program.lower, program.upper)
    return planted(draw, program, step, draw.uniform(3 * size) < 0.7, weak=0.3)


def wide_box(draw, size, count):
    program = plain(draw, size, count)
    return program._replace(lower=1e10 * program.lower, upper=1e10 * program.upper)


def stiff(draw, size, count):
    program = plain(draw, size, count)
    diagonal = 10 ** (16 * draw.uniform(size) - 8)
    basis = program.hessian.basis * diagonal.sqrt()[:, None]
    return program._replace(hessian=LowRank(diagonal, basis, program.hessian.middle))


def dependent(draw, size, count):
    """Each row again, its opposite, combinations of rows, and a zero row."""
    program = plain(draw, size, count)
    rows = program.rows
    rows = torch.cat([rows, draw.normal(2, count) @ rows, 0 * draw.normal(1, size)], 1)
    program = through(draw, program, rows)
    return program._replace(
        rows=torch.cat([rows, rows, -rows], 1),
        row_lower=torch.cat([program.row_lower, program.row_lower, -program.row_upper], 1),
        row_upper=torch.cat([program.row_upper, program.row_upper, -program.row_lower], 1),
    )


def opposite(draw, size, count):
    """Equalities written as two inequalities, in a wide box."""
    program = wide_box(draw, size, min(count, size - 1))
    rows = torch.cat([program.rows, -program.rows], 1)
    high = apply(rows, draw.uniform(size) - 0.5)
    return program._replace(rows=rows, row_lower=high - torch.inf, row_upper=high)


def sparse(draw, size, count):
    """Rows of few small integers and limits of zero, so that many terms vanish exactly."""
    program = plain(draw, size, count)
    rows = draw.normal(count, size).round() * (draw.uniform(count, size) < 2 / size)
    limits = limits_around(draw, 0 * program.rows[..., 0], spread=0.0)
    lower = program.lower * (draw.uniform(size) < 0.7)
    return program._replace(gradient=program.gradient.round(), rows=rows, lower=lower, **limits)


def fixed(draw, size, count):
    program = plain(draw, size, count)
    point, held = draw.uniform(size) - 0.5, draw.uniform(size) < 0.4
    return program._replace(
        lower=torch.where(held, point, program.lower),
        upper=torch.where(held, point, program.upper),
        **limits_around(draw, apply(program.rows, point)),
    )


def nearly_a_point(draw, size, count):
    program = plain(draw, size, 3 * size)
    high = apply(program.rows, draw.uniform(size) - 0.5) + 10 ** (-6 - 8 * draw.uniform(1)) * draw.uniform(
        3 * size
    )
    return program._replace(row_lower=high - torch.inf, row_upper=high)


def far_limits(draw, size, count):
    """Limits that ignore the box, so that many members are infeasible."""
    program = plain(draw, size, count)
    return program._replace(**limits_around(draw, size**0.5 * draw.normal(count)))


def elastic(draw, size, count):
    """`far_limits` with a last variable t, at a price, by which every row may be missed."""
    program = scaled_limits(far_limits(draw, size, count), 10 ** (-4 * draw.uniform(1)))
    low, high = program.row_lower, program.row_upper
    violation = torch.cat([low, -high, 1e-6 * program.upper], 1).amax(1, keepdim=True)
    price, one = 10 ** (6 * draw.uniform(1)), torch.ones(draw.batch, count, 1, dtype=torch.float64)
    diagonal, basis, middle = program.hessian
    return Program(
        LowRank(
            torch.cat([diagonal, 1e-6 * price / violation], 1), torch.nn.functional.pad(basis, (0, 1)), middle
        ),
        torch.cat([program.gradient, price], 1),
        torch.cat([torch.cat([program.rows, one], 2), torch.cat([program.rows, -one], 2)], 1),
        torch.cat([low, torch.full_like(low, -torch.inf)], 1),
        torch.cat([torch.full_like(high, torch.inf), high], 1),
        torch.cat([program.lower, 0 * violation], 1),
        torch.cat([program.upper, violation], 1),
        program.rounding,
    )


FEASIBLE = {
    "plain": plain,
    "no rows": lambda draw, size, count: plain(draw, size, 0),
    "no gradient": lambda draw, size, count: plain(draw, size, count)._replace(
        gradient=0 * draw.normal(size)
    ),
    "end game": end_game,
    "tiny box": lambda *shape: scaled_limits(plain(*shape), 1e-12),
    "wide box": wide_box,
    "tiny objective": lambda *shape: scaled_objective(plain(*shape), 1e-12),
    "huge objective": lambda *shape: scaled_objective(plain(*shape), 1e12),
    "nearly linear": lambda *shape: scaled_hessian(plain(*shape), 1e-8),
    "stiff": stiff,
    "dependent": dependent,
    "opposite": opposite,
    "crowded": crowded,
    "sparse": sparse,
    "fixed": fixed,
    "nearly a point": nearly_a_point,
    "elastic": elastic,
}


def dense(program):
    diagonal, basis, middle = program.hessian
    matrix = torch.diag_embed(diagonal) + basis.mT @ middle @ basis
    return program._replace(hessian=Dense((matrix + matrix.mT) / 2))


def no_guess(program):
    return Guess(torch.zeros_like(program.row_lower), torch.zeros_like(program.lower))


def daqp_steps(program):
    """daqp's step for each member of a dense program, and its exit flag (1 solved, −1 infeasible)."""
    steps, flags = [], []
    for member in range(len(program.gradient)):
        one = each(lambda field, member=member: field[member], program)
        low = torch.cat([one.lower, one.row_lower]).clamp(min=-1e30).numpy()
        high = torch.cat([one.upper, one.row_upper]).clamp(max=1e30).numpy()
        matrices = (field.numpy().copy() for field in (one.hessian.to_dense(), one.gradient, one.rows))
        step, _, flag, _ = daqp.solve(*matrices, high, low, np.zeros(len(low), np.intc), primal_tol=1e-10)
        steps.append(step)
        flags.append(flag)
    return torch.from_numpy(np.array(steps)), torch.tensor(flags)


def objective(program, step):
    return ((program.gradient + times(program.hessian, step) / 2) * step).sum(-1)


def on_device(record, device):
    return each(lambda field: field.to(device), record)


class LargestTensor(TorchFunctionMode):
    """Records the most entries of any tensor that torch returns."""

    entries = 0

    def __torch_function__(self, function, types, args=(), kwargs=None):
        returned = function(*args, **(kwargs or {}))
        if isinstance(returned, torch.Tensor):
            self.entries = max(self.entries, returned.numel())
        return returned


def solve_by_qpth(program, guess):
    """With the method that the plan would choose for this size."""
    return qpth_backend.solve(program, guess, DenseBackends("qpth", True).direct_qpth(program, 0, 0))
