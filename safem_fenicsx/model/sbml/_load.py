"""Loading a network from SBML or Antimony."""

import os
import re
from collections.abc import Iterable, Mapping
from pathlib import Path

from safem_fenicsx._errors import ModelError, warn
from safem_fenicsx.model._names import checked_number, listed, quoted
from safem_fenicsx.model._network import MAX_COUNT, Network, Wall, checked_values, merged
from safem_fenicsx.model._reaction import Value
from safem_fenicsx.model.sbml import _to_counts
from safem_fenicsx.model.sbml._document import Source

# Declared units are not believed if they make the largest count exceed the first of these, or
# leave it below the second with fractions of a molecule about.
_ABSURDLY_MANY = 1e12
_FEW = 10
# The relative gap between published values of Avogadro's number, or left by six printed digits.
_ROUNDING = 1e-5


def load_model(
    path: str | os.PathLike[str],
    system_size: float | None = None,
    parameters: Mapping[str, Value] | None = None,
    initial: Mapping[str, Value] | None = None,
    *,
    fixed: str | Iterable[str] = (),
    walls: Mapping[str, Wall] | None = None,
) -> Network:
    """Read an SBML (Level 2 or 3) or Antimony model, as a network in molecule counts.

    Not collective: each rank that calls it reads the file.

    Args:
        path: The file, which may be gzipped or a COMBINE archive, or the model's text itself.
        system_size: Molecules per unit of the model's amounts. By default the declared units
            decide. It stays adjustable as the network's parameter ``system_size``.
        parameters: New values, in the model's own units, for parameters and compartment sizes.
            A local parameter is called ``reaction.parameter``.
        initial: New starting counts, in molecules.
        fixed: Species to hold at their initial counts, besides the boundary and constant ones.
        walls: Reflecting walls in molecules, as for ``Network``.
    """
    if not isinstance(path, str | os.PathLike):
        raise ModelError(f"Expected the path of an SBML or Antimony file, not {quoted(path)}.")
    parameters = checked_values(parameters, "parameter")
    if system_size is not None:
        system_size = checked_number(system_size, "system_size")
        if system_size <= 0:
            raise ModelError("system_size must be positive: the molecules in one unit of amount.")
    source, title = _read(path)
    source = _to_counts.in_one_unit(source, parameters)

    size_name = _to_counts.size_parameter(source)
    given = system_size is not None or size_name in parameters
    definition = _to_counts.definition(
        source, 1.0 if system_size is None else system_size, parameters
    )
    definition["name"] = source.name or title
    network = Network(**merged(definition, parameters, initial if given else None, None, fixed))
    if guessed := [place for place, name in source.guessed.items() if name not in parameters]:
        warn(
            f"The model leaves the stoichiometry of {listed(guessed)} unset, which SBML Level 3 "
            "takes to be unknown. It is read as 1. Set it in the file."
        )
    units = {source.species[name].unit for name in network._varying}
    if given:
        if len({source.species[name].molecules_per_unit for name in network._varying}) > 1:
            warn(
                f"The species are declared in different units ({listed(sorted(units))}), but the "
                "reactions treat them alike, so one system_size applies to all."
            )
        most = max((network.initial[name] for name in network._varying), default=0)
        if 0 < most < 0.5:
            warn(
                f"With this system_size no species starts with more than {most:.3g} molecules. It "
                "counts molecules per unit of amount: concentration times compartment size."
            )
        return network.replace(walls=walls)
    size = _declared_size(source, network, checked_values(initial, "initial count"))
    return network.replace(parameters={size_name: size}, initial=initial, walls=walls)


def _read(path: str | os.PathLike[str]) -> tuple[Source, str | None]:
    """The model in a file or a text, and the title that a file's name suggests."""
    from safem_fenicsx.model.sbml import _input  # its unpackers are slow to import

    if isinstance(path, str) and re.search(r"[\n;]|^\s*<", path) and not os.path.exists(path):
        _input.require_size(len(path))
        text, title = path, None
    else:
        text, title = _input.read_text(path), Path(Path(path).name.removesuffix(".gz")).stem
    sbml, antimony = _input.to_sbml(text)
    try:
        from safem_fenicsx.model.sbml._reader import read_sbml
    except ImportError as error:
        raise ModelError(
            f"Reading a model file needs libSBML ({error}). Install it with 'pip install "
            "python-libsbml' or from conda-forge, or write the model as a Network."
        ) from error
    return read_sbml(sbml, antimony), title


def _declared_size(source: Source, network: Network, initial: Mapping[str, Value]) -> float:
    """Molecules per unit of amount by the declared units, given the network at size 1."""
    remedy = (
        "Give system_size (--system-size), the number of molecules per unit of the model's "
        "amounts; 1 if they are counts already."
    )
    species = {name: source.species[name] for name in network._varying}
    unit = listed(sorted({s.unit for s in species.values()}))
    sizes = {s.molecules_per_unit for s in species.values()} or {1.0}
    size = sizes.pop()
    if sizes or size is None:
        raise ModelError(f"The model's units ({unit}) do not tell how to count molecules. {remedy}")
    amounts, values = network.initial, network._scope.values
    if size != 1:
        size = _for_whole_counts(size, [amounts[name] for name in species if amounts[name]])
    counts = {name: size * amounts[name] for name in species}
    if not any(counts.values()):
        # With nothing there at the start, one unit of each species has to show the scale.
        units = (values.get(("name", s.compartment), 1.0) for s in species.values())
        most, claim = size * max(units, default=1.0), "one unit is"
    else:
        largest = max(counts, key=counts.__getitem__)
        most, claim = counts[largest], f"{largest} starts at"
    if most > _ABSURDLY_MANY and size != 1:
        raise ModelError(
            f"By the model's units ({unit}), {claim} {most:.3g} molecules, far too many for "
            f"noise to matter. {remedy}"
        )
    counts |= {name: count for name, count in initial.items() if isinstance(count, float)}
    fractions = [
        name
        for name, count in counts.items()
        if abs(count - round(count)) > _ROUNDING * count + 1e-9
    ]
    if fractions and max(counts.values()) < _FEW:
        raise ModelError(
            f"By the model's units ({unit}), it starts with fractions of a molecule "
            f"({listed(f'{name} = {counts[name]:.3g}' for name in fractions)}). {remedy}"
        )
    return size


def _for_whole_counts(size: float, amounts: list[float]) -> float:
    """The size, or one within rounding of it that makes whole counts of all the amounts.

    A tool that exports counts as moles may have divided by another value of Avogadro's number.
    """
    least = size * min(amounts, default=0.0)
    if not 0.5 < least < 0.01 / _ROUNDING:
        return size
    near = round(least) / min(amounts)
    counts = [near * amount for amount in amounts]
    whole = all(n < MAX_COUNT and abs(n - round(n)) <= 1e-12 * n for n in counts)
    return near if whole and 1e-14 < abs(near / size - 1) < _ROUNDING else size
