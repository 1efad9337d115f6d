"""A DataFrame where a table file is expected."""

from collections.abc import Iterator
from typing import Any

import pandas as pd

from gridmodel.errors import InputError
from gridmodel.files.sheets import cell_text
from gridmodel.files.tables import Table


def is_frame(source: object) -> bool:
    return isinstance(source, pd.DataFrame)


def frame_table(frame: Any, name: str, required: tuple[str, ...]) -> Table:
    """The index serves as the first of the `required` columns if there is none of that name."""
    if required[0] not in (str(title).strip().casefold() for title in frame.columns):
        frame = frame.rename_axis(required[0]).reset_index()
    header = [str(title).strip() for title in frame.columns]
    if frame.empty or not set(required) <= set(map(str.casefold, header)) or len(set(header)) < len(header):
        raise InputError(f"{name} needs rows, the columns {', '.join(required)}, and no column twice")

    def lines() -> Iterator[tuple[int, list[str]]]:
        for number, cells in enumerate(frame.itertuples(index=False, name=None)):
            yield number, ["" if pd.isna(cell) else cell_text(cell) for cell in cells]

    return Table(name, "row", header, lines, ".")
