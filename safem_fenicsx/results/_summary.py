"""A density in a few lines, for a terminal or for Jupyter."""

import math
from typing import TYPE_CHECKING

from safem_fenicsx.model import listed
from safem_fenicsx.results._report import Report, titled

if TYPE_CHECKING:
    from safem_fenicsx.results._density import Density

_COLUMNS = ("species", "mean", "std. deviation")


def title(density: "Density") -> str:
    """The model's name, if it has one, and what kind of density this is."""
    kind = "stationary density" if density.time is None else f"density at time {density.time:g}"
    return titled(density.network, kind if density.extinction_rate is None else f"quasi-{kind}")


def report(density: "Density") -> Report:
    """The title, the moments and the diagnostics."""
    heading = f"{title(density)} of {listed(density.coordinates)}"
    return Report(heading, _COLUMNS, _moment_rows(density), _other_rows(density))


def _moment_rows(density: "Density") -> list[tuple[str, str, str]]:
    rows = []
    for (name, mean), std in zip(density.mean.items(), density.std.values(), strict=True):
        # A mean far beyond the width needs more digits to place the density.
        extra = int(math.log10(abs(mean) / std)) - 2 if abs(mean) > 1e3 * std > 0 else 0
        digits = min(max(6 + extra, len(f"{abs(mean):.0f}")), 16)
        rows.append((name, f"{mean:.{digits}g}", f"{std:.6g}"))
    return rows


def _other_rows(density: "Density") -> list[tuple[str, str]]:
    rows = [("absorbed", f"{density.absorbed:.6g}")] if density.absorbed else []
    if rate := density.extinction_rate:
        rows.append(("extinction rate", f"{rate:.6g} (mean lifetime {1 / rate:.6g})"))
    return rows + density.diagnostics.rows()
