"""The limit of three independent species holds wherever a mesh is made, and only there."""

import plain
import pytest

import safem_fenicsx as safem
from safem_fenicsx import ModelError, Network, Reaction
from safem_fenicsx.meshing import plan_mesh, require_meshable

FOUR = Network([Reaction(f"<-> {name}", (50, 1)) for name in "ABCD"])


@pytest.mark.parametrize(
    "question",
    [
        plain.solve,
        plain.spectrum,
        plan_mesh,
        lambda network: plain.evolve(network, [1.0]),
        lambda network: plain.first_passage(network, target="A > 60"),
        lambda network: safem.fem.fokker_planck_form(network, None),
    ],
)
def test_a_fourth_species_is_refused_by_name(question):
    with pytest.raises(ModelError, match=r"4 independent species \(A, B, C and D\).*at most 3"):
        question(FOUR)


def test_the_limit_is_named_before_other_faults():
    empty_chain = Network([Reaction(f"X{i} -> X{i + 1}", 1) for i in range(99)])
    with pytest.raises(ModelError, match="more than 12 independent"):
        plain.solve(empty_chain)
    with pytest.raises(ModelError, match="more than 40 independent"):
        safem.solve(empty_chain)


def test_a_product_counts_only_where_it_is_kept():
    network = Network([*FOUR.reactions[:3], Reaction("A -> A + P", 1)])
    require_meshable(network)
    with pytest.raises(ModelError, match="4 independent species"):
        require_meshable(network, keep_products=True)
