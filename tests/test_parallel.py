"""Runs under MPI. One test here starts the tests that are marked ``mpi`` again, on 2 ranks and in part on 3."""

import re
import signal
import subprocess
import sys
from pathlib import Path

import firedrake as fd
import pytest
from domains import disk, fresh_environment, unit_mesh
from pytest import approx

import firedrake_regularize as fr

WELLS = fr.PointSource([(0.3, 0.1), (0.5, 0.5)], [1, -2])
several_ranks = pytest.mark.skipif(fd.COMM_WORLD.size == 1, reason="runs on 2 and 3 ranks")


@pytest.mark.parametrize(
    "ranks, subjects", [(2, ["*"]), (3, ["parallel", "sources", "saving", "distributed"])], ids=["2", "3"]
)
def test_on_several_ranks(ranks, subjects):
    # A third rank adds vertices that three share, and a rank with neighbours on both sides.
    files = [file for subject in subjects for file in sorted(Path(__file__).parent.rglob(f"test_{subject}.py"))]
    files = [file for file in files if re.search(r"mark\.mpi|on_ranks", file.read_text())]
    options = "-m mpi4py -m pytest -xq -n 0 -m mpi -p no:cacheprovider".split()
    command = ["mpiexec", "-n", str(ranks), sys.executable, *options, *files]
    run = subprocess.run(command, env=fresh_environment(), capture_output=True, text=True, timeout=1500)
    assert run.returncode == 0, f"{run.stdout[-6000:]}{run.stderr[-3000:]}"


@pytest.mark.mpi
@several_ranks
@pytest.mark.parametrize(
    "make, options",
    [
        (disk, {}),
        (disk, {"pair": "P1", "marking": fr.Doerfler(0.6)}),
        (lambda **comm: unit_mesh(2, 4, **comm), {"refiner": fr.PlexRefiner()}),
    ],
)
def test_the_answer_is_the_serial_one_and_the_load_is_balanced(make, options):
    serial, parallel = (
        fr.regularize_then_solve(fr.EllipticProblem(), WELLS, make(comm=comm), 0.05, progress=False, **options)
        for comm in (fd.COMM_SELF, fd.COMM_WORLD)
    )
    steps = [[s.cells for s in run.regularization.history + run.history] for run in (serial, parallel)]
    assert steps[0] == steps[1]
    assert parallel.estimate == approx(serial.estimate, rel=1e-6)
    assert fd.norm(parallel.function) == approx(fd.norm(serial.function), rel=1e-7)
    sizes = fd.COMM_WORLD.allgather(parallel.mesh.cell_set.size)
    assert max(sizes) < 1.2 * min(sizes)


@pytest.mark.mpi
@several_ranks
@pytest.mark.parametrize("dim, n", [(1, 2), (2, 40)])
def test_ranks_without_cells_or_without_the_source(dim, n):
    source = fr.PointSource([0.02, 0.03][:dim])
    serial, parallel = (
        fr.regularize(source, unit_mesh(dim, n, comm=c), 4 / 3, rtol=0.5) for c in (fd.COMM_SELF, fd.COMM_WORLD)
    )
    assert (parallel.estimate, parallel.total) == approx((serial.estimate, 1), rel=1e-7)


@pytest.mark.mpi
@several_ranks
def test_errors_reach_every_rank():
    mesh = unit_mesh(2, 8)
    with pytest.raises(ValueError, match="differs between MPI ranks"):
        fr.regularize(fr.PointSource((0.5, 0.1 * mesh.comm.rank)), mesh)
    with pytest.raises(ValueError, match="not finite"):
        fr.regularize(fr.VolumeSource(lambda x: fd.sqrt(x[0] + x[1] - 0.1)), mesh)


@pytest.mark.mpi
@several_ranks
def test_an_interrupt_on_one_rank_stops_all():
    def interrupt(step):
        if fd.COMM_WORLD.rank == 1:
            signal.raise_signal(signal.SIGINT)

    with pytest.warns(fr.RegularizationWarning, match="interrupted"):
        assert len(fr.regularize(WELLS, unit_mesh(2, 4), tol=1e-3, progress=interrupt).history) == 1
