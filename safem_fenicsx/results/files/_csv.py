"""Tables for spreadsheets."""

import codecs
import csv
from collections.abc import Iterable
from typing import BinaryIO

from safem_fenicsx.results.files._atomic import FilePath, write_whole


def write_table(path: FilePath, rows: Iterable[Iterable[str | float]]) -> None:
    """Write CSV, with a quote before any text that a spreadsheet would take for a formula."""

    def write(stream: BinaryIO) -> None:
        text = codecs.getwriter("utf-8")(stream)
        csv.writer(text, lineterminator="\n").writerows(map(_as_text, row) for row in rows)

    write_whole(path, write)


def _as_text(cell: str | float) -> str | float:
    return f"'{cell}" if isinstance(cell, str) and cell.startswith(tuple("=+-@\t\r")) else cell
