"""What TensorBoard logging adds to the time of a large batch."""

import tempfile
from statistics import median

from .families import FAMILIES
from .harness import command_line, table, timed


def main():
    parser = command_line(__doc__)
    parser.add_argument("--families", nargs="+", choices=FAMILIES, default=["arm", "portfolio"])
    parser.add_argument("--size", type=int, default=10_000)
    parser.add_argument("--repeats", type=int, default=5)
    arguments = parser.parse_args()
    rows = []
    with tempfile.TemporaryDirectory() as folder:
        settings = {
            "No log": {},
            "Every iteration": {"log_dir": folder},
            "log_every=10": {"log_dir": folder, "log_every": 10},
        }
        for name in arguments.families:
            family, seconds = FAMILIES[name](arguments.size), {label: [] for label in settings}
            family[:10].solve(log_dir=folder, **dict(arguments.options))  # pays for the imports
            for _ in range(arguments.repeats):
                for label, options in settings.items():
                    seconds[label].append(timed(family.solve, **options, **dict(arguments.options))[0])
            plain = median(seconds.pop("No log"))
            costs = {label: f"{median(times) / plain - 1:+.1%}" for label, times in seconds.items()}
            rows.append({"Family": name, "No log, s": f"{plain:.2f}", **costs})
    note = f"Medians of {arguments.repeats} runs, taken in turns."
    table(f"Logging {arguments.size:,} members", rows, note)


if __name__ == "__main__":
    main()
