"""CSV tables as people save them: any common separator, decimal commas, titles, empty rows."""

import csv
import io
import math
import re
from dataclasses import dataclass
from pathlib import Path
from typing import NamedTuple

from gridmodel.errors import InputError, nearest
from gridmodel.text import read_text

_SEPARATORS = ",;\t|"
_LINES_ABOVE_HEADER = 30
_NUMBER = re.compile(r"[-+]?(\d+\.?\d*|\.\d+)([eE][-+]?\d+)?")
_DECIMAL_COMMA = re.compile(r"[-+−]?\d*,\d+([eE][-+]?\d+)?")
_MAYBE_THOUSANDS = re.compile(r"[-+−]?[1-9]\d{0,2}[.,]\d{3}")


class Row(NamedTuple):
    place: str
    cells: list[str]


@dataclass(frozen=True)
class Table:
    header: list[str]
    rows: list[Row]
    decimal: str  # the decimal mark, or "" if no cell settles it

    def column(self, name: str) -> int:
        return [title.casefold() for title in self.header].index(name.casefold())

    def number(self, row: Row, name: str) -> float:
        text = row.cells[self.column(name)]
        if _MAYBE_THOUSANDS.fullmatch(text) and (self.decimal or ".") not in text:
            raise InputError(f"{name} is '{text}', which may be a fraction or thousands; write no thousands mark")
        plain = text.replace("−", "-").replace(",", ".")
        if not _NUMBER.fullmatch(plain) or not math.isfinite(float(plain)):
            raise InputError(f"{name} is '{text}', not a number" if text else f"{name} is empty")
        return float(plain)


def read_table(path: Path, required: tuple[str, ...]) -> Table:
    """The table under the first line that has all the `required` column names."""
    lines = read_text(path).split("\n")
    first, separator = _find_header(path, lines, required)
    reader = csv.reader(io.StringIO("\n".join(lines[first:])), delimiter=separator, skipinitialspace=True)
    try:
        found = [Row(f"{path}, line {first + reader.line_num}", [c.strip() for c in cells]) for cells in reader]
    except csv.Error as error:
        raise InputError(f"{path}, line {first + reader.line_num}: {error}") from None
    header = found[0].cells
    titles = [title.casefold() for title in header if title]
    if twice := next((title for title in titles if titles.count(title) > 1), None):
        raise InputError(f"{found[0].place}: there are two columns '{twice}'")
    rows = [row for row in found[1:] if any(row.cells) and not row.cells[0].startswith("#")]
    for place, cells in rows:
        if any(cells[len(header) :]):
            raise InputError(f"{place}: more cells than columns; with decimal commas, separate cells with ';'")
        cells += [""] * (len(header) - len(cells))
    if not rows:
        raise InputError(f"{path} has no rows under its header")
    return Table(header, rows, _decimal_mark([cell for row in rows for cell in row.cells], separator))


def _find_header(path: Path, lines: list[str], required: tuple[str, ...]) -> tuple[int, str]:
    seen = []
    for number, line in enumerate(lines[:_LINES_ABOVE_HEADER]):
        for separator in filter(line.__contains__, _SEPARATORS):
            titles = [title.strip().strip('"').strip().casefold() for title in line.split(separator)]
            if set(required) <= set(titles):
                return number, separator
            seen += titles
    typo = next((title for title in seen if title not in required and nearest(title, required)), None)
    hint = f"; it has '{typo}'{nearest(typo, required)}" if typo else ""
    raise InputError(f"{path}: no header line with the columns {', '.join(required)}{hint}")


def _decimal_mark(cells: list[str], separator: str) -> str:
    telling = [cell for cell in cells if not _MAYBE_THOUSANDS.fullmatch(cell)]
    if any(_DECIMAL_COMMA.fullmatch(cell) for cell in telling):
        return ","
    return "." if separator == "," or any("." in cell and _NUMBER.fullmatch(cell) for cell in telling) else ""
