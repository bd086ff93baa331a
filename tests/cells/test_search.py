"""The search trees, in a process that treats subnormal numbers as zero."""

import subprocess
import sys

import firedrake as fd
import numpy as np
from domains import fresh_environment, unit_mesh

from firedrake_regularize.cells.cells import cells_of
from firedrake_regularize.cells.locate import find, guess_cells
from firedrake_regularize.cells.search import kd_tree

# Whether a kernel has been loaded depends on the other tests, so this script loads a library with the same effect.
WITHOUT_SUBNORMALS = """
import ctypes, sys
from pathlib import Path
import numpy as np
from firedrake_regularize.cells.search import kd_tree
from firedrake_regularize.files.grid import Block, Grid
from firedrake_regularize.files.marked import grid_domain

ctypes.CDLL(sys.argv[1])
random = np.random.default_rng(0)
awkward = [0.0, -0.0, 5e-324, -5e-324, 1e-310, 2.3e-308, -2.3e-308, 1e-300, -1e-200, 1e-200, 1.0]
for _ in range(300):
    points = random.choice(awkward, (150, 2), p=random.dirichlet(np.full(len(awkward), 0.3)))
    assert kd_tree(points).query(points)[0].max() < 1e-100

vertices = np.array([[i, j, 0] for i in range(21) for j in range(21)]) / 20
first = (21 * np.arange(20)[:, None] + np.arange(20)).reshape(-1, 1)
triangles = np.vstack([first + [0, 1, 21], first + [1, 22, 21]])
print(len(grid_domain(Grid(Path("a"), vertices, [Block("triangle", triangles, np.arange(800))])).cells.cells))
assert "firedrake" not in sys.modules
"""


def test_a_tree_of_many_zeros_is_built_after_a_kernel_has_switched_subnormals_off():
    fd.assemble(1 * fd.dx(unit_mesh(2, 2)))
    points = np.column_stack([np.arange(200) > 150, np.arange(200) / 1000])
    assert kd_tree(points).query(points)[1].tolist() == list(range(200))


def test_awkward_coordinates_and_a_mesh_with_a_side_on_an_axis(tmp_path):
    library = tmp_path / "fast.so"
    subprocess.run(["cc", "-x", "c", "-shared", "-ffast-math", "-o", library, "-"], input=b"int f;", check=True)
    command = [sys.executable, "-c", WITHOUT_SUBNORMALS, library]
    assert subprocess.check_output(command, env=fresh_environment(), text=True) == "800\n"


def test_a_guessed_cell_is_the_one_that_holds_the_point():
    mesh = unit_mesh(3, 3)
    mesh.coordinates.dat.data[:] **= 3
    cells = cells_of(mesh)
    points = np.vstack([np.random.default_rng(0).uniform(-0.1, 1, (300, 3)), cells.points])
    guesses, hits = guess_cells(cells, points), find(cells, points, 1e-14)
    settled = guesses[hits.points] >= 0
    assert (guesses >= 0).sum() == settled.sum() > 100
    assert np.array_equal(guesses[hits.points][settled], hits.cells[settled])
