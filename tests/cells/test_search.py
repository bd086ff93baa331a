"""The search trees."""

import firedrake as fd
import numpy as np
from domains import unit_mesh

from firedrake_regularize.cells.search import kd_tree


def test_a_tree_of_many_zeros_is_built_after_a_kernel_has_switched_subnormals_off():
    fd.assemble(1 * fd.dx(unit_mesh(2, 2)))
    points = np.column_stack([np.arange(200) > 150, np.arange(200) / 1000])
    assert kd_tree(points).query(points)[1].tolist() == list(range(200))
