"""Runs the notebooks in examples/ and stores their outputs, so that they can be read unrun.

The manual shows the stored outputs, so run this after changing a notebook:

    python scripts/notebooks.py              # all of them
    python scripts/notebooks.py table map    # only these
"""

import os
import sys
import tempfile
from pathlib import Path

import nbclient
import nbformat

EXAMPLES = Path(__file__).parents[1] / "examples"
CELL_TIMEOUT_S = 300


def _is_progress_line(output: nbformat.NotebookNode) -> bool:
    return output.get("text", "").startswith("\r")


def refresh(path: Path) -> None:
    """Runs one notebook, and writes it back with its new outputs."""
    notebook = nbformat.read(path, as_version=4)
    with tempfile.TemporaryDirectory() as scratch:  # for any files that the notebook writes
        nbclient.execute(notebook, cwd=scratch, timeout=CELL_TIMEOUT_S, record_timing=False)
    for cell in notebook.cells:
        if cell.cell_type == "code":
            # Progress lines wipe themselves on a screen, but not in a file.
            cell.outputs = [output for output in cell.outputs if not _is_progress_line(output)]
    nbformat.write(notebook, path)


def main(names: list[str]) -> None:
    """Refreshes the notebooks with these names, or all of them if there are no names."""
    paths = {path.stem: path for path in sorted(EXAMPLES.glob("*.ipynb"))}
    chosen = [Path(name).stem for name in names] or list(paths)
    for name in chosen:
        if name not in paths:
            sys.exit(f"There is no notebook named {name}. Choose from {', '.join(paths)}.")
    os.environ.pop("MPLBACKEND", None)  # any but the kernel's own would store no pictures
    if "GPX_DATA" in os.environ:  # the kernel starts in another folder
        os.environ["GPX_DATA"] = os.path.abspath(os.environ["GPX_DATA"])
    for name in chosen:
        refresh(paths[name])


if __name__ == "__main__":
    main(sys.argv[1:])
