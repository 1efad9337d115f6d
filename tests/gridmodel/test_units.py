import pytest

from gridmodel.errors import InputError
from gridmodel.units import format_time, parse_time


@pytest.mark.parametrize(
    ("given", "seconds"), [(4, 4), ("50 us", 50e-6), ("80ms", 0.08), ("2 min", 120), ("1.5 h", 5400), ("30 d", 2592000)]
)
def test_times_are_read(given, seconds):
    assert parse_time(given) == seconds


@pytest.mark.parametrize("given", ["2 mins", "2 m", "soon", "", "1,5 s", "1e999 s", True, None, float("nan")])
def test_what_is_no_time_is_refused(given):
    with pytest.raises(InputError):
        parse_time(given)


def test_times_are_written_in_the_units_that_read_best():
    assert [format_time(seconds) for seconds in (0, 0.08, 184, 5400)] == ["0 s", "80 ms", "3 min 4 s", "1 h 30 min"]
