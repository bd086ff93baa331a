"""Install what setup.cfg asks for and this Python lacks or has too old. Arguments go to pip, and make it check all."""

import configparser
import subprocess
import sys
import tempfile
from collections.abc import Iterable
from importlib import metadata
from pathlib import Path

try:
    from packaging.requirements import Requirement
except ImportError:  # an environment that is still being built
    from pip._vendor.packaging.requirements import Requirement

#: These were compiled together, or are pinned by Firedrake. In an active Firedrake they are never changed.
BUILD = "fenics-ufl firedrake firedrake-fiat h5py mpi4py numpy petsc4py petsctools pyadjoint-ad".split()


def requirements() -> list[Requirement]:
    """List the package's requirements, with all extras."""
    config = configparser.ConfigParser()
    config.read(Path(__file__).parents[2] / "setup.cfg")
    lists = [config["options"]["install_requires"], *config["options.extras_require"].values()]
    return [Requirement(line) for line in sorted(set(" ".join(lists).split()))]


def versions(name: str) -> list[str]:
    """Give the installed version of a package, if there is one."""
    return [found.version for found in metadata.distributions(name=name)][:1]


def met(requirement: Requirement) -> bool:
    """Tell whether a version that suits a requirement is installed."""
    return any(requirement.specifier.contains(version, prereleases=True) for version in versions(requirement.name))


def to_install(wanted: Iterable[Requirement]) -> list[str]:
    """Pick the requirements that are not met, apart from Firedrake's build."""
    return [str(requirement) for requirement in wanted if requirement.name not in BUILD and not met(requirement)]


def held() -> list[str]:
    """Pin Firedrake's build, so that no other package makes pip replace a part of it."""
    return [f"{name}=={version}" for name in BUILD for version in versions(name)]


def main(options: list[str]) -> int:
    """Install, and give pip's exit status."""
    for requirement in requirements():
        if not options and requirement.name in BUILD and versions(requirement.name) and not met(requirement):
            print(f"scripts/env: {requirement} is needed, and {versions(requirement.name)[0]} is active", flush=True)
    wanted = list(map(str, requirements())) if options else to_install(requirements())
    if not wanted:
        return 0
    print(f"scripts/env: installing into {sys.prefix}: {' '.join(wanted)}", flush=True)
    with tempfile.NamedTemporaryFile("w", suffix=".txt") as pins:
        print(*held(), sep="\n", file=pins, flush=True)
        return subprocess.call([sys.executable, "-m", "pip", "install", *(options or ["-c", pins.name]), *wanted])


if __name__ == "__main__":
    sys.exit(main(sys.argv[1:]))
