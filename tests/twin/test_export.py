import comtrade
import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose, assert_array_equal

import twin
from processes import command
from support import event, everything, network


def test_the_comtrade_package_reads_back_the_same_samples(play, tmp_path):
    faults = [event("fault", at, element="bus:4", phases="ag", duration=0.05) for at in (1, 5)]
    run = play(events=faults, duration=8, plant__record=["bus:4", "bus:3"], plant__longest_window=0.1)
    assert command("export", run.path, "--format", "comtrade", "-o", "out").returncode == 0
    for window, at in enumerate((1, 5)):
        record, time = comtrade.load(f"out/{window}.cfg", f"out/{window}.dat"), run[f"transients/{window}/time"]
        samples = np.hstack(
            [run[f"transients/{window}/{name}"].reshape(len(time), -1) for name in ("voltage", "current")]
        )
        assert_array_equal(np.transpose(record.analog), samples.astype(np.float32))
        assert_allclose(record.time, time - time[0], atol=1e-7)
        assert record.analog_channel_ids[:4] == ["bus:4 a", "bus:4 b", "bus:4 c", "bus:3 a"]
        assert (record.frequency, record.trigger_timestamp.second, record.trigger_timestamp.microsecond) == (60, at, 0)
    with pytest.raises(twin.InputError, match="--force"):
        twin.export(run.path, "comtrade", "out")
    assert len(twin.export(run.path, "comtrade", "out", force=True)) == 4


def test_a_history_with_no_waveforms_or_an_unknown_format_is_refused(play):
    path = play(duration=8).path
    with pytest.raises(twin.InputError, match="no waveforms"):
        twin.export(path, "comtrade", "out")
    with pytest.raises(twin.InputError, match="did you mean 'comtrade'"):
        twin.export(path, "contrade", "out")


@pytest.mark.parametrize("form", ["csv", "parquet"])
def test_tables_hold_every_digit_across_blocks(play, monkeypatch, form):
    monkeypatch.setattr("twin.history.reader._BLOCK_VALUES", 500)
    monkeypatch.setattr("twin.exports.tables._GROUP_BYTES", 9000)
    run = play(
        everything(), [event("gross-error", meter="p:bus:9", error=30.0)], scada__loss=0.01, history__precision="single"
    )
    twin.export(run.path, form, "out")

    def read(name):
        path = f"out/{name.replace('/', '_')}.{form}"
        return pd.read_csv(path, float_precision="round_trip") if form == "csv" else pd.read_parquet(path)

    for name in ("scada/value", "scada/closed", "estimate/rejected", "truth/vm_pu"):
        assert_array_equal(read(name).iloc[:, 1:].to_numpy(run[name].dtype), run[name])
        assert_array_equal(read(name).time, run["time"])
    assert read("scada/value").columns.tolist() == ["time", *run.meters]
    assert read("events").iloc[0][["subject", "cause", "end"]].tolist() == ["p:bus:9", "bad-data", np.inf]


def test_a_part_is_exported_and_serves_as_scans(play, tmp_path):
    run = play()
    options = "--format", "csv", "--only", "scada/value", "--only", "network", "--start", "1 min", "--end", "68"
    written = command("export", run.path, *options, "-o", "out").stdout.split()
    assert written == ["out/scada_value.csv", "out/network_names.csv", "out/network_meters.csv"]
    again = twin.estimate("case14", written[0], meters=written[2])
    assert_allclose(again.buses.vm_pu, run["estimate/vm_pu"][16], atol=1e-7)
    with pytest.raises(twin.InputError, match="did you mean 'scada/value'"):
        twin.export(run.path, "csv", "out", only="scada/values")


def test_names_stay_text_in_a_spreadsheet(play):
    risky = ["=HYPERLINK(1)", "+1", "-2+3", "@x", "007", "1-2", "MAR1", "1E5", "TRUE", "3/4", "12.10", "'a"]
    plain = ['Süd, "alt"', "12"]
    net = network("case14")
    net.bus["name"] = risky + plain
    run = play(net, duration=4)
    twin.export(run.path, "parquet", "out")
    twin.export(run.path, "csv", "out")
    assert pd.read_parquet("out/network_names.parquet").name[:14].tolist() == risky + plain
    assert pd.read_csv("out/network_names.csv").name[:14].tolist() == [f"'{name}" for name in risky] + plain
