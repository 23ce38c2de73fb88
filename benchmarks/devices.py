"""What a batch asks of a GPU, counted on the simulated device. No time here is measured."""

from contextlib import contextmanager
from unittest.mock import patch

import torch

from tests.devices.simulator import DEVICE, MEMORY, TRAITS, counting
from torchtr.qp import Solver, native

from .families import FAMILIES
from .harness import command_line, table

LAUNCH, SYNCHRONISATION = 8e-6, 20e-6  # seconds
MEMORY_RATE, BUS_RATE = 1.5e12, 12e9  # bytes a second
WAYS = {
    "minimize": ("solve", torch.float64),
    "TRNLP": ("optimize", torch.float64),
    "minimize, float32": ("solve", torch.float32),
    "TRNLP, float32": ("optimize", torch.float32),
}


@contextmanager
def counting_qps():
    """Give a list whose sum is the number of QPs that the device has solved."""
    sizes = []

    def counted(solve, sign):
        def call(*arguments, **options):
            gradient = arguments[-2].gradient
            sizes.append(0 if gradient.is_cpu else sign * len(gradient))
            return solve(*arguments, **options)

        return call

    # The solver hands some of a device's QPs on to the host's kernel.
    with (
        patch.object(Solver, "solve", counted(Solver.solve, 1)),
        patch.object(native, "solve", counted(native.solve, -1)),
    ):
        yield sizes


def count(name, size, way, options):
    door, dtype = WAYS[way]
    family, MEMORY.peak = FAMILIES[name](size, DEVICE, dtype), 0
    with counting() as counts, counting_qps() as on_device:
        result = getattr(family, door)(**options)
    expected = getattr(FAMILIES[name](size, dtype=dtype), door)()
    launches, synchronisations = counts.launches.total(), counts.syncs.total()
    seconds = LAUNCH * launches + SYNCHRONISATION * synchronisations
    seconds += counts.traffic / MEMORY_RATE + (counts.to_device + counts.to_host) / BUS_RATE
    return {
        "Family": name,
        "Through": way,
        "Launches": f"{launches:,}",
        "Synchronisations": f"{synchronisations:,}",
        "QPs on the device": f"{sum(on_device) / result.qp_solves:.1%}",
        "OPTIMAL": f"{int(result.success.sum()):,}",
        "On the CPU": f"{int(expected.success.sum()):,}",
        "Peak MiB": f"{MEMORY.peak / 2**20:,.0f}",
        "Modelled s": f"{seconds:.2f}",
    }


def main():
    parser = command_line(__doc__)
    parser.add_argument("--families", nargs="+", choices=FAMILIES, default=list(FAMILIES))
    parser.add_argument("--ways", nargs="+", choices=WAYS, default=list(WAYS))
    parser.add_argument("--size", type=int, default=10_000)
    arguments = parser.parse_args()
    rows = [
        count(name, arguments.size, way, dict(arguments.options))
        for name in arguments.families
        for way in arguments.ways
    ]
    table(f"{arguments.size:,} members on a simulated device of {TRAITS.memory // 2**30} GiB", rows)


if __name__ == "__main__":
    main()
