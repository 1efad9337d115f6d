"""CSV and Parquet files, written a block at a time."""

import csv
import re
from collections.abc import Iterator
from pathlib import Path
from typing import Any

import numpy as np

from gridmodel.extras import require

_Blocks = Iterator[tuple[np.ndarray, np.ndarray]]
_GROUP_BYTES = 32 << 20  # of a Parquet row group, each of which costs a few hundred bytes for every column
_MONTH = r"(jan|feb|mar|apr|may|jun|jul|aug|sep|oct|nov|dec)[a-z]*"
# What a spreadsheet would take for a formula, a number, a date or a truth value. A short whole number comes to no harm.
_NO_TEXT = re.compile(
    rf"\s*[=+\-@'#＝＋－＠].*|[\t\r\n].*|true|false|(?![1-9]\d{{0,10}}$|0$)(?=.*\d)([\d\s.,:/%$€£()+\-]|e|[ap]m|{_MONTH})+",
    re.IGNORECASE | re.DOTALL,
)


def as_text(cell: str) -> str:
    """With the apostrophe that keeps it text in a spreadsheet, if it needs one."""
    return f"'{cell}" if _NO_TEXT.fullmatch(cell) else cell


class CsvWriter:
    """Numbers have every digit, and NaN is an empty cell."""

    def series(self, path: Path, ids: list[str], blocks: _Blocks) -> None:
        with path.open("w", encoding="utf-8", newline="") as file:
            file.write(",".join(["time", *ids]) + "\n")
            for time, values in blocks:
                # numpy finds the shortest digits of a single-precision number; Python is quicker for the others.
                cells = values.astype(str) if values.dtype == np.float32 else values * 1
                lines = (
                    f"{when!r},{','.join(map(str, row))}\n"
                    for when, row in zip(time.tolist(), cells.tolist(), strict=True)
                )
                file.write("".join(lines).replace("nan", ""))

    def table(self, titles: list[str], rows: list[tuple[Any, ...]], path: Path) -> None:
        """Excel needs the byte-order mark to read anything but ASCII."""
        is_ascii = all(cell.isascii() for row in rows for cell in row if isinstance(cell, str))
        with path.open("w", encoding="utf-8" if is_ascii else "utf-8-sig", newline="") as file:
            file.write(",".join(titles) + "\n")
            cells = (
                [as_text(one) if isinstance(one, str) else one if one == one else "" for one in row] for row in rows
            )
            csv.writer(file, quoting=csv.QUOTE_NONNUMERIC, lineterminator="\n").writerows(cells)


class ParquetWriter:
    def __init__(self) -> None:
        self._arrow, self._parquet = (
            require(module, "the format parquet", "pyarrow") for module in ("pyarrow", "pyarrow.parquet")
        )

    def series(self, path: Path, ids: list[str], blocks: _Blocks) -> None:
        groups = (self._arrow.table([time, *values.T.copy()], ["time", *ids]) for time, values in _gathered(blocks))
        group = next(groups)
        with self._parquet.ParquetWriter(path, group.schema, use_dictionary=False, write_statistics=["time"]) as writer:
            while group is not None:
                writer.write_table(group)
                group = next(groups, None)

    def table(self, titles: list[str], rows: list[tuple[Any, ...]], path: Path) -> None:
        self._parquet.write_table(
            self._arrow.table({title: [row[k] for row in rows] for k, title in enumerate(titles)}), path
        )


def _gathered(blocks: _Blocks) -> _Blocks:
    times, values = [], []
    for time, part in blocks:
        times.append(time)
        values.append(part)
        if len(values) * part.nbytes >= _GROUP_BYTES:
            yield np.concatenate(times), np.concatenate(values)
            times, values = [], []
    if times:
        yield np.concatenate(times), np.concatenate(values)
