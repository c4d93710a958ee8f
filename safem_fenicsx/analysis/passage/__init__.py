"""Runs that end: first passages, and the density conditioned on survival."""

from safem_fenicsx.analysis.passage._first_passage import first_passage, passage_times
from safem_fenicsx.analysis.passage._quasi_stationary import quasi_stationary
