"""Where the names of a map's nodes stand. All lengths here are in points.

Each name tries places in rings around its node, and takes the one that hides the least. A name
that does not touch its node, or is not clearly nearest to it, is joined to it by a line.
"""

from collections.abc import Iterator, Mapping

import numpy as np

_ANGLES = np.linspace(0, 2 * np.pi, 24, endpoint=False)
_RINGS = np.array([1.0, 6, 11, 17, 24])
"""The gaps between a node and its name that are tried."""
_STEP = 4.0
"""An edge counts as points that lie at most so far apart, and a name within as much touches it."""
_CLEARLY = 1.3
"""A name needs no line if every other node is so many times further from it than its own."""
_COVERING, _OUTSIDE, _LINE, _CROSSING = 100.0, 20.0, 5.0, 1.0
"""What it costs to cover nodes, to leave the panel, to need a line, and to touch a point of an
edge. Covering a name costs three times the first, and a point of distance a fifth of the last."""


def place_names(
    places: np.ndarray,
    radii: np.ndarray,
    edges: np.ndarray,
    sizes: Mapping[int, np.ndarray],
    limits: np.ndarray,
) -> Iterator[tuple[int, np.ndarray, bool]]:
    """Each named node, the centre of its name, and whether a line must join the two.

    Args:
        places: The centres (d, 2) of all nodes.
        radii: Their radii (d,).
        edges: The two ends (edges, 2, 2) of each edge.
        sizes: For each node that is to be named, the width and the height of its name.
        limits: The lower left and the upper right corner of the panel, (2, 2).
    """
    ways = np.tile(np.stack([np.cos(_ANGLES), np.sin(_ANGLES)], 1), (len(_RINGS), 1))
    gaps = np.repeat(_RINGS, len(_ANGLES))
    longest = np.linalg.norm(edges[:, 1] - edges[:, 0], axis=1).max()
    on_edges = _along(edges, int(longest / _STEP) + 1).reshape(-1, 2)
    centres, halves = np.zeros((0, 2)), np.zeros((0, 2))  # of the names so far
    on_lines = np.zeros((0, 2))

    def neighbours(node: int) -> float:
        return float(np.exp(-np.linalg.norm(places - places[node], axis=1) / _RINGS[2]).sum())

    for node in sorted(sizes, key=neighbours, reverse=True):  # The most crowded choose first.
        half, place = sizes[node] / 2, places[node]
        to_rim = 1 / (abs(ways) / half).max(1)
        tried = place + ways * (radii[node] + gaps + to_rim)[:, None]
        lines = _along(np.stack([np.broadcast_to(place, tried.shape), tried], 1), 12)
        reach = radii.max() + _RINGS[-1] + 4 * half.max()
        is_other = (abs(places - place).max(1) < 2 * reach) & (np.arange(len(places)) != node)
        others, near_edges = places[is_other], on_edges[abs(on_edges - place).max(1) < reach]

        needs_line = gaps > _RINGS[0]
        for box in (half, 0 * half):  # A reader may judge by a name's rim or by its centre.
            nearest = _distances(tried, box, others).min(1, initial=np.inf)
            needs_line |= nearest < _CLEARLY * _distances(tried, box, place[None])[:, 0]
        covered = (_distances(tried, half, others) < radii[is_other]).any(1).astype(int)
        covered += 3 * (abs(tried[:, None] - centres) < half + halves).all(2).any(1)
        crossed = (_distances(tried, half, on_lines) == 0).any(1).astype(int)
        in_names = np.asarray((abs(lines[:, :, None] - centres) < halves).all(3))
        past_nodes = np.linalg.norm(lines[:, 2:, None] - others, axis=3) < radii[is_other]
        crossed += needs_line * (in_names.any((1, 2)).astype(int) + past_nodes.any((1, 2)))
        touched = (_distances(tried, half, near_edges) < _STEP).sum(1)
        cost = (
            _COVERING * (covered + crossed / 2 + (needs_line & (gaps == _RINGS[0])))
            + _OUTSIDE * ((tried - half < limits[0]) | (tried + half > limits[1])).any(1)
            + _LINE * needs_line
            + _CROSSING * (touched.clip(max=4) + gaps / 5)
        )
        best = int(cost.argmin())
        centres, halves = np.vstack([centres, tried[best]]), np.vstack([halves, half])
        on_lines = np.vstack([on_lines, lines[best]]) if needs_line[best] else on_lines
        yield node, tried[best], bool(needs_line[best])


def _along(lines: np.ndarray, count: int) -> np.ndarray:
    """So many points (lines, count, 2) within each line."""
    shares = np.linspace(0, 1, count + 2)[1:-1, None]
    return lines[:, :1] + shares * (lines[:, 1:] - lines[:, :1])


def _distances(centres: np.ndarray, half: np.ndarray, points: np.ndarray) -> np.ndarray:
    """(boxes, points), from boxes with these centres and half sides. It is zero inside a box."""
    return np.linalg.norm((abs(centres[:, None] - points) - half).clip(0), axis=2)
