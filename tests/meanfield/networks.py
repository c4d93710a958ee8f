"""Networks of many species whose behaviour is known."""

from safem_fenicsx import Network, Reaction


def mass_action(rates, **options):
    return Network([Reaction(equation, rate=rate) for equation, rate in rates.items()], **options)


def laws(*pairs, **options):
    return Network([Reaction(equation, propensity=law) for equation, law in pairs], **options)


def chain(length, source="-> X0", inflow=1000.0):
    """The rates of a pathway in which species i passes its molecules on at the rate i + 1."""
    steps = {f"X{i} -> X{i + 1}": i + 1.0 for i in range(length - 1)}
    return {source: inflow} | steps | {f"X{length - 1} ->": float(length)}


def epidemic(stages, infection):
    """SIS with so many infectious stages, each of the mean length 1 / stages, among 1000."""
    rates = {f"S + I{i} -> I0 + I{i}": infection / 1000 for i in range(stages)}
    rates |= {f"I{i} -> I{i + 1}": stages for i in range(stages - 1)}
    return mass_action(rates | {f"I{stages - 1} -> S": stages}, initial={"S": 950, "I0": 50})
