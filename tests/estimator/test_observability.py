"""Random meter sets on IEEE 30, against the rank of a dense matrix."""

import itertools

import numpy as np
import pytest

import twin
from support import everything, meter_list, network, powers


def slopes(rng):
    """For each place, how P depends on the angles, which is also how Q depends on the magnitudes."""
    net, rows = network("case_ieee30"), {f"bus:{bus}": np.zeros(30) for bus in range(30)}
    ends = {f"line:{k}:from": pair for k, *pair in net.line[["from_bus", "to_bus"]].itertuples()}
    ends |= {f"trafo:{k}:hv": pair for k, *pair in net.trafo[["hv_bus", "lv_bus"]].itertuples()}
    for end, (near, far) in ends.items():
        rows[end] = (np.eye(30)[near] - np.eye(30)[far]) * rng.uniform(1, 2)
        rows[f"bus:{near}"] -= rows[end]
        rows[f"bus:{far}"] += rows[end]
    return rows


def rank(rows, meters):
    return np.linalg.matrix_rank(np.array([rows[meter[2:]] for meter in meters if meter[0] == "p"]))


def check(meters, method="numerical"):
    return twin.check(
        network("case_ieee30"), meter_list(meters), method=method, set={"estimator.zero_injections": "none"}
    )


@pytest.mark.parametrize("seed", range(12))
def test_islands_and_the_fewest_meters_to_add(seed):
    rng = np.random.default_rng(seed)
    rows = slopes(rng)
    meters = ["v:bus:3", *powers(*(p for p in rows if rng.random() < (0.75 if "bus" in p else 0.05 + 0.02 * seed)))]
    found = check(meters)
    assert found == check(meters, "topological")
    assert found.observable == (rank(rows, meters) == 29)
    assert len(found.meters_to_add) == 2 * (29 - rank(rows, meters))
    assert rank(rows, meters + found.meters_to_add) == 29
    assert check(meters + found.meters_to_add).observable


@pytest.mark.parametrize("seed", range(3))
def test_critical_meters_and_sets_are_those_whose_loss_lowers_the_rank(seed):
    rng = np.random.default_rng(seed)
    rows = slopes(rng)
    active = [f"p:{place}" for place in rows if rng.random() < 0.5]
    found, whole = check(active), rank(rows, active)
    critical = [meter for meter in active if rank(rows, set(active) - {meter}) < whole]
    assert found.critical_meters == critical != []
    others = [meter for meter in active if meter not in critical]
    pairs = {pair for pair in itertools.combinations(others, 2) if rank(rows, set(active) - set(pair)) < whole}
    assert {pair for members in found.critical_sets for pair in itertools.combinations(members, 2)} == pairs != set()


@pytest.mark.parametrize("seed", range(6))
def test_both_methods_agree_with_couplers_islands_and_three_windings(seed):
    net, rng = everything(), np.random.default_rng(seed)
    places = (
        [f"bus:{bus}" for bus in net.bus.index]
        + [f"line:{k}:to" for k in net.line.index]
        + ["switch:4", "trafo3w:2:mv"]
    )
    meters = ["v:bus:7", *powers(*(place for place in places if rng.random() < 0.4))]
    found = twin.check(net, meter_list(meters))
    assert found == twin.check(net, meter_list(meters), method="topological")
    assert found.dead_buses == ["bus:70", "bus:99"]
    assert "v:bus:60" in found.meters_to_add
    assert twin.check(net, meter_list(meters + found.meters_to_add)).observable
