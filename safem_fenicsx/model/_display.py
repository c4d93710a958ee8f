"""How a network prints, in a terminal and in Jupyter."""

import html

from safem_fenicsx.model._channels import Expanded
from safem_fenicsx.model._idle import laws_from_idleness
from safem_fenicsx.model.formulas._expression import format_number


def as_text(network: Expanded) -> str:
    """Each one-way reaction beside its exact propensity, then the values."""
    rows = [("Reaction", "Propensity"), *((c.label, c.text) for c in network._as_written())]
    width = max(len(label) for label, _ in rows)
    lines = [_title(network), *(f"  {label:<{width}}   {law}" for label, law in rows)]
    return "\n".join([*lines, *(f"{heading}: {text}" for heading, text in _facts(network))])


def as_html(network: Expanded) -> str:
    """The same as a table."""

    def row(left: str, right: str, cell: str = "td") -> str:
        cells = (
            f'<{cell} style="text-align:left">{html.escape(text)}</{cell}>'
            for text in (left, right)
        )
        return f"<tr>{''.join(cells)}</tr>"

    # The classes keep MathJax away from a $ in a name.
    return (
        '<div class="tex2jax_ignore mathjax_ignore">'
        f"<strong>{html.escape(_title(network))}</strong>"
        f"<table>{row('Reaction', 'Propensity', 'th')}"
        f"{''.join(row(c.label, c.text) for c in network._as_written())}</table>"
        f"<table>{''.join(row(*fact) for fact in _facts(network))}</table></div>"
    )


def _title(network: Expanded) -> str:
    count = len(network._as_written())
    reactions = f"{count} reaction{'s' * (count != 1)}"
    name, species = network._definition["name"], network._definition["species"]
    return f"{name or 'Network'}: {len(species)} species, {reactions}"


def _facts(network: Expanded) -> list[tuple[str, str]]:
    definition = network._definition
    parameters = [
        f"{name} = {given} = {value:.12g}"
        if isinstance(given := definition["parameters"][name], str)
        else f"{name} = {format_number(value)}"
        for name, value in network._evaluated("parameters").items()
    ]
    scaled = definition["volume"] != 1 or any("volume" in c.text for c in network._channels)
    facts = {
        "Rules": [f"{name} = {rule}" for name, rule in definition["rules"].items()],
        "Parameters": parameters,
        "Volume": [format_number(definition["volume"])] if scaled else [],
        "Initial counts": [
            f"{name} = {count:.12g}" for name, count in network._evaluated("initial").items()
        ],
        "Fixed": list(definition["fixed"]),
        "Walls": [
            f"{name} >= {lower:.12g}"
            if upper is None
            else f"{lower:.12g} <= {name} <= {upper:.12g}"
            for name, (lower, upper) in definition["walls"].items()
        ],
        "Events": [str(event) for event in definition["events"]],
        "Conserved": [str(law) for law in network._conserved_by(network._channels)],
        "Constant, as some reactions never fire": [str(law) for law in laws_from_idleness(network)],
    }
    return [(heading, ", ".join(items)) for heading, items in facts.items() if items]
