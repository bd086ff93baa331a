"""The package as a whole: its names, the direction of its imports, and its wheel."""

import ast
import shutil
import subprocess
import sys
from pathlib import Path

import firedrake as fd
from domains import fresh_environment

import firedrake_regularize as fr

ROOT = Path(__file__).parents[1]
PACKAGE = ROOT / "firedrake_regularize"
# A module may import from the layers after its own.
LAYERS = (
    "__main__ cli plotting files two_stage stage_two regularization results checkpoint adaptivity "
    "problems estimators projection sources meshes parallel diagnostics __init__"
).split()


def test_public_names_exist_and_are_not_firedrakes():
    assert all(getattr(fr, name).__doc__ for name in fr.__all__)
    assert not set(fr.__all__) & set(getattr(fd, "__all__", dir(fd)))
    stub = ast.parse((PACKAGE / "__init__.pyi").read_text())
    assert sorted(node.name for node in ast.walk(stub) if isinstance(node, ast.alias)) == fr.__all__


def test_imports_run_one_way():
    for path in PACKAGE.rglob("*.py"):
        parts = path.relative_to(PACKAGE).with_suffix("").parts
        for node in ast.walk(ast.parse(path.read_text())):
            if isinstance(node, ast.ImportFrom) and node.level == len(parts):
                layer = (node.module or node.names[0].name).split(".")[0].replace("__version__", "__init__")
                assert LAYERS.index(layer) >= LAYERS.index(parts[0]), f"{path} imports {layer}"


def test_the_installed_package_runs_outside_the_checkout(tmp_path):
    source, installed = tmp_path / "source", tmp_path / "installed"
    shutil.copytree(PACKAGE, source / PACKAGE.name)
    for name in ("setup.cfg", "pyproject.toml", "README.md"):
        shutil.copy(ROOT / name, source)
    pip = [sys.executable, "-m", "pip", "install", "--quiet", "--no-deps", "--no-index", "--no-build-isolation"]
    subprocess.run([*pip, "--target", installed, source], check=True, env=fresh_environment())
    shutil.rmtree(source)
    command = [installed / "bin" / "firedrake-regularize", *"--domain disk --point 0,0 --tol 0.1 --out out".split()]
    subprocess.run(command, check=True, cwd=tmp_path, env=fresh_environment(PYTHONPATH=str(installed)))
    assert '"converged": true' in (tmp_path / "out" / "summary.json").read_text()
    assert len(list(installed.rglob("firedrake_regularize/**/*.py"))) == len(list(PACKAGE.rglob("*.py")))
