"""The results folder. The files of a run are written elsewhere first, so that all of them appear or none."""

import os
import shutil
import signal
import tempfile
import threading
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path

from mpi4py import MPI

from ..parallel import on_root

# New files enter the folder in this order, and old ones leave it in the reverse order. So whenever summary.json is
# there, the other files of its run are too.
RESULT_FILES = (
    "result.h5",
    "paraview",
    "overview.png",
    "history.csv",
    "observations.csv",
    "exchanges.csv",
    "panels.csv",
    "summary.json",
)


def _earlier(folder: Path) -> list[str]:
    """List the files of an earlier run that a folder holds."""
    return [name for name in RESULT_FILES if os.path.lexists(folder / name)]


def check_folder(folder: Path, overwrite: bool) -> None:
    """Make sure, before the run and without leaving anything behind, that its results can be written."""
    if (earlier := _earlier(folder)) and not overwrite:
        raise ValueError(f"{folder} already holds {earlier[-1]}. Add --overwrite, or choose another --out.")
    existing = next(path for path in (folder, *folder.absolute().parents) if os.path.lexists(path))
    try:
        os.rmdir(tempfile.mkdtemp(dir=existing))
    except OSError as error:
        raise ValueError(f"The results cannot be written to {folder}: {error.strerror}.") from error


@contextmanager
def staged(folder: Path, overwrite: bool, comm: MPI.Comm) -> Iterator[Path]:
    """Give a temporary folder to write to, and move its files into ``folder`` once all are written. Collective."""

    def create() -> Path:
        folder.mkdir(parents=True, exist_ok=True)
        return Path(tempfile.mkdtemp(prefix=".unfinished-", dir=folder))

    stage = comm.bcast(on_root(comm, create))
    try:
        yield stage
    except BaseException:
        if comm.rank == 0:
            shutil.rmtree(stage, ignore_errors=True)
        raise
    comm.barrier()
    on_root(comm, lambda: _publish(stage, folder, overwrite))


def _publish(stage: Path, folder: Path, overwrite: bool) -> None:
    """Move the files of an earlier run aside, and the new ones into place. If a move fails, undo them all."""
    earlier = _earlier(folder)
    if earlier and not overwrite:
        raise ValueError(f"Another run has written to {folder} meanwhile. The results of this one are in {stage}.")
    replaced = stage / "replaced"
    replaced.mkdir()
    moves = [(folder / name, replaced / name) for name in reversed(earlier)]
    moves += [(stage / name, folder / name) for name in RESULT_FILES if (stage / name).exists()]
    with _uninterrupted():
        for done, (origin, target) in enumerate(moves):
            try:
                origin.rename(target)
            except OSError as error:
                for was, now in reversed(moves[:done]):
                    now.rename(was)
                raise ValueError(f"{origin} cannot be moved ({error.strerror}). The results are in {stage}.") from error
        _keep_users_files(replaced / "paraview", folder / "paraview")
        shutil.rmtree(stage)


def _keep_users_files(old: Path, new: Path) -> None:
    """Keep the files that the user has put beside the ParaView files, such as a saved state."""
    for path in old.iterdir() if old.is_dir() and not old.is_symlink() else ():
        if path.name.removesuffix(".pvd") not in ("solution", "source"):
            path.rename(new / path.name)


@contextmanager
def _uninterrupted() -> Iterator[None]:
    """Ignore Ctrl-C and SIGTERM inside a with block, so that the results are not left half moved."""
    handled = (signal.SIGINT, signal.SIGTERM) if threading.current_thread() is threading.main_thread() else ()
    previous = {number: signal.signal(number, signal.SIG_IGN) for number in handled}
    try:
        yield
    finally:
        for number, handler in previous.items():
            # None stands for a handler installed from C, which Python cannot put back.
            signal.signal(number, signal.SIG_DFL if handler is None else handler)
