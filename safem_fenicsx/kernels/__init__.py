"""Compiled code that serves every network: its cache, rate laws and random numbers."""

from safem_fenicsx.kernels._algebra import (
    IDENTITY,
    ORIGIN,
    ZERO,
    Matrix,
    Vector,
    add,
    add_outer,
    apply,
    combine,
    dot,
    fastest_rate,
    product,
    responses,
    row,
    solve,
    store,
    transpose,
    trapezoidal_step,
)
from safem_fenicsx.kernels._compile import cached, call_rates, compiled, kernel, load
from safem_fenicsx.kernels._kinetics import (
    CEILING,
    CLOCK,
    COUNTERS,
    EVENTS,
    MAXIMUM,
    MINIMUM,
    STATE,
    STEP,
    Kinetics,
    allowed,
    drift_jacobian,
    evaluate,
    kinetics_of,
    move_to,
    padded,
    propensities,
    slack,
    with_row,
)
from safem_fenicsx.kernels._random import normal_pair, poisson, uniform
from safem_fenicsx.kernels._source import gillespie_source
