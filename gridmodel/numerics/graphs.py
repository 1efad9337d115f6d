"""Connectivity, and flows on graphs. An edge list has one (from, to) row per edge."""

from functools import cached_property

import numpy as np
from scipy import sparse
from scipy.sparse.csgraph import breadth_first_order, connected_components
from scipy.sparse.linalg import SuperLU, splu


def components(size: int, edges: np.ndarray) -> np.ndarray:
    """The number of the connected part that each vertex lies in."""
    graph = sparse.coo_array((np.ones(len(edges)), (edges[:, 0], edges[:, 1])), shape=(size, size))
    return connected_components(graph, directed=False)[1].astype(np.int64)


def incidence(size: int, edges: np.ndarray) -> sparse.csr_array:
    """Edges × vertices: +1 at the from vertex and −1 at the to vertex."""
    rows = np.repeat(np.arange(len(edges)), 2)
    return sparse.csr_array((np.tile([1.0, -1.0], len(edges)), (rows, edges.ravel())), shape=(len(edges), size))


class Laplacian:
    """A resistive network with one vertex of each connected part held at zero.

    The held vertex is the first of `held` in that part, or else its lowest one.
    """

    def __init__(
        self, size: int, edges: np.ndarray, conductance: np.ndarray | float = 1.0, held: np.ndarray | None = None
    ) -> None:
        self.incidence = incidence(size, edges)
        self._conductance = sparse.diags_array(np.ones(len(edges)) * conductance, shape=(len(edges), len(edges)))
        preferred = np.arange(size) if held is None else np.concatenate([held, np.arange(size)])
        first = np.unique(components(size, edges)[preferred], return_index=True)[1]
        self._free = np.setdiff1d(np.arange(size), preferred[first])

    @cached_property
    def _factor(self) -> SuperLU:
        free = self.incidence[:, self._free]
        return splu(sparse.csc_array(free.T @ self._conductance @ free))

    def potentials(self, inflow: np.ndarray) -> np.ndarray:
        if np.iscomplexobj(inflow):
            return self.potentials(inflow.real) + 1j * self.potentials(inflow.imag)
        potential = np.zeros(inflow.shape)
        if len(self._free):
            potential[self._free] = self._factor.solve(inflow[self._free])
        return potential

    def flows(self, inflow: np.ndarray) -> np.ndarray:
        """What each edge carries when `inflow` enters the vertices."""
        return self._conductance @ (self.incidence @ self.potentials(inflow))


def bridges(edges: np.ndarray, root: int, weights: np.ndarray) -> dict[int, float]:
    """The edges whose loss would cut vertices off from `root`, each with the sum of those vertices' weights."""
    graph = sparse.coo_array((np.ones(len(edges)), edges.T), shape=(len(weights),) * 2)
    order, parent = breadth_first_order(graph, root, directed=False)
    above: dict[int, int] = {}  # the edge from each vertex to its parent
    loops = [0] * len(weights)  # a bit for each edge outside the tree; then for those that leave the subtree
    for edge, (near, far) in enumerate(edges.tolist()):
        child = far if parent[far] == near else near if parent[near] == far else None
        if child is None or above.setdefault(child, edge) != edge:
            loops[near] ^= 1 << edge
            loops[far] ^= 1 << edge
    below, found = weights.tolist(), {}
    for vertex in order[:0:-1].tolist():
        if not loops[vertex]:
            found[above[vertex]] = below[vertex]
        loops[parent[vertex]] ^= loops[vertex]
        below[parent[vertex]] += below[vertex]
    return found
