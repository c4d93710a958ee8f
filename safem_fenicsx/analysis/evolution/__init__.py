"""The density over time.

Time is divided into windows, each with a discretisation of its own. From the top down:

- ``_evolve`` checks the question (``_start``), marches, and makes the results.
- ``_march`` goes from window to window, and keeps what they give in a ``_history``.
- For each it picks ``_coordinates``, perhaps a ``_moving_frame``, and lets ``_pilot_runs`` go
  ahead for as long as the ``_window_plan`` can use them.
- ``_attempt`` solves a ``_window``: ``_stepping``, its ``_mass_balance`` and its ``_error_budget``.
- ``_deposits`` follows what was absorbed. ``_trust`` compares with the master equation.

Whatever reads a density as a field on a mesh goes through ``_mesh_densities``, or is in ``_trust``
and ``_switching``.
"""

from safem_fenicsx.analysis.evolution._evolve import evolve

__all__ = ["evolve"]
