"""Where a subgraph's marks go: discs that do not overlap, the same on every call."""

from typing import NamedTuple

import numpy as np
from scipy.sparse import coo_array
from scipy.sparse.csgraph import connected_components
from scipy.spatial import KDTree

from sdcm_dask.report.subgraph import Subgraph

_STEPS = 90
_SMALLEST = 0.12  # Of the largest community's radius, so that every mark shows.
_BETWEEN_GROUPS = 0.12  # The pull of an edge that leaves its community.
_GAP = 1.12
_ROOM = 11.0  # A component's area over that of its marks, for a few nodes. Many get half as much.
_COMMUNITY_ROOM = 2.6


class Layout(NamedTuple):
    centers: np.ndarray
    radii: np.ndarray


def lay_out(subgraph: Subgraph) -> Layout:
    """Settle each connected component by itself, and put them in rows from the largest down."""
    count, (near, far) = len(subgraph.keys), subgraph.edges.T
    radii, springs = np.ones(count), np.ones(len(near))
    room = _ROOM * float(np.interp(count, [100, 500], [1, 0.5]))
    if subgraph.sizes is not None:
        radii, room = np.maximum(np.sqrt(subgraph.sizes / subgraph.sizes.max()), _SMALLEST), _COMMUNITY_ROOM
    if subgraph.groups is not None:
        springs[subgraph.groups[near] != subgraph.groups[far]] = _BETWEEN_GROUPS
    if subgraph.centered:
        radii[0] = max(1.6, np.sqrt(count) / 6)
    groups = np.arange(count) if subgraph.groups is None else subgraph.groups
    pull = coo_array(
        (np.tile(springs, 2), (np.append(near, far), np.append(far, near))), (count, count)
    ).tocsr()
    components, component = connected_components(pull, directed=False)
    members = [np.flatnonzero(component == k) for k in range(components)]
    centers = np.zeros((count, 2))
    for rows in members:
        if len(rows) > 1:
            points = _settle(pull[rows][:, rows].tocoo(), groups[rows])
            spread = np.sqrt(room * np.sum(radii[rows] ** 2) / 2)
            centers[rows] = _separate(points * spread, radii[rows])
    return Layout(_shelve(centers, radii, members), radii)


def _settle(pull: coo_array, groups: np.ndarray) -> np.ndarray:
    """Fruchterman and Reingold's forces, from a start by group. Points are a root mean square of 1 from 0."""
    count, rng = len(groups), np.random.default_rng(0)
    if count <= 3:
        angles = 2 * np.pi * np.arange(count) / count
        return np.column_stack([np.cos(angles), np.sin(angles)]) * 0.7
    group = np.unique(groups, return_inverse=True)[1]
    points = rng.normal(size=(count, 2))[group] + 0.2 * rng.normal(size=(count, 2))
    points *= np.sqrt(count) / 2
    strength = pull.data / np.sqrt(pull.data.sum() / count)
    for heat in np.geomspace(np.sqrt(count) / 2, 0.05, _STEPS):
        along = points[pull.col] - points[pull.row]
        along *= (strength * np.hypot(*along.T))[:, None]
        force = _repulsion(points, rng) - 0.3 * points
        force += np.column_stack([np.bincount(pull.row, axis, count) for axis in along.T])
        points += force * (heat / np.maximum(np.hypot(*force.T), heat))[:, None]
    points -= points.mean(0)
    points = points @ np.linalg.eigh(points.T @ points)[1][:, ::-1]
    return points / np.sqrt(np.mean(points**2) * 2)


def _repulsion(points: np.ndarray, rng: np.random.Generator, most: int = 300) -> np.ndarray:
    """From all points, or from a random `most` that stand for them."""
    here = points.astype(np.float32)
    others = here if len(here) <= most else here[rng.choice(len(here), most, replace=False)]
    across, up = (here[:, axis, None] - others[:, axis] for axis in (0, 1))
    inverse = 1 / (across * across + up * up + np.float32(0.05))
    force = [np.einsum("ij,ij->i", offset, inverse) for offset in (across, up)]
    return np.column_stack(force) * (len(here) / len(others))


def _separate(points: np.ndarray, radii: np.ndarray) -> np.ndarray:
    """Push overlapping discs apart."""
    for _ in range(200):
        near, far = KDTree(points).query_pairs(2 * _GAP * radii.max(), output_type="ndarray").T
        apart = points[near] - points[far]
        distance, touching = np.maximum(np.hypot(*apart.T), 1e-9), radii[near] + radii[far]
        if (distance >= touching).all():
            break
        push = apart * (np.maximum(_GAP * touching - distance, 0) / distance * 0.6)[:, None]
        np.add.at(points, near, push)
        np.subtract.at(points, far, push)
    return points


def _shelve(centers: np.ndarray, radii: np.ndarray, members: list[np.ndarray]) -> np.ndarray:
    reach = 1.5 * radii[:, None]
    for rows in members:
        reach[rows] += radii.min() * (len(rows) > 1)  # Wider than a link, so that components look apart.
    low = np.array([(centers[rows] - reach[rows]).min(0) for rows in members])
    size = np.array([(centers[rows] + reach[rows]).max(0) for rows in members]) - low
    width = max(size[:, 0].max(), 1.1 * np.sqrt(size.prod(1).sum()))
    left = top = height = 0.0
    for k in np.argsort(-size[:, 1], kind="stable"):
        if left and (left + size[k, 0] > width or 3 * size[k, 1] < height):
            left = 0.0
            top = top - height
            height = 0.0
        centers[members[k]] += [left, top - size[k, 1]] - low[k]
        left, height = left + size[k, 0], max(height, size[k, 1])
    return centers
