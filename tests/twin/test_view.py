import tracemalloc

import numpy as np
import pytest
from numpy.testing import assert_array_equal

import twin
from support import event, everything


def test_slices_are_labelled_by_time_and_id(play):
    fault = event("fault", 5, element="bus:3", duration=0.05)
    run = play(everything(), [fault], duration="3 min", plant__record=["bus:120", "bus:3"], plant__longest_window=0.1)
    with twin.History(run.path) as history:
        part = history.read("estimate/vm_pu", "1 min", 72, ["Bus 120", "bus:7"])
        assert (part.index.tolist(), part.columns.tolist()) == ([60, 64, 68], ["bus:120", "bus:7"])
        assert_array_equal(part, run["estimate/vm_pu"][15:18, [2, 0]])
        assert history.read("scada/value", ids="line:2").columns.tolist() == ["p:line:2:from", "q:line:2:from"]
        assert_array_equal(history.read("transients/0/voltage", ids="bus:3"), run["transients/0/voltage"][:, 1])
        assert history.read("estimate/status", start="1 h").shape == (0, 1)
        assert history.table("events").iloc[0][["kind", "end"]].tolist() == ["fault", 5.05]
        assert all(len(history.read(name)) or "pmu" in name for name in history.datasets)
        for arguments, message in [
            (("estimate/vm",), "did you mean 'estimate/vm_pu'"),
            (("events",), "use table"),
            (("truth/value", 0, 9, "p:line:2:to"), "no column for"),
            (("truth/value", 9, 0), "not later than"),
        ]:
            with pytest.raises(twin.InputError, match=message):
                history.read(*arguments)
    with pytest.raises(twin.InputError, match="closed"):
        history.read("truth/value")


@pytest.mark.slow
def test_a_long_history_is_never_held_whole(play):
    run = play("case118", duration="8 h")
    with twin.History(run.path) as history:
        tracemalloc.start()
        column = history.read("scada/value", ids="v:bus:7")
        rows = sum(len(chunk) for chunk in history.chunks("scada/value"))
        peak = tracemalloc.get_traced_memory()[1]
        tracemalloc.stop()
    assert_array_equal(column["v:bus:7"], run.meter("scada/value", "v:bus:7"))
    assert rows == 7200
    assert peak < np.prod(run["scada/value"].shape) * 8 / 4
