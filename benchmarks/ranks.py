"""A large batch split over single-threaded processes, which talk through gloo on the loopback address."""

import os
import sys
import tempfile
from datetime import timedelta
from pathlib import Path

import torch
import torch.distributed as dist

from .families import FAMILIES
from .harness import command_line, table, timed, workers


def work(rank, ranks, meeting_place, arguments):
    """For each family, the seconds of the quickest of six solves, and the points."""
    torch.set_num_threads(1)
    os.environ["GLOO_SOCKET_IFNAME"] = "lo" if sys.platform == "linux" else "lo0"
    dist.init_process_group("gloo", meeting_place, timedelta(minutes=5), world_size=ranks, rank=rank)
    options = dict(arguments.options, process_group=dist.group.WORLD if ranks > 1 else None)
    measured = {}
    for name in arguments.families:
        family, seconds = FAMILIES[name](arguments.size), []
        family[:10].solve(**options)
        for _ in range(6):
            dist.barrier()
            spent, result = timed(family.solve, **options)
            seconds.append(spent)
        measured[name] = min(seconds), result.x.numpy()
    dist.destroy_process_group()
    return measured


def launch(ranks, arguments):
    with tempfile.TemporaryDirectory() as folder, workers(ranks) as pool:
        meeting_place = Path(folder, "store").as_uri()
        jobs = [pool.submit(work, rank, ranks, meeting_place, arguments) for rank in range(ranks)]
        return [job.result() for job in jobs][0]


def main():
    parser = command_line(__doc__)
    parser.add_argument("--families", nargs="+", choices=FAMILIES, default=["arm", "portfolio"])
    parser.add_argument("--size", type=int, default=20_000)
    parser.add_argument("--ranks", type=int, default=2)
    arguments = parser.parse_args()
    alone, together = launch(1, arguments), launch(arguments.ranks, arguments)
    rows = []
    for name, (seconds, points) in alone.items():
        shared_seconds, shared_points = together[name]
        rows.append(
            {
                "Family": name,
                "One process, s": f"{seconds:.2f}",
                f"{arguments.ranks} ranks, s": f"{shared_seconds:.2f}",
                "Speed-up": f"{seconds / shared_seconds:.2f}",
                "Largest difference in x": f"{abs(points - shared_points).max():.1e}",
            }
        )
    table(f"{arguments.size:,} members over {arguments.ranks} ranks", rows, "The quickest of six runs.")


if __name__ == "__main__":
    main()
