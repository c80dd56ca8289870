"""Execute notebooks, and store them with their figures and tables, so that they can be read without being run.

    python scripts/store_notebooks.py [NOTEBOOK ...]

By default it takes all of notebooks/. Audio players and widgets work only in a running notebook, and audio is large, so
a cell that shows either is stored without its outputs.
"""

import contextlib
import queue
import sys
import tempfile
from pathlib import Path
from typing import Any

import nbclient
import nbformat

NOTEBOOKS = sorted((Path(__file__).parents[1] / "notebooks").glob("*.ipynb"))


def _look_every_second(channel: Any) -> None:
    """While it talks to a widget, nbclient can sleep through a cell's reply until its timeout (its issue 312)."""
    receive = channel.get_msg

    async def get_msg(timeout: float) -> Any:
        for _ in range(int(timeout)):
            with contextlib.suppress(queue.Empty):
                return await receive(timeout=1)
        raise queue.Empty

    channel.get_msg = get_msg


def execute(path: Path, folder: Path) -> nbformat.NotebookNode:
    """The notebook with new outputs, from a run in this working folder. An error in any cell is raised."""
    client = nbclient.NotebookClient(
        nbformat.read(path, 4), timeout=600, record_timing=False, resources={"metadata": {"path": folder}}
    )
    client.on_notebook_start = lambda notebook: _look_every_second(client.kc.shell_channel)
    return client.execute()


def _needs_a_kernel(output: nbformat.NotebookNode) -> bool:
    data = output.get("data", {})
    return "<audio" in data.get("text/html", "") or "application/vnd.jupyter.widget-view+json" in data


def store(path: Path) -> None:
    with tempfile.TemporaryDirectory() as folder:
        notebook = execute(path, Path(folder))
    notebook.metadata.pop("widgets", None)
    notebook.metadata["language_info"] = {"name": "python"}  # its version would change the file for no reason
    for cell in notebook.cells:
        if any(map(_needs_a_kernel, cell.get("outputs", []))):
            cell.outputs = []
    nbformat.write(notebook, path)


if __name__ == "__main__":
    if any(word.startswith("-") for word in sys.argv[1:]):
        raise SystemExit(__doc__)
    for file in [*map(Path, sys.argv[1:])] or NOTEBOOKS:
        store(file)
        print(f"{file.name}: {file.stat().st_size / 1000:.0f} kB", flush=True)
