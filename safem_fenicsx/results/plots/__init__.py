"""Figures. Matplotlib is imported only when one is drawn."""

from safem_fenicsx.results.plots._axes import PLAIN, legend, log_decades, name_x, one_or_all, panels
from safem_fenicsx.results.plots._bifurcation import Column, draw_bifurcations
from safem_fenicsx.results.plots._currents import draw_current
from safem_fenicsx.results.plots._densities import bars, draw_marginals, draw_selection, draw_slices
from safem_fenicsx.results.plots._functions import draw_function
from safem_fenicsx.results.plots._histograms import draw_comparison
from safem_fenicsx.results.plots._isosurfaces import draw_isosurfaces
