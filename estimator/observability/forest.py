"""The largest forest in which each edge is assigned to a meter of its own: an intersection of two matroids."""

from collections import defaultdict, deque

from scipy.cluster.hierarchy import DisjointSet

Edge = tuple[int, int]


def grow_forest(vertices: int, options: list[list[Edge]]) -> DisjointSet:
    """The trees, given the edges that each meter may be assigned to."""
    trees = DisjointSet(range(vertices))
    for edges in options:
        if len(edges) == 1:
            trees.merge(*edges[0])
    # A meter with no choice never needs another edge, so its edge can shrink to a point.
    choices = [{(trees[a], trees[b]) for a, b in edges if not trees.connected(a, b)} for edges in options]
    assigned: dict[int, Edge] = {}
    for meter, choice in enumerate(choices):
        if edge := next((edge for edge in choice if not trees.connected(*edge)), None):
            assigned[meter] = edge
            trees.merge(*edge)
    exhausted: set[int] = set()
    rooted = None
    for meter, choice in enumerate(choices):
        if choice and meter not in assigned and trees.n_subsets > 1:
            rooted = rooted or _Rooted(assigned)
            if _reassign(meter, choices, assigned, trees, rooted, exhausted):
                rooted = None
    return trees


class _Rooted:
    """The forest with each tree hung from one vertex."""

    def __init__(self, assigned: dict[int, Edge]) -> None:
        neighbours = defaultdict(list)
        for meter, (a, b) in assigned.items():
            neighbours[a].append((b, meter))
            neighbours[b].append((a, meter))
        self._above: dict[int, tuple[int, int]] = {}
        self._depth: dict[int, int] = {}
        for root in neighbours:
            queue = deque([] if root in self._depth else [root])
            self._depth.setdefault(root, 0)
            while queue:
                vertex = queue.popleft()
                for other, meter in neighbours[vertex]:
                    if other not in self._depth:
                        self._depth[other], self._above[other] = self._depth[vertex] + 1, (vertex, meter)
                        queue.append(other)

    def meters_between(self, a: int, b: int) -> list[int]:
        meters = []
        while a != b:
            a, b = (a, b) if self._depth[a] >= self._depth[b] else (b, a)
            a, meter = self._above[a]
            meters.append(meter)
        return meters


def _reassign(
    first: int,
    choices: list[set[Edge]],
    assigned: dict[int, Edge],
    trees: DisjointSet,
    rooted: _Rooted,
    exhausted: set[int],
) -> bool:
    """Find the shortest chain of meters, each of whose new edge frees the next, until one can join two trees."""
    freed_by: dict[int, tuple[int, Edge] | None] = {first: None}
    queue = deque([first])
    while queue:
        meter = queue.popleft()
        for edge in choices[meter]:
            if trees.merge(*edge):
                link: tuple[int, Edge] | None = (meter, edge)
                while link:
                    assigned[link[0]], link = link[1], freed_by[link[0]]
                return True
            for other in rooted.meters_between(*edge):
                if other not in freed_by and other not in exhausted:
                    freed_by[other] = (meter, edge)
                    queue.append(other)
    exhausted.update(freed_by)
    return False
