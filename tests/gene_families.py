"""More families for `families`: networks with promoters, bursts and other scarce species."""

import lattice
import numpy as np
import scipy.optimize
import scipy.stats
from families import FAMILIES, REACHED, Case, between, family, law, mass, top

from safem_fenicsx import Reaction

__all__ = ["FAMILIES"]


def _promoter(*rest):
    """A gene that is off (F) or on (G), as the first of the species."""
    return [
        mass("F -> G", "on", (1, *rest), lambda s: s.on * (1 - s.G)),
        mass("G -> F", "off", (-1, *rest), lambda s: s.off * s.G),
    ]


def _switching(rng, low=0.01, high=100):
    on = between(rng, low, high)
    return {"on": on, "off": on * between(rng, 0.1, 10)}


def _active(values):
    return values["on"] / (values["on"] + values["off"])


TWO_STATES = [
    *_promoter(0),
    mass("G -> G + X", "k", (0, 1), lambda s: s.k * s.G),
    mass("X ->", 1, (0, -1), lambda s: s.X),
]


@family("G X", TWO_STATES)
def two_state_gene(rng):
    k = between(rng, 3, 2000)
    values = _switching(rng) | {"k": k}
    return Case(values, (1, k * _active(values)), (1, top(k)))


THREE_STAGES = [
    *_promoter(0, 0),
    mass("G -> G + M", "k", (0, 1, 0), lambda s: s.k * s.G),
    mass("M ->", "g", (0, -1, 0), lambda s: s.g * s.M),
    mass("M -> M + X", "c", (0, 0, 1), lambda s: s.c * s.M),
    mass("X ->", 1, (0, 0, -1), lambda s: s.X),
]


@family("G M X", THREE_STAGES)
def three_stage_gene(rng):
    g, m, c = between(rng, 2, 15), between(rng, 1, 15), between(rng, 2, 70)
    values = _switching(rng, 0.3, 30) | {"k": g * m, "g": g, "c": c}
    return Case(
        values,
        (1, m * _active(values), c * m * _active(values)),
        (1, top(m), top(c * m, 1 + c / g)),
    )


@family(
    "B X",
    [
        mass("F + X -> B", "bind", (1, -1), lambda s: s.bind * (1 - s.B) * s.X),
        mass("B -> F + X", "free", (-1, 1), lambda s: s.free * s.B),
        mass("F -> F + X", "k", (0, 1), lambda s: s.k * (1 - s.B)),
        mass("B -> B + X", "leak", (0, 1), lambda s: s.leak * s.B),
        mass("X ->", 1, (0, -1), lambda s: s.X),
    ],
)
def self_repression(rng):
    k, free = between(rng, 10, 20_000), between(rng, 0.1, 1e5)
    values = {"k": k, "leak": k * between(rng, 1e-3, 0.2), "free": free}
    half = k / between(rng, 1, 20)
    mean = scipy.optimize.brentq(lambda x: (k * half + values["leak"] * x) / (half + x) - x, 0, k)
    return Case(values | {"bind": free / half}, (1, mean), (1, top(k)))


def _open(s):
    return np.maximum(1 - s.A - s.B, 0)


@family(
    "A B U V",
    [
        mass("F + U -> A", "bind", (1, 0, -1, 0), lambda s: s.bind * _open(s) * s.U),
        mass("F + V -> B", "bind", (0, 1, 0, -1), lambda s: s.bind * _open(s) * s.V),
        mass("A -> F + U", "free", (-1, 0, 1, 0), lambda s: s.free * s.A),
        mass("B -> F + V", "free", (0, -1, 0, 1), lambda s: s.free * s.B),
        law(
            "-> U", "u * (F + A + leak * B)", (0, 0, 1, 0), lambda s: s.u * (1 - s.B + s.leak * s.B)
        ),
        law(
            "-> V", "v * (F + B + leak * A)", (0, 0, 0, 1), lambda s: s.v * (1 - s.A + s.leak * s.A)
        ),
        mass("U ->", 1, (0, 0, -1, 0), lambda s: s.U),
        mass("V ->", 1, (0, 0, 0, -1), lambda s: s.V),
    ],
)
def exclusive_switch(rng):
    u, free = between(rng, 8, 120), between(rng, 0.1, 100)
    values = {"u": u, "v": u * rng.uniform(0.8, 1.2), "leak": between(rng, 0.003, 0.3)}
    values |= {"free": free, "bind": free / u * between(rng, 2, 50)}
    return Case(values, (1, 0, u, 1), (1, 1, top(u), top(1.2 * u)))


@family(
    "C X",
    [
        mass("-> X", "k", (0, 1), lambda s: s.k),
        mass("X ->", 1, (0, -1), lambda s: s.X),
        mass("E + X -> C", "bind", (1, -1), lambda s: s.bind * np.maximum(s.n - s.C, 0) * s.X),
        mass("C -> E + X", "free", (-1, 1), lambda s: s.free * s.C),
        mass("C -> E", "cat", (-1, 0), lambda s: s.cat * s.C),
    ],
)
def few_enzymes(rng):
    n, k = int(rng.integers(1, 11)), between(rng, 10, 20_000)
    cat = k / n * between(rng, 0.3, 3)
    values = {"n": n, "k": k, "cat": cat, "free": cat * between(rng, 0.1, 10)}
    half = k / between(rng, 1, 30)
    mean = scipy.optimize.brentq(lambda x: k - x - n * cat * x / (half + x), 0, k)
    return Case(values | {"bind": (cat + values["free"]) / half}, (0, mean), (n, top(k)), {"E": n})


@family("X", [(Reaction("-> {geometric(b)} X", rate="a"), 0, None), mass("X ->", 1, -1, None)])
def geometric_bursts(rng):
    a, b = between(rng, 0.1, 3000), between(rng, 0.5, 200)
    exact = scipy.stats.nbinom(a, 1 / (1 + b))
    table = exact.pmf(np.arange(exact.ppf(1 - lattice.RIM / 10)))
    return Case({"a": a, "b": b}, (a * b,), law=lattice.Law(np.zeros(1, dtype=int), table))


@family(
    "A B C X",
    [
        mass(equation, constant, 0, None)
        for equation, constant in zip(
            ["-> A", "A -> B", "B -> C", "C -> X", "X ->"], ["k", "a", "b", "c", 1], strict=True
        )
    ],
)
def scarce_chain(rng):
    k, means = between(rng, 0.5, 100), [between(rng, 0.05, 3) for _ in range(3)]
    values = {"k": k} | {name: k / mean for name, mean in zip("abc", means, strict=True)}
    return Case(values, (*means, k), poisson=(*means, k))


@family("G X", TWO_STATES, "evolve")
def promoter_induction(rng):
    k = between(rng, 5, 300)
    values, times = _switching(rng, 0.1, 10) | {"k": k}, (between(rng, 0.2, 1), between(rng, 2, 6))
    return Case(values, (0, 0), (1, top(k)), {"F": 1}, times)


@family("G X", TWO_STATES, "first_passage", **REACHED)
def promoter_threshold(rng):
    k = between(rng, 10, 1000)
    values = _switching(rng, 0.1, 5) | {"k": k, "goal": round(k * rng.uniform(0.4, 0.9))}
    return Case(values, (0, 0), (1, top(k)), {"F": 1})


@family("B X", FAMILIES["self_repression"].steps, "spectrum")
def repression_rate(rng):
    case = self_repression(rng)
    speed = between(rng, 0.01, 0.1) / case.values["free"]  # so slow that the mode is real
    slowed = {name: speed * case.values[name] for name in ("bind", "free")}
    return case._replace(values=case.values | slowed)
