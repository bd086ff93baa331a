"""The flags that name parts of the mesh: boundary conditions, and diffusion by subdomain."""

from argparse import Namespace
from collections.abc import Collection
from typing import Any

import firedrake as fd
import numpy as np

from ..meshes.labels import CELL_LABEL, WHOLE_BOUNDARY, boundary_ids, check_apart, label_ids, names, subdomain_ids


def _resolve(word: str, named: Collection[str], whole: list[Any]) -> list[int | str]:
    """Turn WHERE into ids and names; ``whole`` is what "all" stands for."""
    # The mesh's own names come first, since one may be "all", a number, or hold a comma.
    if word in named:
        return [word]
    if "," in word:
        return [found for part in word.split(",") for found in _resolve(part.strip(), named, whole)]
    alike = [name for name in named if name.casefold() == word.casefold()]
    if len(alike) == 1:
        return [alike[0]]
    return whole if word.casefold() == "all" else [int(word) if word.isdecimal() else word]


def conditions(args: Namespace, mesh: fd.MeshGeometry) -> tuple[dict[Any, float], dict[Any, float]]:
    """Resolve the boundaries that --dirichlet and --neumann name."""
    named = names(mesh).boundaries
    dirichlet, neumann = (
        [(boundary_ids(mesh, _resolve(where, named, [WHOLE_BOUNDARY])), value) for where, value in flags]
        for flags in (args.dirichlet, args.neumann)
    )
    check_apart(mesh, [region for region, _ in dirichlet + neumann], "Name each part.")
    return dict(dirichlet), dict(neumann)


def diffusion(args: Namespace, mesh: fd.MeshGeometry) -> Any:
    """Give the coefficient that the --diffusion flags describe. One without a subdomain holds in all the others."""
    dim, everywhere = mesh.geometric_dimension, label_ids(mesh, CELL_LABEL) or [1]
    table: dict[tuple[int, ...], Any] = {}
    for where, by_axis in sorted(args.diffusion, key=lambda flag: flag[0] is None):
        if len(by_axis) not in (1, dim):
            raise ValueError(f"--diffusion takes one number, or one for each axis of the {dim}D mesh; not {by_axis}.")
        value, taken = np.diag(by_axis) if len(by_axis) > 1 else by_axis[0], set().union(*table)
        if where is None and not table:
            return value
        if where is None:
            ids = tuple(label for label in everywhere if label not in taken)
        else:
            ids = subdomain_ids(mesh, _resolve(where, names(mesh).subdomains, everywhere))
        if taken & set(ids):
            raise ValueError(f"--diffusion is given twice for subdomain {min(taken & set(ids))}.")
        if not ids:
            raise ValueError("Every subdomain has its own --diffusion, so the one without a subdomain has no effect.")
        table[ids] = value
    return table
