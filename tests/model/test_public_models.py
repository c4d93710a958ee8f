"""The public SBML files: each has libRoadRunner's drift, or is refused for the right reason."""

import numpy as np
import pytest

from safem_fenicsx import ModelError, load_model
from safem_fenicsx.model import reduce, require_autonomous

pytestmark = pytest.mark.serial
pytest.importorskip("libsbml")

REFUSED = {
    **dict.fromkeys(["00028", "00029", "00032", "00033", "0117"], "events"),
    "0006": "rate rules",
    "0039": "fractional stoichiometry",
    "0484": "consumes ES even at zero",
    "0485": "consumes ES even at zero",
    "0487": "conserved total is zero",
}
OPTIONS = {
    "0010": {"system_size": 1},
    "0040": {"system_size": 1e12},
    "0329": {"system_size": 1e17},
    "0484": {"system_size": 1, "fixed": "ES"},
    "0485": {"system_size": 1, "fixed": "ES"},
    "0487": {"system_size": 1, "initial": {"S1": 30, "S2": 90, "S4": 30}},
    "1045": {"system_size": 1e7},
}


def key(path):
    return path.name.partition("_")[0][-4:] if "BIOMD" in path.name else path.name[:5]


def find(shared, wanted):
    return next(path for path in sorted((shared / "sbml").rglob("*.xml")) if key(path) == wanted)


@pytest.mark.parametrize(("model", "cause"), REFUSED.items())
def test_refusals(shared, model, cause):
    with pytest.raises(ModelError, match=cause):
        reduce(load_model(find(shared, model), system_size=1))


def test_time_dependence_and_units_are_named(shared):
    with pytest.raises(ModelError, match="r1.*depends on time"):
        require_autonomous(reduce(load_model(find(shared, "0312"), 100)))
    for model, cause in [
        ("0003", "far too many"),
        ("0329", "fractions"),
        ("0010", "far too many"),
    ]:
        with pytest.raises(ModelError, match=cause):
            load_model(find(shared, model))


def test_true_net_rates_are_split_and_no_others(shared):
    for model, expected in {
        "0060": 3,
        "0114": 1,
        "0283": 1,
        "0156": 0,
        "0003": 0,
        "00034": 0,
    }.items():
        network = load_model(find(shared, model), 1000)
        assert sum(reaction.reversible for reaction in network.reactions) == expected


def test_all_levels_of_a_case_agree(shared):
    for case in ("00002", "00011", "00019", "00030", "00037"):
        first, *others = [
            reduce(load_model(p)) for p in (shared / "sbml/dsmts" / case).glob("*.xml")
        ]
        assert len(others) == 2
        for other in others:
            assert other.laws == first.laws
            assert np.array_equal(other.constants, first.constants)


@pytest.mark.parametrize("collection", ["biomodels", "dsmts"])
def test_start_and_drift_are_libroadrunners(shared, collection):
    roadrunner = pytest.importorskip("roadrunner")
    rng = np.random.default_rng(0)
    paths = sorted(
        (shared / "sbml" / collection).glob("*.xml" if "bio" in collection else "*/*l3v1.xml")
    )
    paths = [path for path in paths if key(path) in OPTIONS or key(path) not in REFUSED]
    assert len(paths) > 20
    for path in paths:
        options = OPTIONS.get(key(path), {"system_size": 1000} if "bio" in collection else {})
        network = load_model(path, **options)
        size, system = network.parameters["system_size"], reduce(network, keep_products=True)
        peer = roadrunner.RoadRunner(str(path))
        for name in network.initial.keys() - options.get("initial", {}):
            assert network.initial[name] == pytest.approx(size * peer[name], rel=1e-12), path.name
        point = system.initial
        for _ in range(3):
            steps = rng.uniform(-0.3, 0.3, (100, system.dimension)) * (point + 10)
            point = next(
                x for x in point + steps if (system.counts(x) > 0).all() and system.allows(x)
            )
            counts = dict(zip(system.species, system.counts(point), strict=True))
            varying = [name for name in counts if name not in system.observables]
            for name in varying:
                peer[name] = counts[name] / size
            peer.model.setTime(7.5)
            laws = system.evaluate(system.laws, point, 7.5)
            drift = dict(zip(counts, system.species_matrix @ (laws @ system.jumps), strict=True))
            for name in varying:
                expected = pytest.approx(size * peer[f"{name}'"], abs=1e-11 * np.abs(laws).max())
                assert drift[name] == expected, (path.name, name)
            for name in system.observables:
                assert counts[name] == pytest.approx(size * peer[name])
