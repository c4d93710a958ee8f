"""Networks with scarce species, and their laws: closed forms, or the master equation on a box."""

import lattice
import numpy as np
import scipy.linalg
import scipy.stats
from gene_families import FAMILIES

from safem_fenicsx import Network, Reaction


def network(rates, parameters=None, **options):
    """From equations and their rate constants."""
    return Network([Reaction(e, rate=rate) for e, rate in rates.items()], parameters, **options)


def two_state(on, off, k):
    """A promoter, off (F) or on (G), and its mRNA."""
    rates = {"F -> G": "on", "G -> F": "off", "G -> G + M": "k", "M ->": 1}
    return network(rates, {"on": on, "off": off, "k": k}, initial={"F": 1})


def beta_poisson(on, off, k, counts):
    """Its law: Poisson, with a mean of k times a Beta variable. By Gauss-Jacobi quadrature."""
    degrees = np.arange(1, 400)
    total = 2 * degrees + on + off - 2
    middle = np.append((on - off) / (on + off), (on - off) * (on + off - 2) / total / (total + 2))
    beside = 4 * degrees * (degrees + on - 1) * (degrees + off - 1) / total**2 / (total + 1)
    beside[1:] *= (degrees + on + off - 2)[1:] / (total - 1)[1:]
    nodes, vectors = scipy.linalg.eigh_tridiagonal(middle, np.sqrt(beside))
    return (
        scipy.stats.poisson.pmf(counts[:, None], k * np.maximum(nodes + 1, 0) / 2) @ vectors[0] ** 2
    )


def three_stage(proteins):
    """A promoter, about ten mRNAs, and so many proteins on average."""
    rates = {"F -> G": 4, "G -> F": 2, "G -> G + M": 150, "M ->": 10, "M -> M + P": proteins / 10}
    return network(rates | {"P ->": 1}, initial={"F": 1})


def toggle(proteins):
    """Two genes whose proteins each shut the other's promoter, leaving a tenth of its activity."""
    reactions = []
    for own, other in ("UV", "VU"):
        reactions += [
            Reaction(f"G{own} -> R{own}", propensity=f"30 * G{own} * ({other} / (0.3 * n))^3"),
            Reaction(f"R{own} -> G{own}", rate=30),
            Reaction(f"-> {own}", propensity=f"n * (G{own} + 0.1 * R{own})"),
            Reaction(f"{own} ->", rate=1),
        ]
    return Network(reactions, {"n": proteins}, {"GU": 1, "GV": 1})


def member(name, start, upper, others=None, **values):
    """One network of a family, and the master equation's law."""
    family = FAMILIES[name]
    case = family.case(0)._replace(values=values, start=start, upper=upper, others=others)
    return family.network(case), family.species, lattice.stationary(family.process(case))


def distance(p, species, law):
    """The L1 distance of a density from a law, with what it holds beyond the law's box."""
    ours = p.pdf(dict(zip(species, law.states().T, strict=True)))
    return np.abs(ours - law.table.ravel()).sum() + abs(1 - ours.sum())


def stated(p):
    """The most that a density says it is off by."""
    return p.diagnostics.tol + p.diagnostics.trust.error
