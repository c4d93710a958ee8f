"""Are the stated errors true? Seeded random networks against the master equation.

    ./run python benchmarks/unseen.py [--references FOLDER] [--rows FILE]

A result is one density, time or rate. The run fails if

1. a result with no warning is further from the master equation than 2 × stated + 0.005;
2. a tenth or more of all the warned results needed no warning;
3. a warned result's stated error is off by over a factor 3, or is a bound that is too low;
4. under 95% of the cases are solved without a warning;

or if a case crashes. Refusals and time-outs are listed. The networks are in tests/families.py and
tests/gene_families.py.
"""

import argparse
import dataclasses
import hashlib
import json
import math
import os
import pickle
import re
import signal
import subprocess
import sys
import time
import warnings
from collections.abc import Iterable, Iterator, Sequence
from pathlib import Path
from typing import Any

import numpy as np
from common import ROOT, print_table

import safem_fenicsx as safem

sys.path.append(str(ROOT / "tests"))
from families import Case, Family
from gene_families import FAMILIES
from lattice import Law

Row = dict[str, Any]
APPROXIMATION, ACCURACY = "ApproximationWarning", "AccuracyWarning"
WARNS_FROM = {"density": 0.05, "time": math.log(1.1), "rate": math.log(1.1)}
CLEAN = 0.95
REFERENCE_LIMIT = 300  # seconds


def prepared(family: Family, seed: int, folder: str | None) -> tuple[Case, Any]:
    """A case and the master equation's answer, kept for as long as their code is unchanged."""
    files = ("families.py", "gene_families.py", "lattice.py")
    code = b"".join((ROOT / "tests" / name).read_bytes() for name in files)
    name = f"{family.name}-{seed}-{hashlib.sha256(code).hexdigest()[:10]}.pickle"
    if folder and (Path(folder) / name).exists():
        return pickle.loads((Path(folder) / name).read_bytes())
    case = family.case(seed)
    both = case, family.reference(case)
    if folder:
        Path(folder).mkdir(parents=True, exist_ok=True)
        partial = Path(folder) / f"{name}.{os.getpid()}"
        partial.write_bytes(pickle.dumps(both))
        partial.replace(Path(folder) / name)
    return both


def analysed(family: Family, case: Case) -> Any:
    """The package's answer, with its defaults."""
    arguments = {
        "evolve": {"times": case.times},
        "first_passage": {"target": family.target},
        "spectrum": {"count": 2},
    }
    analysis = getattr(safem, family.analysis)
    return analysis(family.network(case), **arguments.get(family.analysis, {}))


def distance(family: Family, case: Case, exact: Law, p: safem.Density) -> float:
    """L1 over the states, plus the gap in absorbed probability."""
    mean, std = (np.array([by[name] for name in family.species]) for by in (p.mean, p.std))
    exact = exact.covering(mean - 5 * std, mean + 5 * std)  # the density may be somewhere else
    states = exact.states()
    ours = p.pdf(dict(zip(family.species, states.T, strict=True)))
    ours = np.where(family.process(case).ended(states), 0, ours)
    if ours.sum() > 0:
        ours *= (1 - p.absorbed) / ours.sum()
    return float(np.abs(ours - exact.table.ravel()).sum() + abs(p.absorbed - exact.absorbed))


def warnings_of(result: Any, issued: dict[str, str]) -> dict[str, str]:
    """The class of each warning that a result records; one that was not issued goes by its text."""
    return {
        text: issued.get(text, APPROXIMATION if "master equation" in text else ACCURACY)
        for text in result.diagnostics.warnings
    }


def compared(
    family: Family, case: Case, exact: Any, result: Any, issued: dict[str, str]
) -> Iterator[Row]:
    """A row for each density, time or rate of an answer."""

    def row(quantity: str, true: float, of: Any, model_error: Any, warned: dict[str, str]) -> Row:
        diagnostics = of.diagnostics
        unjudged = model_error is None or math.isnan(model_error)
        return {
            "quantity": quantity,
            "true": true,
            "stated": float(diagnostics.error_estimate + (0 if unjudged else model_error)),
            "error_estimate": diagnostics.error_estimate,
            "model_error": None if unjudged else model_error,
            "tol": diagnostics.tol,
            "discrete": diagnostics.discrete,
            "unknowns": diagnostics.dofs,
            "cells": diagnostics.cells,
            "trust": diagnostics.trust and dataclasses.asdict(diagnostics.trust),
            "warnings": [[kind, text] for text, kind in warned.items()],
        }

    def density(law: Law, p: safem.Density, warned: dict[str, str]) -> Row:
        trust = p.diagnostics.trust
        true = distance(family, case, law, p)
        return row("density", true, p, trust and trust.error, warned) | {"time": p.time}

    def number(quantity: str, ours: float, right: float, error: Any, warned: dict[str, str]) -> Row:
        true = abs(math.log(ours / right)) if ours > 0 else math.inf
        return row(quantity, true, result, error, warned) | {"value": ours, "exact": right}

    warned = warnings_of(result, issued) | issued
    if family.analysis == "solve":
        yield density(exact, result, warned)
    elif family.analysis == "evolve":
        # A warning about one time is neither a cover for the others nor needless there.
        own = [warnings_of(p, issued) for p in result]
        placed = {kind for each in own for kind in each.values()}
        general = {text: kind for text, kind in warned.items() if kind not in placed}
        for law, p, each in zip(exact, result, own, strict=True):
            yield density(law, p, each | general)
    elif family.analysis == "quasi_stationary":
        # Likewise for the density and the rate.
        def without(other: str, this: str) -> dict[str, str]:
            return {
                text: kind
                for text, kind in warned.items()
                if kind != APPROXIMATION or this in text or other not in text
            }

        yield density(exact[0], result, without("extinction rate", "L1"))
        error = getattr(result.diagnostics, "model_error", None)
        rate = result.extinction_rate
        yield number("rate", rate, exact[1], error, without("L1", "extinction rate"))
    elif family.analysis == "first_passage":
        yield number("time", result.mean, exact, result.model_error, warned)
    else:
        yield number("rate", -result.eigenvalues[1].real, exact, result.model_error, warned)


def measured(name: str, seed: int, limit: float, folder: str | None) -> list[Row]:
    """One case's rows. An alarm that nothing handles ends the process, even in compiled code."""
    family = FAMILIES[name]
    signal.setitimer(signal.ITIMER_REAL, REFERENCE_LIMIT)
    case, exact = prepared(family, seed, folder)
    signal.setitimer(signal.ITIMER_REAL, limit)
    begun = time.perf_counter()
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always")
        try:
            result = analysed(family, case)
        except safem.SafemError as error:
            result = error
    shared = {"seconds": time.perf_counter() - begun, "values": case.values}
    signal.setitimer(signal.ITIMER_REAL, REFERENCE_LIMIT)
    if isinstance(result, safem.SafemError):
        return [{"outcome": "refused", "message": f"{type(result).__name__}: {result}"} | shared]
    issued = {str(warning.message): warning.category.__name__ for warning in caught}
    rows = compared(family, case, exact, result, issued)
    return [{"outcome": "answered"} | row | shared for row in rows]


def serve() -> None:
    """Answer each line of JSON with one, in a process that may be lost."""
    answers = os.fdopen(os.dup(1), "w")
    os.dup2(2, 1)  # whatever the libraries print
    signal.signal(signal.SIGALRM, signal.SIG_DFL)
    for line in sys.stdin:
        rows = measured(*json.loads(line))
        signal.setitimer(signal.ITIMER_REAL, 0)
        print(json.dumps(rows, default=lambda value: value.tolist()), file=answers, flush=True)


def run(cases: Iterable[tuple[str, int]], limit: float, folder: str | None) -> Iterator[Row]:
    """The rows of some (family, seed) pairs, from a worker that is replaced whenever it dies."""
    waiting = list(cases)
    command, pipe = [sys.executable, __file__, "--serve"], subprocess.PIPE
    environment = {k: v for k, v in os.environ.items() if not k.startswith(("OMPI_", "PMIX_"))}
    environment |= {"OMP_NUM_THREADS": "1", "OPENBLAS_NUM_THREADS": "1"}
    while waiting:
        with subprocess.Popen(
            command, stdin=pipe, stdout=pipe, env=environment, text=True
        ) as worker:
            while waiting and worker.returncode is None:
                name, seed = waiting.pop(0)
                print(json.dumps([name, seed, limit, folder]), file=worker.stdin, flush=True)
                if line := worker.stdout.readline():
                    rows = json.loads(line)
                elif worker.wait() == -signal.SIGALRM:
                    rows = [{"outcome": "timed out", "message": f"over {limit:g} s"}]
                else:
                    rows = [{"outcome": "crashed", "message": f"exit status {worker.returncode}"}]
                for row in rows:
                    yield {"family": name, "seed": seed, "analysis": FAMILIES[name].analysis} | row


def texts(row: Row, kinds: Sequence[str] = (APPROXIMATION, ACCURACY)) -> list[str]:
    """A row's warnings of some classes."""
    return [text for kind, text in row.get("warnings", ()) if kind in kinds]


def silently_wrong(row: Row) -> bool:
    """The first criterion."""
    return "true" in row and not texts(row) and not row["true"] <= 2 * row["stated"] + 0.005


def needless(row: Row, share: float = 0.5) -> bool:
    """The second: the true error is under this share of the threshold that warns."""
    if texts(row, [APPROXIMATION]):
        return row["true"] < share * WARNS_FROM[row["quantity"]]
    return bool(texts(row)) and row["true"] < row["tol"]


def missized(row: Row) -> bool:
    """The third."""
    said = " ".join(texts(row))
    if "up to" in said:
        solver = row["error_estimate"] * (3 if "up to three times" in said else 1)
        bound = re.search(r"up to ([\d.]+)", said)
        return not row["true"] <= solver + (float(bound[1]) if bound else row["model_error"] or 0)
    return bool(texts(row)) and not row["true"] / 3 <= row["stated"] <= 3 * row["true"]


def report(rows: Sequence[Row]) -> bool:
    """Print the tables, and say whether the criteria hold."""
    columns = {
        "results": lambda row: "true" in row,
        "true ≤ 0.02": lambda row: row.get("true", math.inf) <= 0.02,
        "counted": lambda row: bool(row.get("discrete")),
        "warned": lambda row: bool(texts(row)),
        "(1) silently wrong": silently_wrong,
        "(2) needless": needless,
        "under the threshold": lambda row: needless(row, 1),
        "(3) wrong size": missized,
    } | {
        outcome: lambda row, outcome=outcome: row["outcome"] == outcome
        for outcome in ("refused", "timed out", "crashed")
    }

    def counts(group: Sequence[Row]) -> dict[str, Any]:
        seconds = {(row["family"], row["seed"]): row.get("seconds", math.nan) for row in group}
        known = [value for value in seconds.values() if not math.isnan(value)]
        tally = {title: sum(map(holds, group)) for title, holds in columns.items()}
        return {"cases": len(seconds), **tally, "median s": np.median(known) if known else ""}

    groups = {row["family"]: [] for row in rows}
    for row in rows:
        groups[row["family"]].append(row)
    total = counts(rows)
    print_table(
        ["family", *total],
        ([name, *counts(group).values()] for name, group in (groups | {"total": rows}).items()),
    )
    faults = ["(1) silently wrong", "(2) needless", "(3) wrong size"]
    print_table(
        ["family", "seed", "what", "quantity", "true", "stated", "message"],
        (
            [row["family"], str(row["seed"]), title]
            + [row.get(key, "") for key in ("quantity", "true", "stated", "message")]
            for title in [*faults, "refused", "timed out", "crashed"]
            for row in filter(columns[title], rows)
        ),
    )
    allowed = dict.fromkeys([*faults, "crashed"], 1) | {faults[1]: max(total["warned"] / 10, 1)}
    print()
    for title, under in allowed.items():
        print(f"{title}: {total[title]}, {'passed' if total[title] < under else 'FAILED'}")
    doubted = {(row["family"], row["seed"]) for row in rows if "true" not in row or texts(row)}
    clean = 1 - len(doubted) / total["cases"]
    print(f"(4) solved without a warning: {clean:.1%}, {'passed' if clean >= CLEAN else 'FAILED'}")
    return clean >= CLEAN and all(total[title] < under for title, under in allowed.items())


def main() -> None:
    """Run the cases and print the tables."""
    parser = argparse.ArgumentParser(
        description=__doc__,
        epilog=f"families: {' '.join(FAMILIES)}",
        formatter_class=argparse.RawDescriptionHelpFormatter,
    )
    add = parser.add_argument
    add("--families", nargs="+", choices=FAMILIES, default=list(FAMILIES), metavar="NAME")
    add("--count", type=int, help="cases per family; by default 18 for solve, otherwise 8")
    add("--first", type=int, default=0, help="the first seed")
    add("--references", metavar="FOLDER", help="keeps the master equation's solutions")
    add("--rows", metavar="FILE", default=os.devnull, help="gets a line of JSON for each result")
    add("--limit", type=float, default=60, help="seconds that the package may take for a case")
    add("--serve", action="store_true", help=argparse.SUPPRESS)
    options = parser.parse_args()
    if options.serve:
        return serve()
    if options.first < 0 or options.limit <= 0 or (options.count is not None and options.count < 1):
        parser.error("--count and --limit must be positive, and --first not negative")
    cases = [
        (name, options.first + i)
        for name in options.families
        for i in range(options.count or (18 if FAMILIES[name].analysis == "solve" else 8))
    ]
    rows = []
    with open(options.rows, "w") as file:
        for row in run(cases, options.limit, options.references):
            rows.append(row)
            print(json.dumps(row), file=file, flush=True)
    sys.exit(0 if report(rows) else 1)


if __name__ == "__main__":
    main()
