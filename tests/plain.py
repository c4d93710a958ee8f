"""The analyses with every species continuous, for tests of the Fokker-Planck equation itself."""

import functools

import safem_fenicsx as safem

solve, first_passage, quasi_stationary, spectrum, sensitivity, sweep, evolve = (
    functools.partial(getattr(safem, name), discrete=[])
    for name in "solve first_passage quasi_stationary spectrum sensitivity sweep evolve".split()
)
