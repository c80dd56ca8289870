"""Execute notebooks, and store them with their figures and tables, so that they can be read without being run.

    python scripts/store_notebooks.py [NOTEBOOK ...]

By default it takes all of notebooks/. To keep them small, players hold MP3 and figures have 256 colours. Widgets work
only in a running notebook, so a cell that shows one is stored without its outputs.
"""

import base64
import contextlib
import io
import queue
import re
import sys
import tempfile
from pathlib import Path
from typing import Any

import nbclient
import nbformat
import soundfile
from PIL import Image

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


def _smaller_png(encoded: str) -> str:
    image = Image.open(io.BytesIO(base64.b64decode(encoded))).convert("RGB")
    image.quantize(method=Image.Quantize.MAXCOVERAGE, dither=Image.Dither.NONE).save(file := io.BytesIO(), "png")
    return base64.b64encode(file.getvalue()).decode()


def _as_mp3(encoded: str) -> str:
    soundfile.write(file := io.BytesIO(), *soundfile.read(io.BytesIO(base64.b64decode(encoded))), format="MP3")
    return base64.b64encode(file.getvalue()).decode()


def _shrink(data: dict[str, str]) -> None:
    if "image/png" in data:
        data["image/png"] = _smaller_png(data["image/png"])
    if "text/html" in data:
        html = re.sub(r'(?<=image/png;base64,)[^"]+', lambda found: _smaller_png(found[0]), data["text/html"])
        html = re.sub(r'(?<=audio/wav;base64,)[^"]+', lambda found: _as_mp3(found[0]), html)
        data["text/html"] = html.replace("audio/wav", "audio/mpeg")


def store(path: Path) -> None:
    with tempfile.TemporaryDirectory() as folder:
        notebook = execute(path, Path(folder))
    notebook.metadata.pop("widgets", None)
    notebook.metadata["language_info"] = {"name": "python"}  # its version would change the file for no reason
    for cell in notebook.cells:
        shown = [output.data for output in cell.get("outputs", []) if "data" in output]
        if any("application/vnd.jupyter.widget-view+json" in data for data in shown):
            cell.outputs = []
        for data in shown:
            _shrink(data)
    nbformat.write(notebook, path)


if __name__ == "__main__":
    if any(word.startswith("-") for word in sys.argv[1:]):
        raise SystemExit(__doc__)
    for file in [*map(Path, sys.argv[1:])] or NOTEBOOKS:
        store(file)
        print(f"{file.name}: {file.stat().st_size / 1000:.0f} kB", flush=True)
