"""Events per second of our Gillespie loops and of rebop, side by side on one core.

    ./run python benchmarks/gillespie.py [--events 2e7] [--long 4e8] [--repeats 3]

Runs of ``--events`` use the loop that all networks share. Runs of ``--long`` are long enough to
get a loop of their own. Both programs simulate the same network from the same state. rebop does
not count its events, so it is credited with the mean of our counts in the shorter runs. They take
turns, and each keeps its best processor time, which leaves compilation out.
"""

import argparse
import time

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


def compare(reactions: list, start: dict[str, int], options: argparse.Namespace) -> tuple:
    """Events per second of our shorter runs, of our long ones, and of rebop."""
    equations = [(f"{' + '.join(left)} -> {' + '.join(right)}", k) for left, right, k in reactions]
    network = Network([Reaction(equation, rate=k) for equation, k in equations], initial=start)
    peer = rebop.Gillespie()
    for left, right, k in reactions:
        peer.add_reaction(float(k), list(left), list(right))

    def ours(T: float, seed: int) -> tuple[int, float]:
        fixed = {"starts": start, "sampler": "gillespie", "comm": MPI.COMM_SELF}
        begin = time.process_time()
        events = simulate(network, T=T, Q=SAMPLES / T, B=0, seed=seed, **fixed).events
        return events, time.process_time() - begin

    def theirs(T: float, seed: int) -> float:
        begin = time.process_time()
        peer.run(start, T, SAMPLES, rng=seed)
        return time.process_time() - begin

    T = 100 * options.events / ours(100, 0)[0]
    rows = [
        (*ours(T, seed), *ours(T * options.long / options.events, seed), theirs(T, seed))
        for seed in range(options.repeats)
    ]
    events, seconds, long_events, long_seconds, peer_seconds = np.transpose(rows)
    return max(events / seconds), max(long_events / long_seconds), events.mean() / min(peer_seconds)


def main() -> None:
    """Print the table."""
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("--events", type=float, default=2e7, help="in each shorter run")
    parser.add_argument("--long", type=float, default=4e8, help="events in each long run")
    parser.add_argument("--repeats", type=int, default=3)
    options = parser.parse_args()
    print("| Network | rebop, million events/s | Shared loop | Ratio | Long runs | Ratio |")
    print("|---|---|---|---|---|---|")
    for name, (reactions, start) in NETWORKS.items():
        shared, long, peer = np.divide(compare(reactions, start, options), 1e6)
        ratios = f"{shared:.0f} | {shared / peer:.1f} | {long:.0f} | {long / peer:.1f}"
        print(f"| {name} | {peer:.0f} | {ratios} |", flush=True)


if __name__ == "__main__":
    main()
