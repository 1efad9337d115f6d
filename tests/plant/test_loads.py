import numpy as np
import pytest

import twin
from support import two_buses


def test_daily_profile_spans_its_range_and_generation_follows(play):
    run = play("case9", duration="2 d", scada__period="20 min", loads__variation=0)
    level = run.meter("truth/value", "p:bus:4") / 90
    assert (level.min(), level.max()) == pytest.approx((0.6, 1.0))
    assert level[:72] == pytest.approx(level[72:])
    assert run.meter("truth/value", "q:bus:4") == pytest.approx(30 * level)
    assert run.meter("truth/value", "p:bus:1") == pytest.approx(-163 * level)


def test_variation_has_its_deviation_and_a_correlation_time_of_a_minute(play):
    run = play("case9", duration="2 d", scada__period=20, loads__profile="flat", loads__variation=0.02)
    first, second = (run.meter("truth/value", f"p:bus:{bus}") / mw - 1 for bus, mw in ((4, 90), (6, 100)))
    assert first.std() == pytest.approx(0.02, rel=0.06)
    assert np.corrcoef(first[3:], first[:-3])[0, 1] == pytest.approx(np.exp(-1), abs=0.06)
    assert abs(np.corrcoef(first, second)[0, 1]) < 0.08


@pytest.mark.parametrize(
    "text",
    [
        "time,factor\n0,1.0\n60,0.5\n",
        "Load shape\r\n\r\nTime;Factor\r\n00:00;1,0\r\n00:01;0,5\r\n",
        "time\tload:0\n2024-03-01 00:00\t1\n2024-03-01T00:01\t0.5\n",
    ],
)
def test_profile_file_is_interpolated_and_its_last_row_holds(play, tmp_path, text):
    (tmp_path / "shape.csv").write_text(text, encoding="utf-16", newline="")
    run = play(two_buses(), duration=120, scada__period=30, loads__variation=0, loads__profile=tmp_path / "shape.csv")
    assert run.meter("truth/value", "p:bus:1") == pytest.approx([20, 15, 10, 10])


def test_profile_faults_are_named_by_line(play, tmp_path):
    (tmp_path / "shape.csv").write_text("time,factor\n0,1\n60,high\n0,1\n")
    with pytest.raises(twin.InputError, match=r"(?s)line 3: factor is 'high'.*line 4: the times must rise"):
        play(two_buses(), loads__profile=tmp_path / "shape.csv")
