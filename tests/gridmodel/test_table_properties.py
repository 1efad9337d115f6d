"""Tables in seeded random dialects: they are read exactly or refused, and never misread."""

import random
from datetime import datetime, timedelta
from pathlib import Path

import pytest

from gridmodel.errors import InputError
from gridmodel.files.tables import Row, read_table
from gridmodel.files.timestamps import read_times

pytestmark = pytest.mark.parametrize("seed", range(3))
PATH = Path("table.csv")


def saved(rows, draw):
    """As some program might save them. A cell is text or a number."""
    separator = draw.choice(",;\t|")
    mark, quoted, padding = draw.choice(".,"), draw.random() < 0.3, draw.choice(["", " "])

    def written(cell):
        text = cell if isinstance(cell, str) else repr(cell).replace(".", mark)
        return f'"{text}"' if quoted or separator in text else f"{padding}{text}{padding}"

    lines = [separator.join(map(written, row)) for row in rows]
    for extra in draw.sample(["", "# a remark", separator], draw.randrange(3)):
        lines.insert(draw.randint(1, len(lines)), extra)
    ending = draw.choice(["\n", "\r\n", "\r"])
    text = ending.join(["Umspannwerk Süd"] * draw.randrange(2) + lines) + ending * draw.randrange(3)
    return text.encode(draw.choice(["utf-8", "utf-8-sig", "utf-16", "utf-32", "cp1252"]))


def readings(draw):
    def number():
        return round(draw.gauss(0, 10.0 ** draw.randint(-6, 4)), draw.randint(0, 8))

    return [[f"p:bus:{k}", number()] for k in range(draw.randint(1, 6))]


def read():
    table = read_table(PATH, ("meter", "sigma"))
    return [[row.cells[table.column("meter")], table.number(row, "sigma")] for row in table.rows()]


def test_numbers_come_back_unless_they_may_be_thousands(seed):
    draw, refusals = random.Random(seed), []
    for _ in range(150):
        rows = readings(draw)
        PATH.write_bytes(saved([[draw.choice(["meter", "Meter", "METER"]), "sigma"], *rows], draw))
        try:
            assert read() == rows, PATH.read_bytes()
        except InputError as error:
            refusals.append(str(error))
    assert len(refusals) < 8
    assert all("may be a fraction or thousands" in refusal for refusal in refusals)


def test_damaged_bytes_give_no_other_error(seed):
    draw, refused = random.Random(seed), 0
    for _ in range(200):
        data = bytearray(saved([["meter", "sigma"], *readings(draw)], draw))
        for _ in range(draw.randint(1, 3)):
            at = draw.randrange(len(data) + 1)
            data[at : at + draw.choice([0, 1, 1, 50])] = draw.choice([b"", b'"', b"\0", draw.randbytes(2)])
        PATH.write_bytes(data)
        try:
            read()
        except InputError:
            refused += 1
    assert 50 < refused < 200


def test_dates_keep_their_distances_unless_day_and_month_are_open(seed):
    draw, refusals = random.Random(seed), []
    forms = ["%Y-%m-%d %H:%M:%S", "%d.%m.%Y %H:%M:%S", "%d/%m/%Y %H:%M:%S", "%m/%d/%Y %I:%M:%S %p", "%d %b %Y %H:%M:%S"]
    for _ in range(150):
        start, step = datetime(2024, 1, 1) + timedelta(seconds=draw.randrange(10**8)), draw.choice([4, 900, 86400])
        form, offsets = draw.choice(forms), [k * step for k in range(draw.randint(2, 8))]
        rows = [[(start + timedelta(seconds=offset)).strftime(form), 0.5] for offset in offsets]
        PATH.write_bytes(saved([["time", "load:0"], *rows], draw))
        table = read_table(PATH, ("time",))
        try:
            seconds = read_times(table, [Row(row.place, row.cells[:1]) for row in table.rows()]).seconds
            assert [second - seconds[0] for second in seconds] == offsets, rows
        except InputError as error:
            refusals.append(str(error))
    assert len(refusals) < 20
    assert all("may have the day or the month first" in refusal for refusal in refusals)
