"""The rules, the published methods, and what `twin check` says of breakers."""

import numpy as np
import pandapower as pp
import pandas as pd
import pytest

import twin
from gridmodel.importers import import_network
from support import STILL, event, measure, meter_list, network, powers, runpp, slow

METHODS = [
    *({"topology_method": name} for name in ("evidence", "rules", "lagrange", "collinearity")),
    *({"topology_method": "two-stage", "suspect_ranking": ranking, "suspect_count": 5} for ranking in "ABCD"),
    {"topology_method": "two-stage", "first_stage": "least-squares"},
]
DOUBLE_BUS = {"network.substations": {"bus:3": "double-bus"}, "plant.mode": "steady", "duration": 40}


def named(settings):
    return " ".join(map(str, settings.values()))


@pytest.mark.parametrize("method", METHODS, ids=named)
@pytest.mark.parametrize(
    "wrong", [event("open", 16, element="line:0", reported=False), event("status-error", 16, element="switch:0")]
)
def test_every_method_names_a_loaded_line_and_a_coupler(play, method, wrong):
    run = play(events=[wrong], settings=DOUBLE_BUS | {f"estimator.{key}": value for key, value in method.items()})
    assert [found for found in run.found if found[0] != "bad-data"] == [("topology", wrong["element"])]


def one_scan(net, statuses, **settings):
    """Exact full metering of `net`, given to the estimator with IEEE 14 as it is and these statuses."""
    places = [f"bus:{bus}" for bus in net.bus.index if bus != 8] + [f"line:{line}:from" for line in net.line.index]
    meters = [*(f"v:bus:{bus}" for bus in net.bus.index), *powers(*places)]
    table = measure(net, meters, {"p": 0.8, "q": 0.8}).measurement
    scan = pd.DataFrame([[*table.value, *statuses.values()]], columns=[*meters, *statuses])
    return twin.estimate(network("case14"), scan, meters=meter_list(meters, table.std_dev), set=settings)


def test_the_rules_vote_on_each_status():
    net = network("case14")
    net.line.loc[0, "in_service"] = False
    pp.create_load(net, 7, 0.0)
    switches = one_scan(net, {"line:1": 0, "line:2": 1, "line:3": np.nan}).switches
    assert switches.vote["breaker:line:1:from"] == "false"  # It is reported open, and carries 250 MW.
    assert switches.vote["breaker:line:4:from"] == "true"
    assert switches.vote["breaker:trafo:3:hv"] == "undecided"  # No active power passes to the condenser.
    assert switches.reported["breaker:line:3:to"] == "unknown"


def test_one_scan_is_enough_for_a_loaded_line():
    net = network("case14")
    net.line.loc[2, "in_service"] = False
    result = one_scan(net, {})
    assert result.findings[["kind", "subject"]].to_numpy().tolist() == [["topology", "line:2"]]
    assert result.buses.vm_pu.to_numpy() == pytest.approx(np.abs(runpp(net)), abs=1e-6)


@pytest.mark.parametrize("seed", [0, *slow(1, 2)])
def test_blind_breakers_are_those_whose_error_leaves_no_residual(play, seed):
    """Each switch moves unreported in turn, and exact readings go to an estimator with no remedy."""
    net = import_network("case9").with_substations({"bus:3": "ring", "bus:5": "double-bus"})._net
    switches = import_network(net).network.switches
    moves = [
        event("open" if closed else "close", 4 * number, element=switch, duration=2)
        for number, (switch, closed) in enumerate(zip(switches.ids, switches.closed, strict=True))
    ]
    run = play(net, moves, STILL, duration=4 * len(moves), plant__mode="steady")
    rng = np.random.default_rng(seed)
    meters = powers(*(meter[2:] for meter in run.meters if meter.startswith("p:") and rng.random() < 0.5))
    meters += ["v:bus:0", *(meter for meter in run.meters[3:] if meter.startswith("v:") and rng.random() < 0.3)]
    meters = list(dict.fromkeys(meters))
    listed = meter_list(meters, [0.004 if meter[0] == "v" else 1.0 for meter in meters])
    blind = twin.check(net, listed).blind_breakers
    readings = pd.DataFrame(run["truth/value"], columns=run.meters, index=switches.ids)[meters].dropna()
    plain = {"estimator.topology": False, "estimator.parameters": False, "estimator.bad_data": "none"}
    for switch in readings.index:
        objective = twin.estimate(net, readings.loc[[switch]].assign(time=0), meters=listed, set=plain).objective
        # The list is made at the present voltages, which the move shifts; it draws its line at 1.2.
        assert objective < 2 if switch in blind else not objective < 1e-6, (switch, switch in blind, objective)
    assert 0 < len(blind) < len(readings) - 10
