"""Where the picture of a grid puts its generators, buses, lines and links."""

import math
from typing import NamedTuple

import numpy as np

from ..configs.microgrid.grid import Grid

_WIDTH = 560.0
_MARGIN = 56.0
_SPACING = 66.0


Place = tuple[float, float]


class Drawing(NamedTuple):
    """The diagram's size and the place of each generator and [[bus]] in it, in SVG pixels."""

    width: float
    height: float
    places: dict[str, Place]
    line_ends: list[tuple[Place, Place]]
    """For each power line. One that names a generator ends at that generator's bus."""

    def arc(self, one: str, other: str) -> str:
        """An SVG path that bows away from the straight power line between the same ends."""
        (x1, y1), (x2, y2) = self.places[one], self.places[other]
        bow = min(0.2, 70 / max(math.hypot(x2 - x1, y2 - y1), 1))
        x, y = (x1 + x2) / 2 + bow * (y1 - y2), (y1 + y2) / 2 + bow * (x2 - x1)
        return f"M{x1},{y1} Q{x:.1f},{y:.1f} {x2},{y2}"


def draw(grid: Grid) -> Drawing:
    """At the file's positions if all generators and buses have their own, else along the lines."""
    parts, bus_names, bus_index = grid.generators + grid.buses, grid.bus_names, grid.bus_index()
    names, given = [part.name for part in parts], [part.position for part in parts]
    lines = [tuple(bus_names[bus_index[end]] for end in line.between) for line in grid.lines]
    if None in given or len(set(given)) < len(given):
        points = _laid_out(names, lines + [(dg.name, dg.bus) for dg in grid.generators if dg.bus])
    else:
        points = np.array(given, float) * [1, -1]
    width = _WIDTH * max(1.0, math.sqrt(len(points) / 16))
    points -= points.min(axis=0)
    points *= (width - 2 * _MARGIN) / (points.max(axis=0) / [1, 0.66]).max()
    points = _pushed_apart(points)
    low, high = points.min(axis=0), points.max(axis=0)
    size = np.maximum(high - low + 2 * _MARGIN, [width, 0])
    points += size / 2 - (low + high) / 2
    places = {name: (x, y) for name, (x, y) in zip(names, points.round(1).tolist(), strict=True)}
    line_ends = [(places[one], places[other]) for one, other in lines]
    return Drawing(round(size[0]), round(size[1]), places, line_ends)


def _laid_out(names: list[str], joined: list[tuple[str, ...]]) -> np.ndarray:
    """Distances on the page follow the number of hops between the names (stress majorisation)."""
    count, index = len(names), {name: k for k, name in enumerate(names)}
    hops = np.where(np.eye(count), 0.0, count)
    for pair in joined:
        one, other = (index[name] for name in pair)
        hops[one, other] = hops[other, one] = 1
    for via in range(count):
        hops = np.minimum(hops, hops[:, [via]] + hops[via])
    centre = np.eye(count) - 1 / count
    spreads, axes = np.linalg.eigh(-centre @ hops**2 @ centre / 2)
    points = axes[:, :-3:-1] * np.sqrt(np.abs(spreads[:-3:-1])) + 0.01 * _scatter(count)
    for _ in range(200):
        offsets, distances = _separations(points)
        points = (offsets * (hops / distances)[..., None]).mean(axis=1)
    return points


def _pushed_apart(points: np.ndarray) -> np.ndarray:
    """Push apart the points whose labels would overlap."""
    points = points + 0.01 * _scatter(len(points))
    for _ in range(100):
        offsets, distances = _separations(points)
        overlap = np.maximum(_SPACING - distances, 0)
        if overlap.max() < 1:
            break
        points += 0.3 * (offsets * (overlap / distances)[..., None]).sum(axis=1)
    return points


def _separations(points: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    offsets = points[:, None] - points
    distances = np.maximum(np.linalg.norm(offsets, axis=2), 1e-9)
    np.fill_diagonal(distances, np.inf)
    return offsets, distances


def _scatter(count: int) -> np.ndarray:
    """Breaks ties between points that would land on one spot."""
    return np.random.default_rng(0).uniform(-1, 1, (count, 2))
