"""Tables and plots of what paper_studies.py computed, beside the figures that the paper prints."""

from mpi4py import MPI

import matplotlib.pyplot as plt
import numpy as np
from paper_studies import OREGONATOR, OREGONATOR_START

import safem_fenicsx as safem

CONVERGENCE = {"levels": "levels $H$", "duration": "run length $T$", "radius": r"radius $\beta_1$"}
DPI = 90


def report(results, run):
    """Print a table for each part in ``results``, and draw the plots into the run's folder."""
    studies = {part: results[part] for part in CONVERGENCE if part in results}
    for study in studies.values():
        convergence_table(study)
    if studies:
        convergence_plot(studies).savefig(run.folder / "paper_chain.png", dpi=DPI)
    if "accuracy" in results:
        chain_table(results["accuracy"])
    if "oregonator" in results:
        oregonator_table(results["oregonator"])
        p = safem.load_density(run.oregonator_file("fine"), comm=MPI.COMM_SELF)
        figure = oregonator_plot(p, results["oregonator"]["time_averages"], run.seed)
        figure.savefig(run.folder / "paper_oregonator.png", dpi=DPI)
        p.plot_slices("X3", log=True)[0].figure.savefig(run.folder / "paper_slices.png", dpi=DPI)
    if "adaptive" in results:
        adaptive_table(results["adaptive"], results["oregonator"])


def convergence_table(study):
    columns = {
        study["name"]: "value",
        "Unknowns": "dofs",
        "L2 from the last row": "difference",
        "True L2": "l2_error",
        "True L2, relative": "relative_l2_error",
        "True L1": "l1_error",
        "Estimated L1": "error_estimate",
    }
    print_table(columns, [[row[key] for key in columns.values()] for row in study["rows"]])


def chain_table(test):
    coarse, fine = test["coarse"], test["fine"]
    rows = [
        ("L2 difference", "1.99e-4", test["difference"]),
        ("L2 norm", "4.51e-3", fine["l2_norm"]),
        ("Exact L2 norm", "", fine["exact_l2_norm"]),
        ("Relative difference", "4.41e-2", test["relative_difference"]),
        ("Unknowns, coarse and fine", "", [coarse["dofs"], fine["dofs"]]),
        ("True relative L2 errors", "", [coarse["relative_l2_error"], fine["relative_l2_error"]]),
    ]
    print_table(("Linear chain", "Paper", "Here"), rows)


def oregonator_table(test):
    fine, mesh = test["fine"], test["mesh"]
    rows = [
        ("Time averages of the run", "47.7, 211.5, 2.4e4", test["time_averages"]),
        ("Means of the density", "", fine["mean"]),
        ("Cuboids", "4.79e6 / 6", mesh["cuboids"]),
        ("Corners of cuboids", "8.65e5", mesh["vertices"]),
        ("Of which hanging", "1.17e5", mesh["hanging"]),
        ("Of which free", "7.48e5", mesh["free"]),
        ("Free nodes over the full grid", "4.4%", f"{mesh['free'] / mesh['full_grid']:.1%}"),
        ("Tetrahedra", "4.79e6", fine["cells"]),
        ("Unknowns", "7.48e5", fine["dofs"]),
        ("L2 norm", "", fine["l2_norm"]),
        ("Its square", "1.74e-8", fine["l2_norm"] ** 2),
        ("L2 difference", "", test["difference"]),
        ("Its square", "2.89e-11", test["difference"] ** 2),
        ("Ratio of the squares", "1.66e-3", test["relative_difference"] ** 2),
        ("Relative difference", "√1.66e-3 = 4.1e-2", test["relative_difference"]),
    ]
    print_table(("Oregonator", "Paper", "Here"), rows)


def adaptive_table(study, test):
    chain, coarse, fine = study["chain"], test["coarse"], test["fine"]
    rows = [
        (name, p["settings"]["degree"], p["dofs"], p["error_estimate"], error)
        for name, p, error in [
            ("Chain, adaptive", chain, chain["relative_l2_error"]),
            (f"Oregonator, H = {coarse['settings']['H']}", coarse, study["errors"][0]),
            (f"Oregonator, H = {fine['settings']['H']}", fine, study["errors"][1]),
            ("Oregonator, adaptive", study["oregonator"], "the reference"),
        ]
    ]
    print_table(("Solve", "Degree", "Unknowns", "Estimated L1", "Relative L2 error"), rows)


def print_table(header, rows):
    """A table in Markdown."""

    def text(value):
        if isinstance(value, list):
            return "; ".join(map(text, value))
        if isinstance(value, float):
            return f"{value:.2e}" if 0 < value < 0.1 else f"{float(f'{value:.4g}'):,g}"
        return f"{value:,}" if isinstance(value, int) else value

    print()
    for row in (header, ["---"] * len(header), *rows):
        print("| " + " | ".join(map(text, row)) + " |")


def convergence_plot(studies):
    size = (4 * len(studies), 4.1)
    figure, axes = plt.subplots(1, len(studies), figsize=size, layout="constrained", squeeze=False)
    for ax, (part, study) in zip(axes[0], studies.items(), strict=True):
        values, differences, errors = (
            np.array([row[key] for row in study["rows"]])
            for key in ("value", "difference", "l2_error")
        )
        ax.semilogy(values, errors, "s-", color="C1", label="from the exact density")
        differ = differences > 1e-9 * errors  # the others have the reference's own mesh
        reference = f"from {CONVERGENCE[part].split()[-1]} = {values[-1]:g}, as in the paper"
        ax.semilogy(values[differ], differences[differ], "o-", color="C0", label=reference)
        if part == "levels":
            slope = 0.4 * errors[-1] * 4.0 ** (values[-1] - values[-3:])
            ax.semilogy(values[-3:], slope, ":", color="grey", label="second order")
        else:
            ax.set_xscale("log")
        ax.set(xlabel=CONVERGENCE[part], ylabel="L2 distance")
        ax.grid(alpha=0.3)
        ax.legend(fontsize="small", loc="lower left", bbox_to_anchor=(0, 1), frameon=False)
    return figure


def oregonator_plot(p, averages, seed):
    figure, axes = plt.subplots(2, 2, figsize=(10, 7.2), layout="constrained")
    course, *planes = axes.flat
    run = safem.sampling.simulate(
        OREGONATOR,
        starts=OREGONATOR_START,
        T=300,
        Q=4,
        B=1e3,
        sampler="gillespie",
        seed=seed,
        comm=MPI.COMM_SELF,
    )
    for name, average in zip(run.coordinates, averages, strict=True):
        course.plot(run.times - run.B, run[name] / average, label=name, linewidth=1)
    course.set(xlabel="time", ylabel="count over its time average")
    course.margins(x=0, y=0.2)
    course.set_ylim(bottom=0)
    course.legend(ncols=3, loc="upper center")
    for ax, pair in zip(planes, [("X1", "X2"), ("X1", "X3"), ("X2", "X3")], strict=True):
        p.marginal(pair).plot(ax, log=True)
    return figure
