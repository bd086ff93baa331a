"""Build the manual, the reference and the notebooks into a site: scripts/env python scripts/build_site.py [FOLDER]

Any warning, such as that of a broken link, fails the build.
"""

import subprocess
import sys
import tempfile
from pathlib import Path

ROOT = Path(__file__).parents[1]

if __name__ == "__main__":
    site = Path(sys.argv[1]) if sys.argv[1:] else ROOT / "build" / "site"
    with tempfile.TemporaryDirectory() as scratch:
        options = ["--fail-on-warning", "--quiet", "--fresh-env", "--doctree-dir", scratch, "--conf-dir", ROOT / "docs"]
        if status := subprocess.call([sys.executable, "-m", "sphinx", *options, ROOT, site]):
            sys.exit(status)
    (site / "index.html").write_text('<!doctype html><meta http-equiv="refresh" content="0; url=README.html">\n')
    print(f"The site is {site / 'index.html'}")
