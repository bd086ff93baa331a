"""Sphinx's settings. The source folder is the checkout, so that links read the same there and on the site."""

import sys
from typing import Any

del sys.argv[1:]  # PETSc would take Sphinx's options for its own.

project = html_title = "firedrake-regularize"
extensions = ["myst_nb", "sphinx.ext.autodoc", "sphinx.ext.napoleon"]
root_doc = "README"
include_patterns = ["README.md", "docs/*.md", "notebooks/*.ipynb"]
html_theme = "furo"
myst_enable_extensions = ["dollarmath"]
myst_heading_anchors = 3
nb_execution_mode = "off"
autodoc_default_options = {"members": True, "imported-members": True, "member-order": "groupwise"}
autodoc_typehints = "none"
default_role = "code"
napoleon_use_ivar = True

CONTENTS = """
```{toctree}
:hidden:
:glob:
:caption: %s

%s
```
"""


def add_contents(app: Any, name: str, source: list[str]) -> None:
    """List the pages after the README, which has no place for Sphinx's own syntax."""
    if name == root_doc:
        source[0] += CONTENTS % ("Manual", "docs/*") + CONTENTS % ("Notebooks", "notebooks/*")


def setup(app: Any) -> None:
    app.connect("source-read", add_contents)
