"""Install what setup.cfg asks for and this Python lacks. Arguments go to pip, and make it check everything."""

import configparser
import re
import subprocess
import sys
from importlib import metadata
from pathlib import Path


def requirements() -> list[str]:
    """List the package's requirements, with all extras."""
    config = configparser.ConfigParser()
    config.read(Path(__file__).parents[2] / "setup.cfg")
    lists = [config["options"]["install_requires"], *config["options.extras_require"].values()]
    return sorted(set(" ".join(lists).split()))


def installed(requirement: str) -> bool:
    """Tell whether any version of a requirement is installed."""
    return any(metadata.distributions(name=re.split("[<>=]", requirement)[0]))


if __name__ == "__main__":
    wanted = [name for name in requirements() if sys.argv[1:] or not installed(name)]
    if wanted:
        print(f"scripts/env: installing into {sys.prefix}: {' '.join(wanted)}", flush=True)
        sys.exit(subprocess.call([sys.executable, "-m", "pip", "install", *sys.argv[1:], *wanted]))
