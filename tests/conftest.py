"""Starts PETSc in the processes that run tests, and in no other, and makes their kernels cheap to compile."""

import gc
import importlib
import os
import subprocess
import sys
from functools import cache
from pathlib import Path


def pytest_collectstart():
    start_firedrake()


@cache
def start_firedrake():
    # PETSc would read pytest's arguments as its own options. Workers that are started
    # after MPI would take themselves for part of its job, so this cannot be done on import.
    arguments, sys.argv = sys.argv, sys.argv[:1]
    gc.disable()
    importlib.import_module("firedrake")
    sys.argv = arguments
    # The collector would otherwise spend a tenth of the run on looking through the imported modules.
    gc.freeze()
    gc.set_threshold(20_000)
    gc.enable()
    compile_cheaply()


def compile_cheaply():
    """Most kernels here run on a few cells, and GCC spends longer on petsc.h than on them, so that is read once.

    Child processes inherit the flags, and so share the kernels. Setting PYOP2_CFLAGS, even to nothing, prevents this.
    """
    import petsctools
    from firedrake import parameters
    from pyop2 import compilation

    program = petsctools.get_petscvariables()["CC"]
    compilation.set_default_compiler(program)  # or PyOP2 would ask for its version at each kernel
    compiler = compilation.sniff_compiler(program)()
    if "PYOP2_CFLAGS" in os.environ or not isinstance(compiler, compilation.LinuxGnuCompiler):
        return
    header = Path(parameters["pyop2_options"]["cache_dir"]) / "petsc_for_tests.h"
    if not header.exists():
        header.parent.mkdir(parents=True, exist_ok=True)
        draft = header.with_suffix(f".{os.getpid()}.h")  # other workers may be doing the same
        draft.write_text("#include <complex.h>\n#include <math.h>\n#include <petsc.h>\n")
        includes = petsctools.get_petsc_dirs(prefix="-I", subdir="include")
        subprocess.run([program, *compiler.cflags, "-O1", *includes, "-c", draft, "-o", f"{draft}.gch"], check=True)
        os.replace(f"{draft}.gch", f"{header}.gch")
        os.replace(draft, header)
    os.environ["PYOP2_CFLAGS"] = parameters["pyop2_options"]["cflags"] = f"-O1 -include '{header}'"


def pytest_collection_modifyitems(items):
    # The ranks need both cores, and by the end they find their kernels compiled.
    items.sort(key=lambda item: item.name.startswith("test_on_several_ranks"))
