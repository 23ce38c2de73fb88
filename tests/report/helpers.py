"""Small problems, and TensorBoard's own reader."""

import torch
from tensorboard.backend.event_processing.event_accumulator import EventAccumulator

from torchtr import TRNLP, eq, ge, le, minimize

START = [1.0, 5, 5, 1]


def loss(x):
    """Hock and Schittkowski's problem 71."""
    return x[0] * x[3] * x[:3].sum() + x[2]


def constraints(x):
    return {"volume": ge(x.prod(), 25), "sphere": eq(x @ x, 40), "slack": le(x, 9)}


def solved(**options):
    return minimize(loss, START, constraints, lower=1, upper=5, **options)


def optimizer(**options):
    x = torch.tensor(START, dtype=torch.float64, requires_grad=True)
    return x, TRNLP([x], lambda: constraints(x), lower=1, upper=5, **options), lambda: loss(x)


def batch(size=40, **options):
    """Projections onto a disc, right of x₀ = 0. Member 0 is NaN, and the next three are infeasible."""
    centres = torch.rand(size, 2, dtype=torch.float64, generator=torch.Generator().manual_seed(0)) + 2
    centres[0], centres[1:4, 0] = torch.nan, -3.0
    return minimize(
        lambda x, centre: x @ x,
        torch.ones_like(centres),
        lambda x, centre: {"disc": le((x - centre).square().sum(), 1)},
        args=(centres,),
        lower=0,
        batched=True,
        **options,
    )


def events(folder):
    everything = dict.fromkeys(("scalars", "histograms", "tensors"), 0)
    return EventAccumulator(str(folder), everything, purge_orphaned_data=False).Reload()


def curves(folder):
    """The (step, value) pairs of each tag."""
    log = events(folder)
    return {tag: [(event.step, event.value) for event in log.Scalars(tag)] for tag in log.Tags()["scalars"]}


def steps(folder, tag="trnlp/loss"):
    return [step for step, _ in curves(folder)[tag]]


def texts(folder, name):
    found = events(folder).Tensors(f"trnlp/{name}/text_summary")
    return [event.tensor_proto.string_val[0].decode() for event in found]
