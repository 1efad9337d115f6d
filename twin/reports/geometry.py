"""Where the one-line diagram draws each site: a bus, or the buses that couplers can join."""

from typing import NamedTuple

import numpy as np
from scipy import sparse
from scipy.sparse.csgraph import shortest_path

from gridmodel.network import Network
from gridmodel.numerics.graphs import Laplacian, components

_TERMS, _LEAST_PIVOTS, _ROUNDS = 250_000, 40, 120
_GOLDEN_ANGLE = 2.399963


class Sites(NamedTuple):
    of_bus: np.ndarray
    first_bus: np.ndarray  # per site; it gives the site its name
    place: np.ndarray  # x + jy, in units of a usual branch's length
    is_automatic: bool


def sites_of(network: Network, coordinates: np.ndarray) -> Sites:
    """`coordinates` are x + jy for the network's own buses, or NaN."""
    switches = network.switches
    couplers = np.column_stack([switches.bus, switches.other_bus])[switches.couplers]
    _, first, site = np.unique(components(len(network.buses), couplers), return_index=True, return_inverse=True)
    edges, is_known = site[network.branches.bus], np.isfinite(coordinates)
    place = np.full(len(first), np.nan + 0j)
    place[site[: len(coordinates)][is_known][::-1]] = coordinates[is_known][::-1]
    is_automatic = len(np.unique(place[np.isfinite(place)])) < max(len(place) / 2, 2)
    place = stress_layout(len(first), edges) if is_automatic else _completed(_projected(place), edges)
    lengths = np.abs(np.diff(place[edges]))
    return Sites(site, first, _apart(place / (np.median(lengths[lengths > 0]) if lengths.any() else 1)), is_automatic)


def _projected(place: np.ndarray) -> np.ndarray:
    """A small region far from the origin is taken to be in degrees of longitude and latitude."""
    known = place[np.isfinite(place)]
    latitude, extent = abs(known.imag.mean()), np.abs(known - known.mean()).max()
    is_geographic = np.abs(known.real).max() <= 180 and latitude < 80 and extent < latitude / 5
    return place.real * (np.cos(np.radians(latitude)) if is_geographic else 1) + 1j * place.imag


def _completed(place: np.ndarray, edges: np.ndarray) -> np.ndarray:
    """A site with no coordinates goes to the mean of its neighbours."""
    is_known, count = np.isfinite(place), len(place)
    centre, anchor = place[is_known].mean(), np.where(is_known, count, np.arange(count))
    given = np.where(is_known, place - centre, 0)
    graph = Laplacian(count + 1, anchor[edges], held=np.array([count]))
    pulls = graph.incidence.T @ np.diff(given[edges])[:, 0]
    return np.where(is_known, place, centre + graph.potentials(pulls)[:count])


def _apart(place: np.ndarray) -> np.ndarray:
    """Sites in one place, such as the two sides of a transformer, go on a spiral about it."""
    spot = np.unique(np.round(place * 20), return_inverse=True)[1]
    order, rank = np.argsort(spot, kind="stable"), np.zeros(len(place))
    rank[order] = np.arange(len(place)) - np.searchsorted(spot[order], spot[order])
    return place + 0.35 * np.sqrt(rank) * np.exp(1j * _GOLDEN_ANGLE * rank)


def stress_layout(count: int, edges: np.ndarray) -> np.ndarray:
    """Places whose distances come near the numbers of hops, by stress majorisation.

    Each site is held to those within two hops and to some pivots, which in a small network are all the sites.
    """
    graph = sparse.csr_array((np.ones(2 * len(edges)), (edges.ravel(), edges[:, ::-1].ravel())), (count, count))
    rng = np.random.default_rng(0)
    pivots = rng.permutation(count)[: max(_TERMS // count, _LEAST_PIVOTS)]
    hops = shortest_path(graph, unweighted=True, indices=pivots)
    hops[np.isinf(hops)] = hops[np.isfinite(hops)].max() / 2 + 2
    centred = hops**2 - (hops**2).mean(axis=0)
    _, sizes, axes = np.linalg.svd(centred - centred.mean(axis=1, keepdims=True), full_matrices=False)
    place = np.array([1, 1j])[: len(axes)] @ (np.sqrt(sizes[:2, None]) * axes[:2])
    place = place * hops.mean() / (np.abs(place).mean() or 1) + 0.1 * np.exp(2j * np.pi * rng.random(count))

    near = [sparse.coo_array(matrix).coords for matrix in (graph, graph @ graph)]
    own = np.concatenate([near[0][0], near[1][0], np.tile(np.arange(count), len(pivots))])
    other = np.concatenate([near[0][1], near[1][1], np.repeat(pivots, count)])
    length = np.concatenate([np.full(len(near[0][0]), 1), np.full(len(near[1][0]), 2), hops.ravel()])
    once = np.unique(own.astype(np.int64) * count + other, return_index=True)[1]
    own, other, length = (column[once[own[once] != other[once]]] for column in (own, other, length))
    weight = np.where(length > 2, np.sqrt(count / len(pivots)), 1) / length**2
    mean = sparse.csr_array((weight / np.bincount(own, weight)[own], (own, np.arange(len(own)))), (count, len(own)))
    for _ in range(_ROUNDS):
        gap = place[own] - place[other]
        place = 0.2 * place + 0.8 * (mean @ (place[other] + gap * (length / np.maximum(np.abs(gap), 1e-9))))
    return place * np.exp(-0.5j * np.angle(np.sum((place - place.mean()) ** 2)))  # with its long side level
