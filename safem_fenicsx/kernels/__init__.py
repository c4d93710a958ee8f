"""Compiled code that serves every network: laws as tables, small matrices, and their cache."""

from safem_fenicsx.kernels._algebra import (
    COVARIANCE,
    HALF,
    RAMP,
    RESPONSE_MATRICES,
    WHOLE,
    add,
    copy,
    fastest_rate,
    gathered_noise,
    linear_response,
    nonlinear_correction,
    ramp_response,
    row_times,
    solve,
)
from safem_fenicsx.kernels._bounds import bound_rates
from safem_fenicsx.kernels._compile import compiled, inlined, kernel
from safem_fenicsx.kernels._program import Kinetics, kinetics_of
from safem_fenicsx.kernels._rates import (
    WALL_ROUNDING,
    cut_off,
    diffusion_of,
    drift_of,
    operate,
    propensities,
    rates_at,
    run_program,
    term_value,
)
