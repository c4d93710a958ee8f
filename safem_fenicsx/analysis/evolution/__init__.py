"""The density over time.

Time is divided into windows, each with a discretisation of its own. From the top down:

- ``_evolve`` checks the question (``_start``), and chooses what to count from an ``_outlook``.
  Each try begins with a ``_conversion`` of the start, and gives a ``_course``.
- With events, each of the ``_legs`` between two is such an evolution, joined by a ``_handover``.
- ``_on_lattices`` makes the results of the ``_lattice_march``, if every species is counted.
- ``_on_meshes`` makes them otherwise. Its ``_march`` goes from window to window, and keeps what
  they give in a ``_history``.
- For each it picks ``_coordinates``, perhaps a ``_moving_frame``, and lets ``_pilot_runs`` go
  ahead for as long as the ``_window_plan`` can use them.
- ``_attempt`` solves a ``_window``: ``_stepping``, its ``_mass_balance`` and its ``_error_budget``.
- ``_deposits`` follows what was absorbed. ``_trust`` compares with the master equation, with the
  help of ``_switching`` and, for a hybrid, ``_layer_gaps``.

Whatever depends on the kind of a density's field goes through ``_mesh_densities``.
"""

from safem_fenicsx.analysis.evolution._evolve import evolve, evolved
from safem_fenicsx.analysis.evolution._schedule import breakpoints
from safem_fenicsx.analysis.evolution._start import checked_times

__all__ = ["evolve"]
