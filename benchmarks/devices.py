"""What a batch asks of a GPU, counted on the simulated device. No time on a GPU is measured here."""

from contextlib import contextmanager
from dataclasses import replace
from pathlib import Path
from unittest.mock import patch

import torch

from tests.devices.assembler import assemble, find_ptxas
from tests.devices.driver import standing_in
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


def upload(name, size, dtype=torch.float64):
    """Give a family whose data lie on the device already, so that a count begins at the call."""
    family, fields = FAMILIES[name](size, DEVICE, dtype), ("x0", "p", "lower", "upper", "c_lower", "c_upper")
    return replace(family, **{field: family.tensor(getattr(family, field)) for field in fields})


def count_kernel(name, size, folder, architectures):
    """Solve by the kernel's module, linked for the host, and write its PTX into the `folder`."""
    family, row = upload(name, size), {"Family": name}
    with standing_in(writes_ptx=True) as driver:
        for way in ("minimize", "TRNLP"):
            with counting() as first:
                result = getattr(family, WAYS[way][0])(device_kernel=True)
            with counting() as later:
                getattr(family, WAYS[way][0])(device_kernel=True)
            assert result.plan.place.name == DEVICE.type, result.plan.place.reason
            row[f"{way}: launches"] = f"{later.launches.total()} ({first.launches.total()})"
            row[f"{way}: synchronisations"] = f"{later.syncs.total()} ({first.syncs.total()})"
            if way == "minimize":
                found, ptx = result, driver.latest
    expected = FAMILIES[name](size).solve()  # Only now, or it would spare the first solve its checks.
    distances = (found.x.cpu() - expected.x).abs().amax(1)
    row["Same status"] = f"{(found.status.cpu() == expected.status).double().mean():.2%}"
    row["x within 1e-9, 1e-5"] = ", ".join(
        f"{(distances < near).double().mean():.2%}" for near in (1e-9, 1e-5)
    )
    (path := folder / f"{name}.ptx").write_text(ptx)
    for architecture in architectures if find_ptxas() else ():
        registers, stack, seconds = assemble(path, architecture)
        row[architecture] = f"{registers} registers, {stack:,} bytes of stack, {seconds:.0f} s"
    return row


def count(name, size, way, options):
    door, dtype = WAYS[way]
    family, MEMORY.peak = upload(name, size, dtype), 0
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
    parser.add_argument(
        "--ptx", type=Path, metavar="FOLDER", help="count the kernel instead, and write it here"
    )
    parser.add_argument("--architectures", nargs="*", default=["sm_80", "sm_90"], help="to assemble it for")
    arguments = parser.parse_args()
    if folder := arguments.ptx:
        folder.mkdir(parents=True, exist_ok=True)
        rows = [
            count_kernel(name, arguments.size, folder, arguments.architectures) for name in arguments.families
        ]
        table(f"{arguments.size:,} members with device_kernel=True; the first solve is in brackets", rows)
        return
    rows = [
        count(name, arguments.size, way, dict(arguments.options))
        for name in arguments.families
        for way in arguments.ways
    ]
    table(f"{arguments.size:,} members on a simulated device of {TRAITS.memory // 2**30} GiB", rows)


if __name__ == "__main__":
    main()
