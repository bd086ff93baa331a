"""Run notebooks and store their outputs: scripts/env python scripts/refresh_notebooks.py [NAME ...]"""

import base64
import io
import os
import sys
from pathlib import Path

import nbformat
from nbclient import NotebookClient
from PIL import Image

FOLDER = Path(__file__).parents[1] / "notebooks"


def execute(notebook: nbformat.NotebookNode, environment: dict[str, str]) -> None:
    """Run a notebook in a kernel of its own, which draws its pictures inline."""
    client = NotebookClient(notebook, timeout=600, record_timing=False, store_widget_state=False, coalesce_streams=True)
    # When nbclient answers Output widgets it can miss a reply and hang. Without that, their outputs go to the cell.
    client.comm_open_handlers["jupyter.widget"] = lambda message: None
    client.execute(env={name: value for name, value in environment.items() if name != "MPLBACKEND"})


def shrink(notebook: nbformat.NotebookNode) -> None:
    """Keep what can be read without a kernel, with pictures in 256 colours."""
    notebook.metadata.language_info = {"name": "python"}
    for cell in notebook.cells:
        if "outputs" in cell:
            cell.outputs = [out for out in cell.outputs if not any("widget" in kind for kind in out.get("data", {}))]
        for data in (out.data for out in cell.get("outputs", []) if "image/png" in out.get("data", {})):
            picture, smaller = Image.open(io.BytesIO(base64.b64decode(data["image/png"]))), io.BytesIO()
            picture.convert("RGB").quantize(256, Image.Quantize.MAXCOVERAGE, dither=Image.Dither.NONE).save(
                smaller, "png", optimize=True
            )
            data["image/png"] = base64.b64encode(smaller.getvalue()).decode()


def main(names: list[str]) -> None:
    """Refresh the named notebooks, or all. One that fails stays as it was."""
    for path in [FOLDER / f"{Path(name).stem}.ipynb" for name in names] or sorted(FOLDER.glob("*.ipynb")):
        notebook = nbformat.read(path, as_version=4)
        execute(notebook, dict(os.environ))
        shrink(notebook)
        nbformat.write(notebook, path)
        print(f"{path.name}: {path.stat().st_size // 1000} kB", flush=True)


if __name__ == "__main__":
    main(sys.argv[1:])
