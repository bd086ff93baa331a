"""Writing a Function for ParaView, without compiling a kernel."""

from pathlib import Path

import firedrake as fd
from finat.ufl import FiniteElement
from firedrake.output.vtk_output import OFunction, get_array

from ..cells.basis import basis_of
from ..cells.cells import cell_nodes
from ..cells.nodes import shaped_space


class _LagrangeFile(fd.VTKFile):
    """Firedrake's writer, for Lagrange elements on straight simplices.

    It interpolates the coordinates and the Function to equally spaced nodes. Firedrake compiles a kernel for each,
    which on a new machine takes longer than a small run. Here each is one product with a table of the basis.
    """

    def _prepare_output(self, function: fd.Function, max_elem: FiniteElement) -> OFunction:
        given = function.function_space()
        space = shaped_space(fd.FunctionSpace(given.mesh(), max_elem), function.ufl_shape)
        values = function.dat.data_ro_with_halos.reshape(-1, given.block_size)[cell_nodes(given, halo=True)]
        table, output = basis_of(given).values(basis_of(space).nodes()), fd.Function(space)
        output.dat.data_wo_with_halos.reshape(-1, space.block_size)[cell_nodes(space, halo=True)] = table @ values
        return OFunction(array=get_array(output), name=function.name(), function=output)


def write_paraview(path: Path, function: fd.Function) -> None:
    """Write a ``.pvd`` file and its data, in which the Function has the file's name. Collective."""
    named = fd.Function(function.function_space(), val=function.dat, name=path.stem)
    _LagrangeFile(str(path), comm=function.comm).write(named)
