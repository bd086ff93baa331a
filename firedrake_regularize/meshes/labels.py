"""Boundary and subdomain ids, and the names that stand for them."""

import numbers
from collections.abc import Iterable, Mapping
from dataclasses import dataclass
from typing import Any

import firedrake as fd
import numpy as np

from ..cells.cells import notes

FACET_LABEL = "Face Sets"
CELL_LABEL = "Cell Sets"
WHOLE_BOUNDARY = "on_boundary"

Region = int | str | Iterable[int | str]
Boundary = str | tuple[int, ...]


@dataclass(frozen=True)
class Names:
    """The ids that each name of a boundary or a subdomain stands for."""

    boundaries: dict[str, list[int]]
    subdomains: dict[str, list[int]]


def set_names(
    mesh: fd.MeshGeometry,
    boundaries: Mapping[str, Iterable[int]] | None = None,
    subdomains: Mapping[str, Iterable[int]] | None = None,
) -> None:
    """Attach names to the ids of a mesh. Refinement and saving keep them."""
    tables = [{k: [int(i) for i in v] for k, v in (table or {}).items()} for table in (boundaries, subdomains)]
    notes(mesh)["names"] = Names(*tables)


def names(mesh: fd.MeshGeometry) -> Names:
    """Give the names attached to a mesh, or else those of its Netgen mesh. Collective."""
    attached = notes(mesh).get("names")
    if attached is not None:
        return attached
    found = Names({}, {})
    if hasattr(mesh, "netgen_mesh") and mesh.comm.rank == 0:
        for codim, table in enumerate((found.subdomains, found.boundaries)):
            for index, name in enumerate(mesh.netgen_mesh.GetRegionNames(codim=codim), start=1):
                table.setdefault(name, []).append(index)
    # Firedrake reads a Netgen mesh on rank 0, and the other ranks may hold an empty one.
    return mesh.comm.bcast(found)


def label_ids(mesh: fd.MeshGeometry, label: str) -> list[int]:
    """List the values of a label on all ranks. Collective."""
    plex = mesh.topology_dm
    local = plex.getLabelIdIS(label).indices.tolist() if plex.hasLabel(label) else []
    return sorted(set().union(*mesh.comm.allgather(local)))


def _resolve(region: Any, kind: str, known: list[int], named: dict[str, list[int]]) -> set[int]:
    if isinstance(region, str):
        if set(named.get(region, ())) & set(known):
            return set(named[region]) & set(known)
    elif isinstance(region, numbers.Integral) and not isinstance(region, bool):
        if region in known:
            return {int(region)}
    elif isinstance(region, Iterable):
        return set().union(*(_resolve(part, kind, known, named) for part in region))
    also = f" and the names {sorted(named)}" if named else ""
    raise ValueError(f"The mesh has no {kind} {region!r}. It has the ids {known}{also}.")


def boundary_of(*conditions: fd.DirichletBC) -> Boundary:
    """Give the boundary on which some conditions hold."""
    # A tuple among the ids is where boundaries meet, which has no area.
    labels = {label for bc in conditions for label in bc.sub_domain if np.ndim(label) == 0}
    return WHOLE_BOUNDARY if WHOLE_BOUNDARY in labels else tuple(sorted(map(int, labels)))


def boundary_ids(mesh: fd.MeshGeometry, region: Region | None) -> Boundary:
    """Turn ids, names and conditions into what `DirichletBC` takes. Collective."""
    if region is None:
        return ()
    if isinstance(region, str) and region == WHOLE_BOUNDARY:
        return WHOLE_BOUNDARY
    parts: list[Any] = list(region) if isinstance(region, Iterable) and not isinstance(region, str) else [region]
    conditions = [part for part in parts if isinstance(part, fd.DirichletBC)]
    parts = [*(part for part in parts if not isinstance(part, fd.DirichletBC)), boundary_of(*conditions)]
    others = [part for part in parts if part != WHOLE_BOUNDARY]
    ids = _resolve(others, "boundary", label_ids(mesh, FACET_LABEL), names(mesh).boundaries)
    if len(others) == len(parts):
        return tuple(sorted(ids))
    if ids:
        raise ValueError(f"Give either {WHOLE_BOUNDARY!r} or single boundaries, not both: {region!r}.")
    return WHOLE_BOUNDARY


def subdomain_ids(mesh: fd.MeshGeometry, region: Region) -> tuple[int, ...]:
    """Turn ids and names into subdomain ids; a mesh without labels is the one subdomain 1. Collective."""
    return tuple(sorted(_resolve(region, "subdomain", label_ids(mesh, CELL_LABEL) or [1], names(mesh).subdomains)))


def boundary_nodes(space: fd.functionspaceimpl.WithGeometry, boundary: Boundary) -> np.ndarray:
    """Flag this rank's nodes of a space that lie on a boundary. Collective."""
    flags = np.zeros(space.node_set.total_size, dtype=bool)
    if boundary:
        flags[space.boundary_nodes(boundary)] = True
    return flags
