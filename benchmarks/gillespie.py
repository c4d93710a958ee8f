"""Events per second of our Gillespie kernel and of rebop, side by side on one core.

    ./run python benchmarks/gillespie.py [--events 2e7] [--repeats 5]

Both simulate the same network from the same state for the same time. rebop does not count its
events, so it is credited with the mean of our counts. The two take turns, and each keeps its
best processor time. Compilation is left out.
"""

import argparse
import time
from collections.abc import Callable

from mpi4py import MPI

import numpy as np
import rebop

from safem_fenicsx.model import Network, Reaction
from safem_fenicsx.sampling import simulate

# Reactants, products and rate constant; then the start. Both programs use falling factorials.
NETWORKS = {
    "linear chain": (
        [("", "A", 100), ("A", "B", 5), ("B", "A", 5), ("B", "C", 1), ("C", "", 1)],
        {"A": 120, "B": 100, "C": 100},
    ),
    "Schlögl": (
        [("", "X", 2250), ("X", "", 37.5), ("XX", "XXX", 0.18), ("XXX", "XX", 2.5e-4)],
        {"X": 400},
    ),
    "Brusselator": (
        [("", "X", 200), ("XXY", "XXX", 2.5e-5), ("X", "Y", 2.3), ("X", "", 1)],
        {"X": 200, "Y": 460},
    ),
}
SAMPLES = 1000


def processor_time(task: Callable[[], object]) -> float:
    """Seconds of processor time that a task takes."""
    start = time.process_time()
    task()
    return time.process_time() - start


def compare(reactions: list, start: dict[str, int], events: float, repeats: int) -> tuple:
    """Our events per second, and rebop's."""
    equations = [(f"{' + '.join(left)} -> {' + '.join(right)}", k) for left, right, k in reactions]
    network = Network([Reaction(equation, rate=k) for equation, k in equations], initial=start)
    peer = rebop.Gillespie()
    for left, right, k in reactions:
        peer.add_reaction(float(k), list(left), list(right))

    def ours(T: float, seed: int) -> int:
        options = {"starts": start, "sampler": "gillespie", "seed": seed, "comm": MPI.COMM_SELF}
        return simulate(network, T=T, Q=SAMPLES / T, B=0, **options).events

    T = 100 * events / ours(100, 0)
    counts, our_times, peer_times = [], [], []
    for seed in range(repeats):
        our_times.append(processor_time(lambda seed=seed: counts.append(ours(T, seed))))
        peer_times.append(processor_time(lambda seed=seed: peer.run(start, T, SAMPLES, rng=seed)))
    return max(np.divide(counts, our_times)), np.mean(counts) / min(peer_times)


def main() -> None:
    """Print the table."""
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("--events", type=float, default=2e7, help="in each run")
    parser.add_argument("--repeats", type=int, default=5)
    arguments = parser.parse_args()
    print("| Network | Ours, million events/s | rebop | Ratio |\n|---|---|---|---|")
    for name, (reactions, start) in NETWORKS.items():
        ours, peer = compare(reactions, start, arguments.events, arguments.repeats)
        print(f"| {name} | {ours / 1e6:.0f} | {peer / 1e6:.0f} | {ours / peer:.1f} |")


if __name__ == "__main__":
    main()
