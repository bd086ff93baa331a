"""The manual's examples run, and its links lead somewhere."""

import re
from pathlib import Path

import matplotlib.pyplot as plt
import pytest

import firedrake_regularize as fr

ROOT = Path(__file__).parents[2]


@pytest.mark.parametrize("page", ["README.md", "docs/interface.md", "docs/embedding.md"])
def test_the_examples_pass_their_own_assertions(page):
    code = "\n".join(re.findall(r"```python\n(.*?)```", (ROOT / page).read_text(), re.DOTALL))
    assert "assert" in code
    exec(code, {})
    plt.close("all")


def test_links_lead_to_files_and_headings():
    for page in [ROOT / "README.md", *ROOT.glob("docs/*.md")]:
        for name, anchor in re.findall(r"\]\(([\w./-]*)(?:#([\w-]+))?\)", page.read_text()):
            target = page.parent / name if name else page
            assert target.exists(), f"{page.name} links to {name}"
            if anchor:
                headings = re.findall(r"^#+ (.*)", target.read_text(), re.MULTILINE)
                assert anchor in [re.sub(r"[^\w -]", "", text).lower().replace(" ", "-") for text in headings]


def test_every_public_name_is_in_the_manual():
    page = (ROOT / "docs" / "interface.md").read_text() + (ROOT / "docs" / "embedding.md").read_text()
    assert [name for name in fr.__all__ if not re.search(rf"\b{name}\b", page)] == []
