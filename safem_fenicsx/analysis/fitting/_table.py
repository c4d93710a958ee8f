"""Tables as people save them, read into columns of text or numbers, each row with its place."""

import csv
import io
import os
import re
import zipfile
from collections.abc import Collection, Mapping, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np

from safem_fenicsx._errors import SafemError, warn
from safem_fenicsx._text import decoded
from safem_fenicsx.model import listed, quoted

MAX_BYTES = 500_000_000  # of a file, or of what a workbook unpacks to
_SEPARATORS = ("\t", ";", ",")
_HEADER_ROWS = 100  # among which the header is sought
_MISSING = ("", "na", "n/a", "nan", "#n/a", "null", "none", "<na>")
_SUMMARY = re.compile(r"(grand )?(totals?|sum|mean|average|median)\b", re.IGNORECASE)
_GROUPED = r"[-+]?[1-9]\d{0,2}[.,]\d{3}"  # a thousand and more, or a little over one


@dataclass(frozen=True, eq=False)
class Table:
    """The n rows below a header, without the empty ones.

    Attributes:
        source: What messages call it.
        header: The columns' names.
        columns: A pandas series for each.
        rows: (n,) how messages number the rows: as an editor or a spreadsheet does, for a file.
        points: Whether a point in a number is surely a decimal one.
    """

    source: str
    header: Sequence[str]
    columns: Sequence[Any]
    rows: np.ndarray
    points: bool = True

    def find(self, name: str) -> int | None:
        """The column of this name, in this letter case or else in any."""
        for key in (str.strip, _key):
            places = [k for k, own in enumerate(self.header) if key(own) == key(name)]
            if len(places) > 1:
                raise SafemError(
                    f"{self.source} has {len(places)} columns {quoted(name)}. Keep one."
                )
            if places:
                return places[0]
        return None

    def require(self, name: str) -> int:
        """The same, or a refusal."""
        if (place := self.find(name)) is None:
            others = listed(quoted(own) for own in self.header if own)
            raise SafemError(f"{self.source} has no column {quoted(name)}. It has {others}.")
        return place

    def only(self, kept: np.ndarray) -> "Table":
        """Some of its rows (n,)."""
        columns = [column[kept] for column in self.columns]
        return Table(self.source, self.header, columns, self.rows[kept], self.points)

    def texts(self, place: int) -> Any:
        """A column's entries as text, with nothing for a missing one."""
        column = self.columns[place]
        return column.astype(object).where(column.notna(), "").astype(str).str.strip()

    def numbers(self, place: int, *, strict: bool = True) -> np.ndarray:
        """(n,) a column's, with NaN where one is missing. Other text is refused if ``strict``."""
        import pandas as pd

        if self.columns[place].dtype.kind in "iuf":
            return self.columns[place].to_numpy(dtype=float, na_value=np.nan)
        codes, distinct = pd.factorize(self.texts(place))
        texts = pd.Series(distinct, dtype=object).str.replace("\u2212", "-")
        values = pd.to_numeric(texts.str.replace(",", "."), errors="coerce").to_numpy(dtype=float)
        wrong = np.isnan(values) & ~texts.str.lower().isin(_MISSING).to_numpy()
        if strict:
            self.refuse(
                wrong[codes], place, "is not a number", "Correct it, or leave the cell empty"
            )
        for mark in ",." if not self.points else ",":
            marked = texts.str.contains(mark, regex=False).to_numpy(dtype=bool) & ~wrong
            if texts[marked].str.fullmatch(_GROUPED).all():
                cause = "may be a decimal or have a separator of thousands"
                self.refuse(
                    marked[codes],
                    place,
                    cause,
                    "Write it without that mark, or with fewer decimals",
                )
        return values[codes]

    def refuse(self, wrong: np.ndarray, place: int, cause: str, remedy: str) -> None:
        """Name the first of some rows (n,), if there are any."""
        if wrong.any():
            row, more = int(wrong.argmax()), int(wrong.sum()) - 1
            raise SafemError(
                f"Row {self.rows[row]} of {self.source}: {quoted(self.texts(place).iloc[row])} "
                f"under {quoted(self.header[place])} {cause}"
                + f", as in {more:,} more row{'s' * (more > 1)}" * bool(more)
                + f". {remedy}."
            )


def read_table(data: Any, wanted: Collection[str]) -> Table:
    """From a path, a DataFrame or a dict of arrays. A file's header has some ``wanted`` names."""
    import pandas as pd

    if isinstance(data, str | os.PathLike):
        return _from_file(os.fspath(data), wanted)
    if not isinstance(data, pd.DataFrame | Mapping):
        raise SafemError(
            "data must be the path of a CSV or .xlsx file, a DataFrame or a dict of arrays, not "
            f"a {type(data).__name__}."
        )
    try:
        frame = pd.DataFrame(dict(data) if isinstance(data, Mapping) else data)
    except (TypeError, ValueError) as error:
        raise SafemError(
            f"The data's columns must be flat arrays of one length ({error})."
        ) from None
    columns = [frame.iloc[:, k] for k in range(frame.shape[1])]
    return Table("the data", [str(name) for name in frame.columns], columns, frame.index.to_numpy())


def _from_file(path: str, wanted: Collection[str]) -> Table:
    try:
        with open(os.path.expanduser(path), "rb") as file:
            content = file.read(MAX_BYTES + 1)
    except (OSError, ValueError) as error:
        raise SafemError(
            f"Cannot read {path} ({getattr(error, 'strerror', error)}). Check the path."
        ) from None
    _require_size(path, len(content))
    if content.startswith(b"PK\x03\x04"):
        return _from_workbook(path, content, wanted)
    try:
        text = decoded(content)
    except UnicodeError:
        text = "\0"
    if "\0" in text:
        raise SafemError(f"{path} is neither text nor an .xlsx workbook. Save it as one of those.")
    return _from_text(path, re.sub(r"\r\n?", "\n", text).rstrip("\x1a"), wanted)


def _from_text(path: str, text: str, wanted: Collection[str]) -> Table:
    import pandas as pd

    lines = text.split("\n", _HEADER_ROWS)[:_HEADER_ROWS]
    options: dict[str, Any] = {"skipinitialspace": True}
    try:
        readings = [
            (k, s, next(csv.reader([x], delimiter=s, **options), []))
            for k, x in enumerate(lines)
            for s in _SEPARATORS
        ]
        first, separator, header = max(readings, key=lambda each: _likeness(each[2], wanted))
        _require_header(path, header, wanted, [fields for _, _, fields in readings])
        body = "".join(text.split("\n", first + 1)[first + 1 :])
        width = max([len(header), *(line.count(separator) + 1 for line in body.split("\n"))])
        keywords = {"names": range(width), "dtype": object, "na_filter": False, **options}
        frame = pd.read_csv(io.StringIO(body), sep=separator, skip_blank_lines=False, **keywords)
    except (csv.Error, ValueError) as error:
        raise SafemError(f"{path} cannot be read as a table ({error}). Check its quotes.") from None
    if len(frame) < body.rstrip("\n").count("\n") + 1 and '"' in body:
        row = frame.map(lambda entry: "\n" in str(entry)).any(axis=1).to_numpy().argmax()
        warn(
            f"Row {first + 2 + row} of {path} opens a quote that runs over several lines, which "
            "are read as one entry. If they are cells, remove the stray quote."
        )
    return _below(path, header, frame, first + 2, points=separator == "," or len(header) == 1)


def _from_workbook(path: str, content: bytes, wanted: Collection[str]) -> Table:
    import pandas as pd

    try:
        with zipfile.ZipFile(io.BytesIO(content)) as archive:
            _require_size(path, sum(member.file_size for member in archive.infolist()))
        keywords = {"header": None, "dtype": object, "na_filter": False, "engine": "openpyxl"}
        sheets = pd.read_excel(io.BytesIO(content), sheet_name=None, **keywords)
    except SafemError:
        raise
    except Exception as error:  # openpyxl raises whatever its parsers do
        raise SafemError(
            f"{path} is no .xlsx workbook, or is damaged ({error}). Save it again."
        ) from None
    rows = [
        (name, k, [str(entry) for entry in row])
        for name, frame in sheets.items()
        for k, row in enumerate(frame.head(_HEADER_ROWS).fillna("").to_numpy())
    ]
    sheet, first, header = max(
        rows, key=lambda each: _likeness(each[2], wanted), default=("", 0, [])
    )
    _require_header(path, header, wanted, [fields for _, _, fields in rows])
    best = _likeness(header, wanted)[0]
    if (
        len(alike := {name: 0 for name, _, fields in rows if _likeness(fields, wanted)[0] == best})
        > 1
    ):
        raise SafemError(
            f"The sheets {listed(map(quoted, alike))} of {path} all hold such a table. Keep one, "
            "or pass pandas.read_excel(path, sheet_name=...) as the data."
        )
    return _below(path, header, sheets[sheet].iloc[first + 1 :], first + 2, points=True)


def _below(path: str, header: Sequence[str], frame: Any, first_row: int, *, points: bool) -> Table:
    """The rows of a frame that follows the header."""
    names = [*header, *[""] * (frame.shape[1] - len(header))]
    columns = [frame.iloc[:, k] for k in range(frame.shape[1])]
    table = Table(path, names, columns, first_row + np.arange(len(frame)), points)
    filled = np.array([table.texts(k).to_numpy() != "" for k in range(len(columns))], dtype=bool)
    filled = filled.reshape(len(columns), len(frame))
    for place in range(len(header), len(columns)):
        remedy = "Name that column; or if decimal commas have split the row, save with semicolons"
        table.refuse(filled[place], place, "lies beyond the last column of the header", remedy)
    table = table.only(filled.any(axis=0))
    last = table.only(np.arange(len(table.rows)) >= len(table.rows) - 3)
    for place in range(len(columns)):
        texts = table.texts(place)
        summing = last.texts(place).str.match(_SUMMARY).to_numpy(dtype=bool)
        if summing.any() and not _SUMMARY.match(texts.iloc[0]):
            last.refuse(summing, place, "marks a row that sums the others up", "Remove that row")
    return table


def _key(name: str) -> str:
    return name.strip().casefold()


def _likeness(fields: Sequence[str], wanted: Collection[str]) -> tuple[int, int]:
    """How like the header a row is. A title may name a column too, but has fewer fields."""
    return len({*map(_key, fields)} & {*map(_key, wanted)}), len(fields)


def _require_header(
    path: str, header: Sequence[str], wanted: Collection[str], rows: Sequence[Sequence[str]]
) -> None:
    if not _likeness(header, wanted)[0]:
        widest = max(rows, key=lambda fields: sum(map(bool, fields)), default=[])
        seen = f" Its columns seem to be {listed(map(quoted, widest))}." * any(widest)
        raise SafemError(
            f"{path} has no header that names {listed(map(quoted, wanted), 'or')}.{seen} Say which "
            "column counts which species, with observed= (--observed)."
        )


def _require_size(path: str, size: int) -> None:
    if size > MAX_BYTES:
        raise SafemError(
            f"{path} holds over {MAX_BYTES // 10**6} MB, the limit. Leave out the columns that "
            "are not needed, or pass a DataFrame."
        )
