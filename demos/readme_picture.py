"""Draw the README's picture: the Oregonator, from a noisy run to its stationary density.

python demos/readme_picture.py docs/figures/readme.png
"""

import argparse

from mpi4py import MPI

import matplotlib.pyplot as plt

import safem_fenicsx as safem

parser = argparse.ArgumentParser(description="Draw the README's picture.")
parser.add_argument("output", help="the image file to write")
arguments = parser.parse_args()

network = safem.models.oregonator()
run = safem.sampling.simulate(network, starts=network.initial, T=250, Q=5, B=100)
p = safem.solve(network)
if MPI.COMM_WORLD.rank > 0:  # each rank has the whole result, so one can draw it alone
    raise SystemExit
print(p)

# Placed by hand, as automatic layouts take no account of the labels of 3D axes.
figure = plt.figure(figsize=(12.5, 4.1))
courses = figure.subplots(
    3, sharex=True, gridspec_kw={"left": 0.062, "right": 0.28, "bottom": 0.13, "top": 0.88}
)
space = figure.add_axes((0.31, 0.01, 0.37, 1.02), projection="3d", elev=20, azim=-135)
plane = figure.add_axes((0.725, 0.13, 0.26, 0.75))

for ax, name, shade in zip(courses, run.coordinates, (0.75, 0.45, 0.1), strict=True):
    ax.plot(run.times - run.B, run[name], color=plt.cm.plasma(shade), linewidth=0.8)
    ax.set_ylabel(name)
    ax.margins(x=0)
    ax.spines[["top", "right"]].set_visible(False)
courses[-1].set_xlabel("time")
figure.align_ylabels(courses)

p.plot_isosurfaces(space)
space.patch.set_visible(False)
space.legend(
    handles=space.get_legend().legend_handles,
    loc="lower center",
    ncols=3,
    frameon=False,
    fontsize="small",
    handlelength=1,
)
p.marginal("X2", "X3").plot(plane, cmap="plasma")

for x, heading in [
    (0.17, "A stochastic run"),
    (0.5, "Its stationary density"),
    (0.835, "A marginal"),
]:
    figure.text(x, 0.94, heading, ha="center", fontsize="x-large")
figure.savefig(arguments.output, dpi=110)
