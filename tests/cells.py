"""Measured cells, drawn from laws that are known without the solver, and those likelihoods."""

import genes
import numpy as np
import scipy.linalg
import scipy.optimize
import scipy.stats

from safem_fenicsx import Event

INDUCED = {"transcription": 6.0, "translation": 3.0, "decay": 0.4}


def supply(k=10.0, *events):
    """Its stationary law is Poisson, with a mean of k / g."""
    return genes.network({"-> M": "k", "M ->": "g"}, {"k": k, "g": 1}, events=events)


def bursts(a=1.0, b=10.0):
    """Its stationary law is negative binomial."""
    return genes.network({"-> {geometric(b)} M": "a", "M ->": 1}, {"a": a, "b": b})


def burst_law(a, b):
    return scipy.stats.nbinom(a, 1 / (1 + b))


def two_state_cells(on, off, k, cells, seed):
    random = np.random.default_rng(seed)
    return random.poisson(k * random.beta(on, off, cells))


def induced_gene(**values):
    """A two-stage gene that is silent until time 1."""
    rates = {"-> M": "transcription * inducer", "M ->": 1, "M -> M + P": "translation"}
    parameters = INDUCED | {"inducer": 0} | values
    return genes.network(rates | {"P ->": "decay"}, parameters, events=[Event(1, {"inducer": 1})])


def induced_cells(times, cells, seed):
    """So many at each time, from the life of each messenger and each protein."""
    random, rows = np.random.default_rng(seed), []
    transcription, translation, decay = INDUCED.values()
    for time in np.repeat(times, cells):
        ages = random.uniform(0, time - 1, random.poisson(transcription * (time - 1)))
        lives = np.minimum(random.exponential(size=len(ages)), ages)
        left = np.exp(-decay * (ages - lives)) - np.exp(-decay * ages)
        rows.append((time, (lives == ages).sum(), random.poisson(translation / decay * left.sum())))
    return dict(zip(("time", "M", "P"), np.transpose(rows), strict=True))


def most_likely(log_likelihood, guess):
    """The positive values of a likelihood's maximum, the maximum, and their standard errors."""

    def cost(logs):
        return -log_likelihood(*np.exp(logs))

    options = {"xatol": 1e-8, "fatol": 1e-10}
    found = scipy.optimize.minimize(cost, np.log(guess), method="Nelder-Mead", options=options)
    steps = 1e-3 * np.eye(len(guess))
    curvature = [
        [
            sum(s * t * cost(found.x + s * u + t * v) for s in (1, -1) for t in (1, -1))
            for u in steps
        ]
        for v in steps
    ]
    widths = np.sqrt(np.diag(scipy.linalg.inv(np.array(curvature) / 4e-6)))
    return np.exp(found.x), -found.fun, np.exp(found.x) * widths


def stimulated():
    """A two-state gene whose activation steps up at time 0."""
    rates = {"F -> G": "on", "G -> F": "off", "G -> G + M": "make", "M ->": "decay"}
    values = {"on": 0.02, "on1": 0.05, "off": 0.1, "make": 10, "decay": 0.02}
    return genes.network(rates, values, initial={"F": 1}, events=[Event(0, {"on": "on1"})])
