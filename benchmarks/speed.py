"""The time of ``solve``: the built-in models, and the chain at any copy number.

    ./run python benchmarks/speed.py

The targets: one or two species in under 1 s; 1e8 molecules in under twice the time of 1e2.
"""

from collections.abc import Iterator

from common import print_table, timed

import safem_fenicsx as safem

SMALL = [
    "birth_death",
    "dimerisation",
    "schloegl",
    "gene_expression",
    "toggle_switch",
    "brusselator",
]


def solve(name: str, *arguments: float, tol: float = 1e-2) -> tuple:
    """Seconds, unknowns and error estimate, with warm caches."""
    model = getattr(safem.models, name)
    seconds, p = timed(lambda: safem.solve(model(*arguments), tol=tol), repeats=3)
    return seconds, p.diagnostics.dofs, p.diagnostics.error_estimate


def copy_numbers() -> Iterator[tuple]:
    """The chain, whose species have about 100 molecules for each unit of volume."""
    first = None
    for power in (2, 4, 6, 8):
        seconds, *rest = solve("linear_chain", 10.0 ** (power - 2))
        first = first or seconds
        yield f"1e{power}", seconds, *rest, seconds / first


def main() -> None:
    """Print the tables."""
    columns = ["Seconds", "Unknowns", "Error estimate"]
    cases = [(name, 1e-2) for name in (*SMALL, "linear_chain", "oregonator")]
    rows = (
        (name, f"{tol:.0e}", *solve(name, tol=tol))
        for name, tol in [*cases, ("linear_chain", 1e-3)]
    )
    print_table(["Model", "tol", *columns], rows)
    print_table(["Molecules", *columns, "Against 1e2"], copy_numbers())


if __name__ == "__main__":
    main()
