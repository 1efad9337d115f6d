import json
import socket
import sys
from pathlib import Path

import numpy as np
import pandapower as pp
import pandas as pd
import pytest

import twin
from processes import command
from scenarios.document import parse_choices
from support import History, free_port, network, until

SCENARIO = """
duration = "2 min"
[network]
source = "grid.json"
[plant]
mode = "steady"
[[events]]
at = 40
kind = "open"
element = "line:3"
reported = false
"""
OPERATOR = """
import os, time

def act(desk):
    time.sleep(0.01)

def crash(desk):
    os._exit(1)
"""


@pytest.fixture(autouse=True)
def _files(_in_a_scratch_folder):
    pp.to_json(network("case14"), "grid.json")
    Path("trip.toml").write_text(SCENARIO)


def finished():
    return list(Path("out/runs").glob("*.json"))


@pytest.mark.slow
def test_a_campaign_has_the_figures_of_plain_runs_and_repeats_none():
    arguments = "campaign", "trip.toml", "-o", "out", "--vary", "estimator.topology=true,false", "--seeds"
    played = command(*arguments, 2, "--workers", 2)
    assert played.returncode == 0, played.stderr
    before = {path: path.stat().st_mtime_ns for path in finished()}
    result = twin.campaign("trip.toml", "out", seeds=3, vary={"estimator.topology": [True, False]}, workers=1)
    assert (len(before), result.played) == (4, 2)
    assert before == {path: path.stat().st_mtime_ns for path in before}
    for row in result.runs.to_dict("records"):
        keys = {key: row[key] for key in ("seed", "estimator.topology")}
        run = History(twin.run("trip.toml", set=keys, force=True))
        assert row["state_error_pu"] == run["score/error_pu"].mean()
        assert row["false_findings"] == len(run.card.false_findings)
        np.testing.assert_equal(row["delay_s"], run.card.events[0].delay if row["estimator.topology"] else np.nan)
    summary = pd.read_csv("out/summary.csv")
    pd.testing.assert_frame_equal(summary, result.summary, check_dtype=False)
    assert summary.detection_rate.tolist() == [1, 0]
    assert summary.detection_rate_low[0] == pytest.approx(3 / (3 + 1.96**2), abs=1e-4)
    assert "6 were there already" in command(*arguments, 3).stdout

    net = network("case14")
    net.load.p_mw *= 1.01
    pp.to_json(net, "grid.json")
    assert command(*arguments, 1).stdout.startswith("Runs: 2. ")


def test_runs_that_fail_are_reported_and_the_rest_go_on():
    Path("doer.py").write_text(OPERATOR + "\ndef fail(desk):\n    1 / 0\n")
    choices = ",".join(f'[{{kind="python", code="doer.py:{name}"}}]' for name in ("fail", "crash", "act"))
    played = command("campaign", "trip.toml", "-o", "out", "--seeds", 1, "--vary", f"operators={choices}")
    assert played.returncode == 1
    assert "2 of 3 runs failed" in played.stderr
    failed, crashed, sound = pd.read_csv("out/runs.csv").error
    assert "ZeroDivisionError" in failed
    assert failed in played.stdout
    assert "died" in crashed
    assert pd.isna(sound)
    assert len(finished()) == 1


@pytest.mark.slow
def test_a_scheduler_with_no_shared_files_loses_a_worker_midway(start, tmp_path):
    Path("slow.py").write_text(OPERATOR)
    Path("trip.toml").write_text(SCENARIO + '[[operators]]\nkind = "python"\ncode = "slow.py:act"\n')
    (far := tmp_path / "far").mkdir()
    place = "--host", "127.0.0.1", "--no-dashboard", "--dashboard-address", "127.0.0.1:0"
    address = f"tcp://127.0.0.1:{(port := free_port())}"
    scheduler = start("distributed.cli.dask_scheduler", *place, "--port", port, cwd=far)
    workers = [
        start("distributed.cli.dask_worker", address, *place, "--no-nanny", "--nthreads", 1, cwd=far) for _ in range(2)
    ]
    until(lambda: all("Registered to" in worker.said() for worker in workers))
    arguments = "twin", "campaign", "trip.toml", "--scheduler", address, "-o", "out", "--seeds"
    campaign = start(*arguments, 10)
    until(lambda: len(finished()) >= 2)
    Path("grid.json").rename("hidden.json")
    workers[0].kill()
    assert len(finished()) < 10
    assert campaign.wait(180) == 0, campaign.said()
    Path("hidden.json").rename("grid.json")
    assert command("campaign", "trip.toml", "-o", "alone", "--seeds", 10, "--workers", 1).returncode == 0
    assert Path("alone/runs.csv").read_text() == Path("out/runs.csv").read_text()
    assert json.loads(finished()[0].read_text())["scorecard"]["events"][0]["verdict"] == "right"

    campaign = start(*arguments, 40)
    until(lambda: len(finished()) > 10)
    scheduler.kill()
    assert campaign.wait(180) == 1
    assert "the scheduler was lost" in campaign.said()
    assert "Traceback" not in campaign.said()


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"vary": {"scada.nose": [1, 2]}}, "--vary scada.nose.*noise"),
        ({"vary": {"scada.noise": [1, -2]}}, "--vary scada.noise"),
        ({"vary": {"scada.noise": [1, 1.0]}}, "1 is listed twice"),
        ({"vary": {"scada.noise": 1}}, "list of values"),
        ({"vary": {"seed": [1, 2]}}, "--seeds gives"),
        ({"vary": {"scada.noise": [1]}, "set": {"scada.noise": 2}}, "--set gives this key too"),
        ({"seeds": 0}, "--seeds 0"),
        ({"seeds": 10**6}, "limit"),
        ({"workers": 2, "scheduler": "tcp://127.0.0.1:1"}, "--workers is for the local cluster"),
        ({"scheduler": "http://127.0.0.1:1"}, "no Dask scheduler"),
    ],
)
def test_bad_input_plays_nothing(options, message):
    with pytest.raises(twin.InputError, match=message):
        twin.campaign("trip.toml", "out", **{"seeds": 2} | options)
    assert not Path("out").exists()


def test_a_port_that_stays_silent_is_given_up(monkeypatch):
    monkeypatch.setattr("twin.campaigns.cluster._CONNECT_SECONDS", 0.3)
    with socket.create_server(("127.0.0.1", 0)) as silent, pytest.raises(twin.InputError, match="the port is open"):
        twin.campaign("trip.toml", "out", seeds=1, scheduler=f"tcp://127.0.0.1:{silent.getsockname()[1]}")


def test_a_strangers_table_is_kept():
    Path("summary.csv").write_text("precious")
    with pytest.raises(twin.InputError, match="is no campaign's"):
        twin.campaign("trip.toml", ".", seeds=1)


def test_a_missing_extra_is_named(monkeypatch):
    monkeypatch.setitem(sys.modules, "distributed", None)
    with pytest.raises(twin.InputError, match="pip install distributed"):
        twin.campaign("trip.toml", "out", seeds=1)


def test_commas_within_brackets_and_quotes_part_nothing():
    values = [1, "4 s", "a,b", [1, 2], {"x": "]", "y": 2}, False]
    assert parse_choices('key = 1, 4 s,"a,b",[1,2],{x="]", y=2},false') == ("key", values)
    with pytest.raises(twin.InputError, match="write key=a,b,c"):
        parse_choices("key=1,,2")
