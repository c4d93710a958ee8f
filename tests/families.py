"""Families of seeded random networks, each of one structure, with the question to ask of them.

Every reaction is written twice: for the package, and as a jump and a propensity for `lattice`.
"""

import zlib
from collections.abc import Callable
from typing import NamedTuple

import lattice
import numpy as np
import scipy.optimize

from safem_fenicsx import Network, Reaction


class Case(NamedTuple):
    """The numbers of one network."""

    values: dict
    start: tuple  # of the family's species
    upper: tuple | None = None  # a first guess of the highest counts
    others: dict | None = None  # starting counts of the species that conserved totals fix
    times: tuple = ()
    poisson: tuple = ()  # the means, where the law is a product of Poisson laws
    law: lattice.Law | None = None  # where it has another closed form


class Family(NamedTuple):
    name: str
    species: tuple
    steps: list  # of (Reaction, jump, propensity)
    draw: Callable
    analysis: str = "solve"
    target: str | None = None
    ends: Callable | None = None  # the target, or the absorbing states
    deep: bool = False

    def case(self, seed):
        case = self.draw(np.random.default_rng([zlib.crc32(self.name.encode()), seed]))
        return case._replace(values={name: float(v) for name, v in case.values.items()})

    def network(self, case):
        initial = dict(zip(self.species, _whole(case.start), strict=True)) | (case.others or {})
        return Network([step[0] for step in self.steps], case.values, initial, name=self.name)

    def process(self, case):
        channels = [(np.atleast_1d(jump), rate) for _, jump, rate in self.steps]
        start = _whole(case.start)
        return lattice.Process(
            self.species, channels, case.values, start, case.upper, self.ends, self.deep
        )

    def reference(self, case):
        """The master equation's answer."""
        if case.law:
            return case.law
        if case.poisson:
            return lattice.product_poisson(case.poisson)
        if self.analysis == "evolve":
            return lattice.transient(self.process(case), case.times)
        method = {
            "solve": lattice.stationary,
            "first_passage": lattice.mean_time,
            "quasi_stationary": lattice.quasi_stationary,
            "spectrum": lattice.slowest_rate,
        }
        return method[self.analysis](self.process(case))


FAMILIES = {}


def family(species, steps, analysis="solve", **options):
    """Register a function from a random generator to a `Case`."""

    def register(draw):
        name = draw.__name__
        FAMILIES[name] = Family(name, tuple(species.split()), steps, draw, analysis, **options)
        return draw

    return register


def mass(equation, constant, jump, propensity):
    return Reaction(equation, rate=constant), jump, propensity


def law(equation, formula, jump, propensity):
    return Reaction(equation, propensity=formula), jump, propensity


def between(rng, low, high):
    """Uniform in the logarithm."""
    return float(np.exp(rng.uniform(np.log(low), np.log(high))))


def size(rng, low, high):
    """A copy number, more often large than small, so that good results are not rare."""
    return float(low * (high / low) ** np.sqrt(rng.uniform()))


def top(count, fano=1):
    return count + 5.5 * np.sqrt(fano * count) + 6 * fano


def balanced(rng, name, make, bracket, in_one_well):
    """The case `make(x)` whose two wells have odds within a factor 3 of even."""
    wanted, tuned = rng.uniform(-0.7, 0.7), FAMILIES[name]

    def excess(x):
        process = tuned.process(make(x))
        try:
            exact = lattice.stationary(process)
        except RuntimeError:  # the odds against the start's well overflow
            return -700.0 if in_one_well(process.at([process.start]))[0] else 700.0
        side, p = in_one_well(process.at(exact.states())), exact.table.ravel()
        gap = np.log(p[side].sum() + 1e-300) - np.log(p[~side].sum() + 1e-300) - wanted
        return gap if abs(gap) > 0.35 else 0.0  # a zero ends the search

    return make(scipy.optimize.brentq(excess, *bracket))


def _whole(counts):
    return tuple(round(float(count)) for count in counts)


def _hill(x, s):
    return s.b + x**4 / (s.K**4 + x**4)


# One species.

DECAY = mass("X ->", 1, -1, lambda s: s.X)
SOURCE = mass("-> X", "k", 1, lambda s: s.k)
BURSTS = [mass("-> 5 X", "k", 5, lambda s: s.k), DECAY]
PAIRS = [SOURCE, DECAY, mass("2 X ->", "c", -2, lambda s: s.c * s.X * (s.X - 1))]


@family("X", PAIRS)
def annihilation(rng):
    n, share = size(rng, 3, 5000), between(rng, 0.2, 20)
    return Case({"k": n * (1 + share), "c": share / (2 * n)}, (n,))


@family("X", BURSTS)
def bursts(rng):
    n = size(rng, 8, 8000)
    return Case({"k": n / 5}, (n,))


@family("X", [SOURCE, mass("-> 25 X", "c", 25, lambda s: s.c), DECAY])
def rare_bursts(rng):
    n, share = size(rng, 30, 9000), between(rng, 0.01, 0.9)
    return Case({"k": n * (1 - share), "c": n * share / 25}, (n,))


@family("X", [SOURCE, law("X ->", "v * X / (K + X)", -1, lambda s: s.v * s.X / (s.K + s.X))])
def michaelis_menten(rng):
    load, K = 1 - between(rng, 0.02, 0.5), size(rng, 0.5, 300)
    return Case({"k": 10 * load, "v": 10, "K": K}, ((K + 1) * load / (1 - load),))


@family(
    "C",
    [
        mass("A + B -> C", "c", 1, lambda s: s.c * (s.a - s.C) * (s.b - s.C)),
        mass("C -> A + B", 1, -1, lambda s: s.C),
    ],
)
def closed_binding(rng):
    a = round(size(rng, 8, 5000))
    b, bound = round(a * between(rng, 1, 2)), round(a * rng.uniform(0.15, 0.92))
    values = {"a": a, "b": b, "c": bound / ((a - bound) * (b - bound))}
    return Case(values, (bound,), (a,), {"A": a - bound, "B": b - bound})


@family(
    "X",
    [
        law("W -> X", "v * W / (K + W)", 1, lambda s: s.v * (s.n - s.X) / (s.K + s.n - s.X)),
        law("X -> W", "X / (K + X)", -1, lambda s: s.X / (s.K + s.X)),
    ],
)
def futile_cycle(rng):
    half = round(size(rng, 8, 1500))
    values = {"n": 2 * half, "K": half * between(rng, 0.01, 1), "v": between(rng, 0.85, 1.15)}
    return Case(values, (half,), (2 * half,), {"W": half})


# Switches.

SCHLOEGL = [
    SOURCE,
    mass("X ->", "d", -1, lambda s: s.d * s.X),
    mass("2 X -> 3 X", "c", 1, lambda s: s.c * s.X * (s.X - 1)),
    mass("3 X -> 2 X", "e", -1, lambda s: s.e * s.X * (s.X - 1) * (s.X - 2)),
]
FEEDBACK = "(b + X^4 / (K^4 + X^4))"
HILL = [law("-> X", f"n * {FEEDBACK}", 1, lambda s: s.n * _hill(s.X, s)), DECAY]


@family("X", SCHLOEGL)
def cubic_switch(rng):
    low = between(rng, 10, 600)
    high = low * rng.uniform(3, 7)

    def make(mid):
        e = 1 / (low * high)
        d = e * (low * mid + mid * high + high * low)
        return Case(
            {"k": mid, "d": d, "c": e * (low + mid + high), "e": e}, (low,), (top(high, 9),)
        )

    middle = 0.45 * (low + high)
    return balanced(rng, "cubic_switch", make, (0.5 * middle, 1.5 * middle), lambda s: s.X > middle)


def _hill_switch(rng, name, n, fano=1):
    b = rng.uniform(0.08, 0.2)

    def make(K):
        return Case({"n": n, "b": b, "K": K}, (b * n,), (top((1 + b) * n, fano),))

    return balanced(rng, name, make, (0.35 * n, 0.8 * n), lambda s: s.X > 0.55 * n)


@family("X", HILL)
def hill_switch(rng):
    return _hill_switch(rng, "hill_switch", between(rng, 30, 2000))


@family("X", [law("-> 3 X", f"n / 3 * {FEEDBACK}", 3, lambda s: s.n / 3 * _hill(s.X, s)), DECAY])
def bursty_switch(rng):
    return _hill_switch(rng, "bursty_switch", between(rng, 60, 3000), 2)


@family(
    "X Y",
    [
        *[(reaction, (jump, 0), rate) for reaction, jump, rate in HILL],
        mass("-> Y", "k", (0, 1), lambda s: s.k),
        mass("Y ->", "g", (0, -1), lambda s: s.g * s.Y),
    ],
    deep=True,
)
def bystander_switch(rng):
    alone = _hill_switch(rng, "hill_switch", between(rng, 50, 600))
    y, g = between(rng, 20, 80), between(rng, 0.2, 5)
    return Case(alone.values | {"k": g * y, "g": g}, (*alone.start, y), (*alone.upper, top(y)))


TRANSLATION = [
    mass("M ->", "g", (-1, 0), lambda s: s.g * s.M),
    mass("M -> M + X", "c", (0, 1), lambda s: s.c * s.M),
    mass("X ->", 1, (0, -1), lambda s: s.X),
]


@family(
    "M X",
    [law("-> M", f"k * {FEEDBACK}", (1, 0), lambda s: s.k * _hill(s.X, s)), *TRANSLATION],
    deep=True,
)
def gene_switch(rng):
    m, n, g = between(rng, 12, 60), between(rng, 50, 220), between(rng, 2, 10)
    b = rng.uniform(0.1, 0.2)

    def make(K):
        upper = top((1 + b) * m), top((1 + b) * n, 1 + n / m / (1 + g))
        return Case({"k": g * m, "g": g, "c": n / m, "b": b, "K": K}, (b * m, b * n), upper)

    return balanced(rng, "gene_switch", make, (0.42 * n, 0.75 * n), lambda s: s.X > 0.55 * n)


TOGGLE = [
    law("-> U", "n * (b + 1 / (1 + (V / K)^2))", (1, 0), lambda s: s.n * _off(s.V, 2, s)),
    law("-> V", "k * (b + 1 / (1 + (U / K)^3))", (0, 1), lambda s: s.k * _off(s.U, 3, s)),
    mass("U ->", 1, (-1, 0), lambda s: s.U),
    mass("V ->", "g", (0, -1), lambda s: s.g * s.V),
]


def _off(x, power, s):
    return s.b + 1 / (1 + (x / s.K) ** power)


def _toggle(rng, n):
    g, b, K = between(rng, 0.4, 2.5), rng.uniform(0.03, 0.08), n * rng.uniform(0.3, 0.4)

    def make(v):
        values = {"n": n, "k": g * v, "g": g, "b": b, "K": K}
        return Case(values, (n, 0.1 * v), (top((1 + b) * n), top((1 + b) * v)))

    return make


@family("U V", TOGGLE, deep=True)
def toggle(rng):
    n = between(rng, 25, 130)
    return balanced(rng, "toggle", _toggle(rng, n), (0.65 * n, 1.5 * n), lambda s: s.U > s.V)


# Two species.

GENE = [mass("-> M", "k", (1, 0), lambda s: s.k), *TRANSLATION]


@family("M X", GENE)
def two_stage_gene(rng):
    m, g = size(rng, 2, 250), between(rng, 1, 20)
    n = min(m * between(rng, 1, 30), 1500)
    return Case({"k": g * m, "g": g, "c": n / m}, (m, n))


@family(
    "M X",
    [law("-> M", "k / (1 + (X / K)^2)", (1, 0), lambda s: s.k / (1 + (s.X / s.K) ** 2))]
    + TRANSLATION,
)
def negative_feedback(rng):
    m, g, depth = size(rng, 3, 400), between(rng, 0.5, 10), between(rng, 0.7, 5)
    n = min(m * between(rng, 1, 10), 1200)
    return Case({"k": g * m * (1 + depth**2), "K": n / depth, "g": g, "c": n / m}, (m, n))


@family(
    "X Y",
    [
        mass("-> 4 X", "k", (4, 0), lambda s: s.k),
        mass("X -> Y", 1, (-1, 1), lambda s: s.X),
        mass("Y ->", "g", (0, -1), lambda s: s.g * s.Y),
    ],
)
def bursty_chain(rng):
    n, g = size(rng, 6, 250), between(rng, 0.7, 4)
    return Case({"k": n / 4, "g": g}, (n, n / g))


@family(
    "X Y",
    [
        law("-> X", f"n * {FEEDBACK}", (1, 0), lambda s: s.n * _hill(s.X, s)),
        mass("X ->", "d", (-1, 0), lambda s: s.d * s.X),
        mass("X + Y -> Y", "c", (-1, 0), lambda s: s.c * s.X * s.Y),
        mass("X -> X + Y", "g", (0, 1), lambda s: s.g * s.X),
        mass("Y ->", "g", (0, -1), lambda s: s.g * s.Y),
    ],
)
def excitable(rng):
    n, b, g = size(rng, 30, 220), rng.uniform(0.1, 0.18), between(rng, 0.03, 0.2)
    values = {"n": n, "b": b, "K": 0.4 * n, "d": 0.7, "c": 2.5 / n, "g": g}
    return Case(values, (b * n, b * n), (top(1.1 * n), top(0.5 * n)))


@family(
    "X Y",
    [
        mass("-> X", "k", (1, 0), lambda s: s.k),
        mass("X ->", 1, (-1, 0), lambda s: s.X),
        mass("X -> Y", "b", (-1, 1), lambda s: s.b * s.X),
        mass("2 X + Y -> 3 X", "c", (1, -1), lambda s: s.c * s.X * (s.X - 1) * s.Y),
    ],
)
def brusselator(rng):
    b = rng.uniform(0.4, 2.4)  # the cycle is born at 2
    n = size(rng, 8, 330 * np.exp(-1.1 * b))
    upper = (top(n, 10 * b), top(b * n, 6 * b)) if b > 1.4 else None
    return Case({"k": n, "b": b, "c": 1 / n**2}, (n, b * n), upper)


@family(
    "X Y",
    [
        mass("-> X", "k", (1, 0), lambda s: s.k),
        mass("X -> 2 X", 1.3, (1, 0), lambda s: 1.3 * s.X),
        mass("2 X -> X", "e", (-1, 0), lambda s: s.e * s.X * (s.X - 1)),
        mass("X + Y -> 2 Y", "c", (-1, 1), lambda s: s.c * s.X * s.Y),
        mass("-> Y", "k", (0, 1), lambda s: s.k),
        mass("Y ->", "g", (0, -1), lambda s: s.g * s.Y),
    ],
)
def predator_prey(rng):
    inflow = between(rng, 0.15, 1.5)
    n = size(rng, 5, 220 * min(inflow, 1))
    values = {"k": inflow * n, "e": 0.3 / n, "c": (1 + inflow) / n, "g": 1 + 2 * inflow}
    return Case(values, (n, n))


@family(
    "A B",
    [
        mass("-> A", "k", (1, 0), lambda s: s.k),
        mass("-> B", "q", (0, 1), lambda s: s.q),
        mass("A + B ->", "c", (-1, -1), lambda s: s.c * s.A * s.B),
        mass("A ->", 1, (-1, 0), lambda s: s.A),
        mass("B ->", 1, (0, -1), lambda s: s.B),
    ],
)
def sequestration(rng):
    a = size(rng, 5, 400)
    b = a * between(rng, 0.1, 1)
    flux = a * between(rng, 0.3, 6)
    return Case({"k": a + flux, "q": b + flux, "c": flux / (a * b)}, (a, b))


@family(
    "S C",
    [
        mass("-> S", "k", (1, 0), lambda s: s.k),
        mass("S + E -> C", "c", (-1, 1), lambda s: s.c * s.S * (s.n - s.C)),
        mass("C -> S + E", "d", (1, -1), lambda s: s.d * s.C),
        mass("C -> E", 1, (0, -1), lambda s: s.C),
    ],
)
def enzyme(rng):
    n, d, K = round(size(rng, 8, 200)), between(rng, 0.2, 10), between(rng, 3, 60)
    bound = min(round(n * (1 - between(rng, 0.05, 0.5))), n - 1)
    values = {"n": n, "k": bound, "c": (1 + d) / K, "d": d}
    return Case(values, (K * bound / (n - bound), bound), others={"E": n - bound})


@family(
    "A B",
    [
        mass("W -> A", "k", (1, 0), lambda s: s.k * (s.n - s.A - s.B)),
        mass("A + B -> 2 B", "c", (-1, 1), lambda s: s.c * s.A * s.B),
        mass("A -> B", "q", (-1, 1), lambda s: s.q * s.A),
        mass("B -> W", 1, (0, -1), lambda s: s.B),
    ],
)
def conserved_ring(rng):
    n = size(rng, 4, 400)
    a, b, w = (round(n * between(rng, 0.6, 1.6)) for _ in range(3))
    share = rng.uniform(0.1, 0.8)
    values = {"n": a + b + w, "k": b / w, "c": share / a, "q": (1 - share) * b / a}
    return Case(values, (a, b), others={"W": w})


# Stiff pairs.

EXCHANGE = [
    mass("-> A", "k", (1, 0), lambda s: s.k),
    mass("A -> B", "f", (-1, 1), lambda s: s.f * s.A),
    mass("B -> A", "r", (1, -1), lambda s: s.r * s.B),
    mass("B ->", 1, (0, -1), lambda s: s.B),
]


def _exchange(rng, a):
    b, r = a * between(rng, 0.3, 2), between(rng, 1e2, 1e7)
    return Case({"k": b, "f": (r + 1) * b / a, "r": r}, (a, b))


@family("A B", EXCHANGE)
def fast_exchange(rng):
    return _exchange(rng, size(rng, 5, 600))


@family(
    "M D",
    [
        mass("-> M", "k", (1, 0), lambda s: s.k),
        mass("2 M -> D", "f", (-2, 1), lambda s: s.f * s.M * (s.M - 1)),
        mass("D -> 2 M", "r", (2, -1), lambda s: s.r * s.D),
        mass("M ->", 1, (-1, 0), lambda s: s.M),
        mass("D ->", "g", (0, -1), lambda s: s.g * s.D),
    ],
)
def fast_dimerisation(rng):
    m, r, g = size(rng, 5, 400), between(rng, 1e2, 1e7), between(rng, 0.1, 1)
    d = m * between(rng, 0.3, 1.5)
    return Case({"k": m + 2 * g * d, "f": (r + g) * d / m**2, "r": r, "g": g}, (m, d))


# Three species.


@family(
    "A B C",
    [
        mass("-> A", "k", (1, 0, 0), lambda s: s.k),
        mass("A -> B", 1, (-1, 1, 0), lambda s: s.A),
        mass("B -> C", "c", (0, -1, 1), lambda s: s.c * s.B),
        mass("C ->", "g", (0, 0, -1), lambda s: s.g * s.C),
    ],
)
def three_chain(rng):
    n = size(rng, 8, 3000)
    a, b, c = means = tuple(n * between(rng, 0.5, 2) for _ in range(3))
    return Case({"k": a, "c": a / b, "g": a / c}, means, poisson=means)


@family(
    "A B C",
    [
        mass("-> A", "k", (1, 0, 0), lambda s: s.k),
        mass("A ->", 1, (-1, 0, 0), lambda s: s.A),
        mass("-> B", "q", (0, 1, 0), lambda s: s.q),
        mass("B ->", 1, (0, -1, 0), lambda s: s.B),
        mass("A + B -> C", "f", (-1, -1, 1), lambda s: s.f * s.A * s.B),
        mass("C -> A + B", "r", (1, 1, -1), lambda s: s.r * s.C),
    ],
)
def three_binding(rng):
    n, r = size(rng, 8, 3000), between(rng, 0.2, 20)
    a, b, c = means = tuple(n * between(rng, 0.5, 2) for _ in range(3))
    return Case({"k": a, "q": b, "f": r * c / (a * b), "r": r}, means, poisson=means)


# Densities in time.

LOGISTIC = [
    mass("X -> 2 X", "r", 1, lambda s: s.r * s.X),
    DECAY,
    mass("2 X -> X", "c", -1, lambda s: s.c * s.X * (s.X - 1)),
]


def _extinct(s):
    return s.X <= 0


def _logistic(r, n):
    return Case({"r": r, "c": (r - 1) / n}, (n,), (top(n, r / (r - 1)),))


@family("X", PAIRS, "evolve")
def induction(rng):
    case = annihilation(rng)
    (n,) = case.start
    times = n / case.values["k"] * between(rng, 0.1, 0.5) * np.array([1, 3, 9])
    return case._replace(start=(0,), upper=(top(n),), times=tuple(times))


@family("M X", GENE, "evolve")
def gene_induction(rng):
    m, g, c, t = size(rng, 4, 50), between(rng, 1, 4), between(rng, 1, 4), between(rng, 0.4, 1.2)
    upper = top(m), top(c * m, 1 + c / (1 + g))
    return Case({"k": g * m, "g": g, "c": c}, (0, 0), upper, times=(t, 3 * t))


@family("X", LOGISTIC, "evolve", ends=_extinct)
def autocatalysis(rng):
    r, n, first = between(rng, 1.5, 8), size(rng, 100, 2000), between(rng, 2, 60)
    times = np.log(n / first + 1) / (r - 1) * np.array([0.4, 1, 2])
    return _logistic(r, n)._replace(start=(first,), times=tuple(times))


@family(
    "S X",
    [
        mass("S + X -> 2 X", "c", (-1, 1), lambda s: s.c * s.S * s.X),
        mass("X ->", 1, (0, -1), lambda s: s.X),
    ],
    "evolve",
    ends=_extinct,
)
def epidemic(rng):
    n, r, first = round(size(rng, 40, 220)), between(rng, 1.3, 4), between(rng, 2, 30)
    t = between(rng, 0.5, 1.5) / r
    return Case({"c": r / n}, (n, first), (n, top(0.45 * n + first)), times=(t, 3 * t))


@family("X", HILL, "evolve")
def switching(rng):
    case = _hill_switch(rng, "hill_switch", between(rng, 40, 300))
    wait = 1 / lattice.slowest_rate(FAMILIES["hill_switch"].process(case))
    return case._replace(times=(0.1 * wait, wait, 4 * wait))


@family("A B", EXCHANGE, "evolve")
def stiff_relaxation(rng):
    case, share, t = _exchange(rng, size(rng, 8, 45)), rng.uniform(0.1, 0.7), between(rng, 0.3, 1.5)
    a, b = case.start
    return case._replace(start=(share * a, share * b), upper=(top(a), top(b)), times=(t, 4 * t))


# Times and rates.

REACHED = {"target": "X >= goal", "ends": lambda s: s.X >= s.goal}


def _threshold(rng, case, variance):
    """Wait for the last species to rise some standard deviations above its start."""
    goal = np.ceil(case.start[-1] + rng.uniform(1, 5) * np.sqrt(variance))
    return case._replace(values=case.values | {"goal": goal})


@family("X", [SOURCE, DECAY], "first_passage", **REACHED)
def threshold(rng):
    n = size(rng, 5, 5000)
    return _threshold(rng, Case({"k": n}, (n,)), n)


@family("X", BURSTS, "first_passage", **REACHED)
def burst_threshold(rng):
    case = bursts(rng)
    return _threshold(rng, case, 3 * case.start[0])


@family("M X", GENE, "first_passage", **REACHED)
def gene_threshold(rng):
    m, g, c = size(rng, 5, 150), between(rng, 1, 10), between(rng, 1, 6)
    case = Case({"k": g * m, "g": g, "c": c}, (m, c * m))
    return _threshold(rng, case, c * m * (1 + c / (1 + g)))


@family("X", LOGISTIC, "first_passage", target="X <= 0", ends=_extinct)
def extinction(rng):
    r = 1 + between(rng, 0.1, 2)
    barrier = between(rng, 1.5, 20)
    return _logistic(r, barrier / (1 - np.log(r) / (r - 1)))


@family("X", HILL, "first_passage", **REACHED)
def switch_time(rng):
    case = _hill_switch(rng, "hill_switch", between(rng, 30, 800))
    return case._replace(values=case.values | {"goal": round(0.9 * case.values["n"])})


@family("U V", TOGGLE, "first_passage", target="V >= goal", ends=lambda s: s.V >= s.goal, deep=True)
def toggle_time(rng):
    n = between(rng, 20, 120)
    v = n * rng.uniform(0.9, 1.3)
    case = _toggle(rng, n)(v)
    return case._replace(values=case.values | {"goal": round(0.8 * v)})


@family("X", LOGISTIC, "quasi_stationary", ends=_extinct)
def survivors(rng):
    return extinction(rng)


@family(
    "S X",
    [
        mass("-> S", "k", (1, 0), lambda s: s.k),
        mass("S ->", "g", (-1, 0), lambda s: s.g * s.S),
        mass("S + X -> 2 X", "c", (-1, 1), lambda s: s.c * s.S * s.X),
        mass("X ->", 1, (0, -1), lambda s: s.X),
    ],
    "quasi_stationary",
    ends=_extinct,
    deep=True,
)
def endemic(rng):
    x, r, g = between(rng, 6, 35), between(rng, 1.7, 3), between(rng, 0.5, 1.5)
    s = x / (g * (r - 1))
    return Case({"k": g * r * s, "g": g, "c": 1 / s}, (s, x), (top(r * s), top(x, 3)))


@family("X", SCHLOEGL, "spectrum")
def switch_rate(rng):
    return cubic_switch(rng)


@family("X", PAIRS, "spectrum")
def relaxation_rate(rng):
    return annihilation(rng)


@family("U V", TOGGLE, "spectrum", deep=True)
def toggle_rate(rng):
    n = between(rng, 20, 100)
    return _toggle(rng, n)(n * rng.uniform(0.85, 1.2))
