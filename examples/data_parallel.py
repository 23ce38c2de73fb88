"""A fair regression with its data split over processes: both sexes must have the same mean error.

The data is the diabetes study (Efron, Hastie, Johnstone and Tibshirani) that scikit-learn bundles.

    torchrun --standalone --nproc-per-node 2 examples/data_parallel.py [--small]
    python examples/data_parallel.py [--small]
"""

import sys
import time
from pathlib import Path

import torch
import torch.distributed as dist
from sklearn.datasets import load_diabetes
from torch import nn

from torchtr import TRNLP, eq

run = Path("runs", "data_parallel", time.strftime("%m%d-%H%M%S"))
group, rank, ranks = None, 0, 1
if dist.is_torchelastic_launched():
    dist.init_process_group("gloo")
    group, rank, ranks = dist.group.WORLD, dist.get_rank(), dist.get_world_size()

table, progression = map(torch.tensor, load_diabetes(return_X_y=True))
features = torch.cat([table[:, :1], table[:, 2:]], dim=1) / table[:, 0].std()  # the model never sees the sex
targets = (progression - progression.mean()) / progression.std()
sexes = torch.stack([table[:, 1] < 0, table[:, 1] > 0]).double()

# The solver averages the loss and the constraints over the ranks. With these weights those averages are the
# means over all patients, however unevenly the patients are split.
shard = slice(rank, None, ranks)
overall, by_sex = ranks / len(targets), (ranks * sexes / sexes.sum(1, keepdim=True))[:, shard]

torch.manual_seed(0)  # the same start on every rank; the model needs no DistributedDataParallel
hidden = 1 if "--small" in sys.argv else 8
model = nn.Sequential(nn.Linear(9, hidden), nn.Tanh(), nn.Linear(hidden, 1), nn.Flatten(0)).double()


def closure():
    errors = model(features[shard]) - targets[shard]
    loss = overall * errors.square().sum() + 0.02 * sum(p.square().sum() for p in model.parameters())
    return loss, {"equal error": eq(by_sex[0] @ errors, by_sex[1] @ errors)}


result = TRNLP(model.parameters(), process_group=group, log_dir=run).solve(closure)  # only rank 0 logs
if rank == 0:
    print(f"{result}\nProcesses: {ranks}. Log: {run}")
if group is not None:
    dist.destroy_process_group()
