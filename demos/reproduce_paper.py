"""Rerun the numerical results of the paper with its own method, Settings.paper.

    python demos/reproduce_paper.py --quick                       # small meshes
    python demos/reproduce_paper.py --solver mixed --memory 16    # all at the paper's size
    python demos/reproduce_paper.py levels radius                 # some parts

Each part leaves its figures as JSON in the output folder, and is not computed again while that
file is there. The tables and plots are made afresh each time.
docs/internals/paper.md discusses them.
Under mpiexec the ranks share each solve, and rank 0 reports.
"""

import argparse
import json
import os
import sys
import time
from pathlib import Path

from mpi4py import MPI

import paper_report
import paper_studies

import safem_fenicsx as safem

COMM = MPI.COMM_WORLD
PARTS = ("levels", "duration", "radius", "accuracy", "oregonator", "adaptive")


def parse_arguments():
    parser = argparse.ArgumentParser(
        description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter
    )
    parser.add_argument("parts", nargs="*", help=f"any of {', '.join(PARTS)}; by default all")
    parser.add_argument("--quick", action="store_true", help="short runs and at most 5 levels")
    parser.add_argument("--output", type=Path, default=Path("paper-results"), help="the folder")
    parser.add_argument("--seed", type=int, default=0)
    parser.add_argument("--memory", type=float, metavar="GB", help="the budget for one solve")
    parser.add_argument("--solver", choices=("direct", "mixed", "iterative"), default="direct")
    arguments = parser.parse_args()
    if unknown := set(arguments.parts) - set(PARTS):
        parser.error(f"{', '.join(sorted(unknown))} is no part. Choose from {', '.join(PARTS)}.")
    return arguments


def cached(part, run):
    """The results of one part, from its file if it has one."""
    path = run.folder / f"{part}.json"
    if not COMM.bcast(path.exists()):
        print(f"computing {part}", flush=True)
        start = time.process_time()
        results = getattr(paper_studies, part)(run)
        results["cpu_seconds"] = time.process_time() - start
        if COMM.rank == 0:
            path.write_text(json.dumps(results, indent=1))
    return json.loads(path.read_text()) if COMM.rank == 0 else None


def main():
    if COMM.rank > 0:
        sys.stdout = open(os.devnull, "w")
    arguments = parse_arguments()
    # Results of another size or seed must not be taken for these.
    folder = arguments.output / f"{'quick' if arguments.quick else 'full'}-seed-{arguments.seed}"
    folder.mkdir(parents=True, exist_ok=True)
    overrides = {"solver": arguments.solver, "memory": arguments.memory and 1e9 * arguments.memory}
    run = paper_studies.Run(folder, arguments.quick, arguments.seed, overrides)
    wanted = set(arguments.parts or PARTS)
    if "adaptive" in wanted:  # it measures the densities of that part
        wanted.add("oregonator")
    results = {part: cached(part, run) for part in PARTS if part in wanted}
    if COMM.rank == 0:
        paper_report.report(results, run)
        print(f"The plots and data are in {folder}.")


if __name__ == "__main__":
    try:
        main()
    except safem.MeshTooLargeError as error:
        raise SystemExit(f"{error}\nHere, try --solver mixed, or a larger --memory.") from None
