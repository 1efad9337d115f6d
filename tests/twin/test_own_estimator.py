from pathlib import Path

import numpy as np
import pytest
from numpy.testing import assert_allclose

import twin
from processes import command
from support import STILL, History, event, everything, runpp

SHORT = {"duration": 20}


def answering(answer):
    return lambda model: type("Own", (), {"process": lambda self, scan: answer(model, scan)})()


def test_pandapower_under_the_protocol_agrees_with_plain_least_squares(play):
    events = [event("open", 8, element="line:3"), event("outage", 12, meter="v:bus:2")]
    operators = [{"kind": "voltage", "element": "shunt:0", "wait": 0, "delay": 1}]
    ours = play(
        events=events, settings=SHORT, plant__mode="steady", operators=operators, estimator__zero_injections="none"
    )
    theirs = History(twin.replay(ours.path, estimator="twin.adapters:Pandapower"))
    assert (theirs.card.estimator, ours.card.commands) == ("twin.adapters:Pandapower", 1)
    assert_allclose(theirs.voltage("estimate"), ours.voltage("estimate"), atol=2e-5)
    assert_allclose(theirs["estimate/value"], ours["estimate/value"], atol=0.02)


def test_true_voltages_give_the_true_flows_and_no_error():
    def power_flow(model, scan):
        runpp(model.net)
        return model.net.res_bus

    run = History(twin.run(everything(), "own.h5", estimator=answering(power_flow), set=STILL | {"duration": 4}))
    assert run["score/error_pu"][0] < 1e-8
    assert run["estimate/status"].tolist() == [0]
    is_known = np.isfinite(run["estimate/value"])
    assert {meter for meter, known in zip(run.meters, is_known[0], strict=True) if not known} == {
        f"{quantity}:bus:{bus}" for quantity in "pq" for bus in (45, 46)
    }
    assert_allclose(run["estimate/value"][is_known], run["truth/value"][is_known], atol=1e-5)


def test_one_that_raises_or_answers_badly_fails_that_scan_alone(caplog):
    def moody(model, scan):
        scan.values[:] = 0
        flat = {"vm_pu": np.ones(14), "va_degree": np.zeros(14)}
        answers = [flat, None, {"vm_pu": np.ones(3)}, flat | {"findings": [("bad-data", "p:bus:2", "odd")]}]
        return answers[round(scan.time / 4)]

    run = History(twin.run("minimal", estimator=answering(moody), set=SHORT))
    assert run["estimate/status"].tolist() == [0, 2, 2, 0, 2]
    assert (run.card.failed_scans, run.findings) == (3, [(12.0, "bad-data", "p:bus:2", "odd")])
    assert np.isnan(run["estimate/vm_pu"][4]).all()
    assert run["scada/value"].all()
    assert "one value for each of the 14 buses" in caplog.text
    assert "IndexError: list index out of range (" in caplog.text


def test_the_command_finds_a_module_in_the_current_folder(tmp_path):
    Path("mine.py").write_text(
        "class Never:\n    def __init__(self, model): pass\n    def process(self, scan): 1 / 0\n"
    )
    result = command("run", "minimal", "--estimator", "mine:Never", "--set", "duration=8")
    assert result.returncode == 0
    assert "by mine:Never: 2 scans, 2 with no estimate" in result.stdout
    assert "mine.py, line 3" in result.stderr
    assert "Traceback" not in result.stderr


@pytest.mark.parametrize(
    ("name", "keys", "message"),
    [
        ("twin.adapters", {}, "should be module:object"),
        ("nowhere:Mine", {}, "there is no module 'nowhere'"),
        ("twin.adapters:Pandapwer", {}, "did you mean 'Pandapower'"),
        ("math:pi", {}, "neither a class nor a function"),
        ("math:sqrt", {}, r"math:sqrt\(model\) failed: TypeError"),
        ("builtins:len", {}, "has no method process"),
        ("twin.adapters:Pandapower", {"estimator.tuning": False}, "it is for gridtwin's estimator"),
    ],
)
def test_one_that_cannot_be_built_is_bad_input(tmp_path, name, keys, message):
    with pytest.raises(twin.InputError, match=message):
        twin.run("minimal", estimator=name, set=keys)
    assert not list(tmp_path.iterdir())
