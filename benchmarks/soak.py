"""Memory and file handles over a long real-time run with faults: `soak.py [MINUTES]`.

Every half minute brings message loss, a load step and a broker outage. Exits with 1 if a node's
memory or handles grow after the first fifth of the run.
"""

import sys

import psutil

from gridloop.testbed import Testbed

ROUND = 30.0
MEMORY_SLACK = 1e6


def census() -> dict[str, tuple[int, int]]:
    """Resident bytes and open files of the nodes, the plant and the broker's keeper."""
    return {
        next(word for word in child.cmdline() if word.startswith(("--dg=", "gridloop."))): (
            child.memory_info().rss,
            child.num_fds(),
        )
        for child in psutil.Process().children()
    }


def main(minutes: float) -> bool:
    history = []
    with Testbed("six-dg", mode="realtime") as bed:
        for number in range(round(60 * minutes / ROUND)):
            bed.inject("message_loss", probability=0.3, duration=5.0)
            bed.inject("load", dg="dg4", add_current=5.0 * (-1) ** number)
            bed.inject("broker_outage", at=bed.time + 10, duration=2.0)
            record = bed.run(ROUND)
            history.append(census())
        nodes = bed.nodes.values()
        print(
            f"{sum(node.ticks for node in nodes):,} ticks, {sum(node.missed for node in nodes)} "
            f"missed, {len(bed.trips)} trips; spread {record.sharing_error[-1]:.3f} points"
        )
    grew = False
    for name, (memory, files) in history[len(history) // 5].items():
        last_memory, last_files = history[-1][name]
        grew |= last_memory > memory + MEMORY_SLACK or last_files > files
        print(
            f"{name:32} {memory / 1e6:5.1f} → {last_memory / 1e6:5.1f} MB,",
            f"{files} → {last_files} files",
        )
    return grew


if __name__ == "__main__":
    sys.exit(main(float(sys.argv[1]) if sys.argv[1:] else 10))
