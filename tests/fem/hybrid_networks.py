"""Networks with a few counted species, each with its own master equation."""

import numpy as np
from lattice import Process

from safem_fenicsx import Network, Reaction
from safem_fenicsx.fields import quadrature
from safem_fenicsx.results import field_of


def telegraph(switching, made, basal=0.0):
    """A promoter G that is on half of the time, and its protein P."""
    reactions = [
        Reaction("G -> G + P", made),
        Reaction("G <-> Off", (switching, switching)),
        Reaction("P ->", 1),
    ]
    network = Network(reactions + [Reaction("-> P", basal)] * bool(basal), initial={"G": 1})
    channels = [
        ((1, 0), lambda s: switching * (1 - s.G)),
        ((-1, 0), lambda s: switching * s.G),
        ((0, 1), lambda s: basal + made * s.G),
        ((0, -1), lambda s: s.P),
    ]
    return network, Process(("G", "P"), channels, {}, (1, int(basal)), (1, 1.5 * (made + basal)))


def three_stage(proteins, switching=1.0):
    """A promoter G, three mRNAs M on average, and so many proteins P."""
    translation = proteins / 15
    network = Network(
        [
            Reaction("G -> G + M", "transcription"),
            Reaction("G <-> Off", (switching, switching)),
            Reaction("M ->", 1),
            Reaction("M -> M + P", "translation"),
            Reaction("P ->", 0.2),
        ],
        parameters={"transcription": 6, "translation": translation},
        initial={"G": 1},
    )
    channels = [
        ((1, 0, 0), lambda s: switching * (1 - s.G)),
        ((-1, 0, 0), lambda s: switching * s.G),
        ((0, 1, 0), lambda s: 6 * s.G),
        ((0, -1, 0), lambda s: s.M),
        ((0, 0, 1), lambda s: translation * s.M),
        ((0, 0, -1), lambda s: 0.2 * s.P),
    ]
    return network, Process(("G", "M", "P"), channels, {}, (1, 3, proteins), (1, 24, 4 * proteins))


def self_repression(unbinding):
    """The protein P binds its own free promoter G, which then makes a tenth as much."""
    network = Network(
        [
            Reaction("G -> G + P", 400),
            Reaction("Bound -> Bound + P", 40),
            Reaction("G + P <-> Bound", (unbinding / 200, unbinding)),
            Reaction("P ->", 1),
        ],
        initial={"G": 1, "P": 200},
    )
    channels = [
        ((0, 1), lambda s: 40 + 360 * s.G),
        ((-1, -1), lambda s: unbinding / 200 * s.G * s.P),
        ((1, 1), lambda s: unbinding * (1 - s.G)),
        ((0, -1), lambda s: s.P),
    ]
    return network, Process(("G", "P"), channels, {}, (1, 200), (1, 550))


def enzyme(copies):
    """An abundant substrate S, and the free copies E of its enzyme."""
    network = Network(
        [
            Reaction("E + S <-> C", (1, 20)),
            Reaction("C -> E", 60 / copies),
            Reaction("-> S", 100),
            Reaction("S ->", 0.5),
        ],
        initial={"E": copies},
    )
    channels = [
        ((-1, -1), lambda s: s.E * s.S),
        ((1, 1), lambda s: 20 * (copies - s.E)),
        ((1, 0), lambda s: 60 / copies * (copies - s.E)),
        ((0, 1), lambda s: 100),
        ((0, -1), lambda s: 0.5 * s.S),
    ]
    return network, Process(("E", "S"), channels, {}, (0, 120), (copies, 250))


def exclusive_switch():
    """The proteins A and B compete for one site, from which each represses the other."""
    reactions = [Reaction(f"G{own} -> G{own} + {own}", 60) for own in "AB"]
    for own, other in ("AB", "BA"):
        reactions += [
            Reaction(f"G{own} -> G{own} + {other}", 18),
            Reaction(f"G -> G + {own}", 60),
            Reaction(f"G + {own} <-> G{own}", (0.2, 3)),
            Reaction(f"{own} ->", 1),
        ]
    channels = [
        ((0, 0, 1, 0), lambda s: 60 - 42 * s.GB),
        ((0, 0, 0, 1), lambda s: 60 - 42 * s.GA),
        ((1, 0, -1, 0), lambda s: 0.2 * (1 - s.GA - s.GB) * s.A),
        ((0, 1, 0, -1), lambda s: 0.2 * (1 - s.GA - s.GB) * s.B),
        ((-1, 0, 1, 0), lambda s: 3 * s.GA),
        ((0, -1, 0, 1), lambda s: 3 * s.GB),
        ((0, 0, -1, 0), lambda s: s.A),
        ((0, 0, 0, -1), lambda s: s.B),
    ]
    process = Process(("GA", "GB", "A", "B"), channels, {}, (0, 0, 40, 40), (1, 1, 104, 104))
    return Network(reactions, initial={"G": 1}), process


def from_law(density, process, law):
    """The L1 distance from a master equation's law, at its states."""
    named = dict(zip(process.species, law.states().T, strict=True))
    named["Off"] = 1 - named.get("G", 0)  # either state of a promoter may be the coordinate
    counts = np.column_stack([named[name] for name in density.coordinates])
    ours = field_of(density)(counts.astype(float)).clip(0.0) * (law.table.ravel() > 0)
    return np.abs(ours / ours.sum() - law.table.ravel() / law.table.sum()).sum()


def between(rough, exact):
    """The L1 distance of two hybrid densities, on the cells of the second."""
    ours, theirs = (field_of(each).normalised() for each in (rough, exact))
    cells, (reference, weights) = theirs.stacked, quadrature(theirs.mesh.dimension, 12)
    owners = np.arange(len(cells.values)).repeat(len(weights))
    points = theirs.points(owners, np.vstack(cells.mesh.points(reference)))
    gaps = ours(points).reshape(-1, len(weights)) - cells.at(reference)
    return np.abs(gaps) @ weights @ cells.mesh.volumes
