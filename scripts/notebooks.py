"""Runs the notebooks in examples/ and stores their outputs, so that they can be read unrun."""

from pathlib import Path

import nbclient
import nbformat

if __name__ == "__main__":
    for path in sorted((Path(__file__).parents[1] / "examples").glob("*.ipynb")):
        notebook = nbformat.read(path, 4)
        nbclient.execute(notebook, timeout=300, record_timing=False)
        for cell in (cell for cell in notebook.cells if cell.cell_type == "code"):
            # Progress lines wipe themselves on a screen, but not in a file.
            cell.outputs = [o for o in cell.outputs if not o.get("text", "").startswith("\r")]
        nbformat.write(notebook, path)
