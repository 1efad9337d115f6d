import numpy as np
import pandapower as pp
import pytest
from typer.testing import CliRunner

import static
import twin
from support import everything, feeder, network, runpp
from twin.cli import app

METHODS = ("ward", "extended-ward", "rei", "kron")


def by_label(net, **options):
    return dict(zip(net.bus.index, runpp(net, **options), strict=True))


def linked():
    net = network("case14")
    pp.create_dcline(net, 1, 12, 10.0, 2.0, 0.1, 1.045, 1.05)
    return net


@pytest.mark.parametrize("method", METHODS)
@pytest.mark.parametrize(
    ("build", "keep"),
    [
        (lambda: network("case39"), "bus:14..23"),
        (everything, "bus:3,bus:21"),
        (everything, [20, 23]),
        (linked, [12, 13]),
    ],
    ids=["slack outside", "voltage-dependent load", "across vector groups", "half a DC line"],
)
@pytest.mark.slow
def test_pandapower_solves_the_file_to_the_whole_networks_state(build, keep, method):
    net = build()
    twin.reduce(net, keep, "small.json", method=method)
    whole, small = by_label(net), by_label(pp.from_json("small.json"))
    assert len(kept := whole.keys() & small.keys()) < len(whole)
    assert max(abs(whole[bus] - small[bus]) for bus in kept) < 1e-6


def test_the_printed_errors_are_those_that_pandapower_finds():
    net = network("case39")
    found, errors = twin.reduce(net, "bus:14..23", method="rei"), []
    for one in (net, found.net):
        one.line.at[19, "in_service"] = False
        errors.append(np.abs([by_label(one)[bus] for bus in range(14, 24)]))
    assert found.outages.vm_pu["line:19"] == pytest.approx(np.abs(np.subtract(*errors)).max(), abs=1e-7)
    assert "line:19" in str(found)


def test_the_methods_that_keep_reactive_support_follow_outages_better():
    errors = {one: twin.reduce("case39", "bus:14..23", method=one).outages.vm_pu.fillna(1) for one in METHODS}
    assert len({one.sum() for one in errors.values()}) == 4
    assert (
        max(errors["extended-ward"].max(), errors["rei"].max())
        < 0.02
        < min(errors["ward"].min(), errors["kron"].median())
    )


def test_ward_follows_an_outage_as_pandapowers_own_does():
    net = network("case118")
    true, ours = static.voltages(net, 19), twin.reduce(net, static.INNER + static.BOUNDARY).net
    errors = [np.abs(static.voltages(one, 19) - true).max() for one in (ours, static.theirs(net, "ward"))]
    assert errors[0] < 1.1 * errors[1]


def test_a_feeders_generation_becomes_one_unit_with_the_same_losses():
    net = feeder([None, None, 1.0, None])
    pp.create_sgens(net, [2, 4], [1.0, 3.0], sn_mva=[2.0, 4.0])
    small = twin.reduce(net, "bus:0..1", method="generation").net
    assert small.sgen[["p_mw", "sn_mva"]].to_numpy().tolist() == [pytest.approx([4, 6])]
    ohms = (small.impedance.rft_pu + 1j * small.impedance.xft_pu).item() * 20**2 / small.sn_mva
    assert ohms == pytest.approx((0.4 + 0.3j) * (1 + 2 * 0.75**2))
    assert by_label(small)[1] == pytest.approx(by_label(net)[1], abs=1e-8)


@pytest.mark.slow
def test_the_network_carries_a_start_if_pandapowers_own_fails(caplog):
    net = network("case300")
    small = twin.reduce(net, "bus:0..60", method="rei").net
    pp.runpp(small, numba=False)
    assert "carries init=" in caplog.text
    np.testing.assert_allclose(small.res_bus.vm_pu[:61], np.abs(runpp(net))[:61], atol=1e-6)


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        ("--keep bus:1,bus:99", "no element 'bus:99'"),
        ("--keep line:1", "line:1 is not a bus"),
        ("--keep ,", "no bus is named"),
        ("--keep bus:1 --method wart", "did you mean 'ward'"),
        ("--keep bus:1 --method generation", "none outside the kept buses generates"),
    ],
)
def test_bad_input_is_named(arguments, message, tmp_path):
    result = CliRunner().invoke(app, ["reduce", "case14", "-o", "small.json", *arguments.split()])
    assert (result.exit_code, list(tmp_path.iterdir())) == (2, [])
    assert message in result.stderr
