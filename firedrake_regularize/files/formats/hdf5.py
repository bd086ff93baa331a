"""HDF5 files, which hold checkpoints and the arrays of XDMF and Exodus meshes."""

from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path

import h5py
import numpy as np

from ..access import MAX_MESH_BYTES, check_unpacked, reading


@contextmanager
def open_hdf5(path: Path, kind: str) -> Iterator[h5py.File]:
    """Open a file that holds all its own data. HDF5 would follow a pointer to any other file."""
    with reading(path, kind):
        file = h5py.File(path, "r")

    def outside(name: str, link: object) -> str | None:
        item = file[name] if isinstance(link, h5py.HardLink) else None
        stored_elsewhere = isinstance(item, h5py.Dataset) and (item.is_virtual or item.external)
        return name if stored_elsewhere or isinstance(link, h5py.ExternalLink) else None

    with file:
        with reading(path, kind):
            pointer = file.visititems_links(outside)
        if pointer is not None:
            raise ValueError(f"{path}: {pointer!r} points to another file, which is not followed.")
        yield file


def read_dataset(path: Path, file: h5py.File, name: str) -> np.ndarray:
    """Read an array, unless it would unpack to more than a mesh file may hold."""
    dataset = file.get(name)
    if not isinstance(dataset, h5py.Dataset):
        raise ValueError(f"{path}: there is no array {name!r} in it.")
    check_unpacked(path, dataset.nbytes, MAX_MESH_BYTES)
    with reading(path, "HDF5 file"):
        return dataset[()]
