"""Interrupts solves by a signal at seeded moments, and checks that torch and the optimizer are as before."""

import random
import signal
import time
from collections import Counter
from functools import partial

from tests.interrupts import SOLVES, find_damage

from .harness import command_line, table


def interrupt_after(seconds, solve):
    signal.setitimer(signal.ITIMER_REAL, seconds)
    try:
        solve()
    finally:
        signal.setitimer(signal.ITIMER_REAL, 0)


def survey(name, count, draws):
    for _ in range(3):  # The first solves compile and trace.
        solve, began = SOLVES[name]()[0], time.perf_counter()
        solve()
    seconds, interrupts, damage = time.perf_counter() - began, 0, Counter()
    while interrupts < count:
        was_interrupted, found = find_damage(
            SOLVES[name], partial(interrupt_after, draws.uniform(1e-5, seconds))
        )
        interrupts += was_interrupted
        damage.update(found)
    return {"Solve": name, "Interrupts": interrupts, "Damage": dict(damage) or "none"}


def main():
    parser = command_line(__doc__)
    parser.add_argument("--count", type=int, default=1000, help="interrupts in all")
    parser.add_argument("--seed", type=int, default=0)
    arguments = parser.parse_args()
    signal.signal(signal.SIGALRM, signal.default_int_handler)
    draws = random.Random(arguments.seed)
    table("Interrupts", [survey(name, arguments.count // len(SOLVES), draws) for name in SOLVES])


if __name__ == "__main__":
    main()
