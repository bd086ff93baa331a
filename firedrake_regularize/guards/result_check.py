"""Checks of a saved result, which are made in a child process before PETSc loads its meshes and Functions."""

from pathlib import Path

import h5py
import numpy as np

from .checkpoint_check import KIND, check_checkpoint, check_section, integers, require
from .hdf5 import open_hdf5
from .refusals import reading


def check_result(path: Path, group: str, newest_version: int) -> None:
    """Refuse a result whose meshes are damaged, or whose Functions do not fit their meshes.

    `group` names the HDF5 group that has the version of the format. A version above `newest_version` is not checked,
    since its layout is not known here. The caller must refuse it.
    """
    with open_hdf5(path, KIND) as file:
        with reading(path, KIND):
            version = int(file[group].attrs["version"])
        if version > newest_version:
            return
        check_checkpoint(path)
        with reading(path, KIND):
            # If reading the records or the arrays crashes HDF5, it does so here.
            for name in {"contents", *file[group]}:
                file[group][name][()]
            for topology in file["topologies"].values():
                for name, layout in topology.get("dms", {}).items():
                    if name.startswith("firedrake_dm_real"):
                        continue  # a field in an R space is one number, which is stored without a section
                    _check_functions(layout, topology["topology"], may_be_short=version == 1)


def _check_functions(layout: h5py.Group, topology: h5py.Group, may_be_short: bool) -> None:
    """Check the section of one function space, and the vectors of values of the Functions in that space.

    With `may_be_short`, a vector may lack the values on the boundary, as format 1 did for a restricted space.
    """
    if "strata" in topology:
        count = sum(stratum["cone_sizes"].size for stratum in topology["strata"].values())
    else:
        count = topology["order"].size
    section = layout["section"]
    is_restricted = bool(section.attrs["hasConstraints"])
    require(may_be_short or not is_restricted, section)
    size = check_section(layout, count, is_restricted)
    if is_restricted:
        integers(section["bc/atlasDof"], 0, size + 1, section["atlasDof"].size)
    for name, vector in layout.get("vecs", {}).items():
        values = vector[name][()]
        require(values.size == size or (may_be_short and values.size < size), vector)
        require(np.issubdtype(values.dtype, np.floating), vector)
