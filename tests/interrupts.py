"""Solves to interrupt, and all of torch's state that they might leave changed. The benchmark shares them."""

import gc

import torch
from torch import nn
from torch.overrides import _get_current_function_mode_stack
from torch.utils import _python_dispatch

from torchtr import TRNLP, eq, le, minimize

DOUBLE = torch.float64


def describe_torch():
    """Read the modes and switches, by other means than the library's own."""
    return {
        "function modes": _get_current_function_mode_stack(),
        "dispatch modes": _python_dispatch._get_current_dispatch_mode_stack(),
        "in a dispatch mode": _python_dispatch.is_in_torch_dispatch_mode(),
        "transform": torch._C._functorch.peek_interpreter_stack() is not None,
        "grad": torch.is_grad_enabled(),
        "inference": torch.is_inference_mode_enabled(),
        "autocast": torch.is_autocast_enabled("cpu"),
        "dispatch keys": (
            repr(torch._C._dispatch_tls_local_include_set()),
            repr(torch._C._dispatch_tls_local_exclude_set()),
        ),
        "tf32": (torch.backends.cudnn.allow_tf32, torch.get_float32_matmul_precision()),
        "stance": torch._dynamo.eval_frame._stance.stance,
    }


def pose_closure():
    """The nearest point of a disc. Returns the solve, and a check of what an interrupt has left."""
    x = torch.tensor([0.1, 0.2], dtype=DOUBLE, requires_grad=True)
    optimizer = TRNLP([x], lambda: le(x @ x, 1))

    def solve():
        return optimizer.solve(lambda: (x - 2).square().sum() + x.exp().sum())

    def is_sound():
        is_kept = optimizer.result.x[0].equal(x.detach()) and x.grad is None
        return is_kept and solve().success and bool((x - 0.5**0.5).abs().max() < 1e-6)

    return solve, is_sound


def pose_batch():
    goals = torch.linspace(1, 3, 600, dtype=DOUBLE).view(300, 2)

    def solve():
        loss, rows = lambda x, goal: (x - goal).square().sum(), lambda x, goal: le(x @ x, 1)
        return minimize(loss, 0 * goals, rows, args=(goals,), batched=True)

    return solve, lambda: solve().x.allclose(goals / goals.norm(dim=1, keepdim=True), atol=1e-6)


def pose_kinks():
    def problem(x):
        return (x[0] - 1).abs() + 3 * x[1].abs() + x[2] ** 2, eq(x.sum(), 1.2)

    def solve():
        return minimize(problem, [3.0, -2.0, 0.5])

    return solve, lambda: solve().x.allclose(torch.tensor([1, 0, 0.2], dtype=DOUBLE), atol=1e-6)


def pose_network():
    """A network with buffers and random numbers, which goes on to the steps for minibatches."""
    model = nn.Sequential(nn.Linear(2, 4), nn.BatchNorm1d(4), nn.Dropout(0.2), nn.Tanh(), nn.Linear(4, 1))
    optimizer, data = TRNLP(model.parameters()), torch.linspace(-1, 1, 32).view(16, 2)

    def closure():
        outputs = model(data)
        return (outputs - 1).square().mean(), le(outputs.mean(), 0.5)

    def solve():
        return [optimizer.step(closure) for _ in range(5)]

    return solve, lambda: bool(torch.stack(solve()).isfinite().all())


SOLVES = {"closure": pose_closure, "batch": pose_batch, "kinks": pose_kinks, "network": pose_network}


def find_damage(pose, interrupt):
    """Call `interrupt(solve)`. Returns whether it did interrupt, and the names of all that has changed."""
    (solve, is_sound), seen = pose(), []
    before = describe_torch()
    try:
        interrupt(solve)
    except KeyboardInterrupt:
        seen.append(describe_torch())
    was_interrupted = bool(seen)
    gc.collect(1)  # What the traceback has kept alive must not change anything as it dies.
    seen.append(describe_torch())
    damage = sorted({name for state in seen for name in before if state[name] != before[name]})
    return was_interrupted, damage or ([] if is_sound() else ["the next solve"])
