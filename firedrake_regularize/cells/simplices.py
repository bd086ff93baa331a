"""Geometric formulas for many simplices at once. Each is given by its corners, ``[simplex, corner, i]``."""

from itertools import combinations, product

import numpy as np


def invert(corners: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Give the inverse Jacobians and the volumes of simplices (n, d + 1, d)."""
    adjugate, determinant = adjugates(corners)
    with np.errstate(divide="ignore", invalid="ignore"):
        adjugate /= determinant[:, None, None]
    return adjugate, np.abs(determinant) / (1, 2, 6)[corners.shape[2] - 1]


def adjugates(corners: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Give the adjugates and determinants of the Jacobians. At this size, explicit formulas are faster than LAPACK."""
    edges = corners[:, 1:] - corners[:, :1]
    adjugate = np.ones_like(edges)
    if edges.shape[1] == 2:
        adjugate[:, 0, 0], adjugate[:, 0, 1] = edges[:, 1, 1], -edges[:, 1, 0]
        adjugate[:, 1, 0], adjugate[:, 1, 1] = -edges[:, 0, 1], edges[:, 0, 0]
    elif edges.shape[1] == 3:
        for k in range(3):
            adjugate[:, k] = np.cross(edges[:, (k + 1) % 3], edges[:, (k + 2) % 3])
    return adjugate, np.einsum("ei,ei->e", adjugate[:, 0], edges[:, 0])


def barycentric(points: np.ndarray, origins: np.ndarray, inverse_jacobians: np.ndarray) -> np.ndarray:
    """Give the barycentric coordinates of points (n, m, d) in n simplices, from their first vertices and `invert`."""
    reference = (points - origins[:, None]) @ inverse_jacobians.transpose(0, 2, 1)
    return np.concatenate([1 - reference.sum(axis=2, keepdims=True), reference], axis=2)


def edge_lengths(corners: np.ndarray) -> np.ndarray:
    """Measure the edges of simplices, in the order of ``numpy.triu_indices``."""
    first, second = np.triu_indices(corners.shape[1], 1)
    edges = corners[:, first] - corners[:, second]
    return np.sqrt(np.einsum("eki,eki->ek", edges, edges))


def measures(corners: np.ndarray) -> np.ndarray:
    """Give the lengths of segments or the areas of triangles in 3D. A point has the measure one."""
    edges = corners[:, 1:] - corners[:, :1]
    if edges.shape[1] == 2:
        return np.linalg.norm(np.cross(edges[:, 0], edges[:, 1]), axis=1) / 2
    return np.linalg.norm(edges, axis=2).prod(axis=1)


def gaps(first: np.ndarray, second: np.ndarray) -> np.ndarray:
    """Measure the distances between pairs of points, segments or triangles. Corners may repeat.

    The nearest points lie inside a face of each. So every two faces are tried, as if they had no bounds.
    """
    least = np.full(len(first), np.inf)
    for one, other in product(_faces(first.shape[1]), _faces(second.shape[1])):
        if len(one) + len(other) - 2 > first.shape[2]:
            continue
        offsets = second[:, other[0]] - first[:, one[0]]
        edges = np.hstack([first[:, one[1:]] - first[:, one[:1]], second[:, other[:1]] - second[:, other[1:]]])
        products = edges @ edges.swapaxes(1, 2)
        # Where edges are parallel, smaller faces are as near, so any solution will do.
        products += np.eye(edges.shape[1]) * (1e-14 * products + 1e-300)
        along = np.linalg.solve(products, edges @ offsets[..., None])[..., 0]
        inside = (along >= 0).all(axis=1)
        for part in np.split(along, [len(one) - 1], axis=1):
            inside &= part.sum(axis=1) <= 1
        distances = np.linalg.norm(offsets - np.einsum("nk,nki->ni", along.clip(0, 1), edges), axis=1)
        least = np.where(inside, np.minimum(least, distances), least)
    return least


def _faces(corners: int) -> list[list[int]]:
    return [list(face) for count in range(corners) for face in combinations(range(corners), count + 1)]
