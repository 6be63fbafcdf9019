"""Runs the notebooks and stores them with their outputs, kept small: `make notebooks`."""

import base64
import io
import sys
import tempfile
from pathlib import Path

import nbformat
from nbclient import NotebookClient
from PIL import Image

NOTEBOOKS = sorted(Path(__file__).parent.parent.glob("notebooks/*.ipynb"))
WIDEST, COLOURS = 640, 64


def run(path, folder):
    notebook = nbformat.read(path, as_version=4)
    resources = {"metadata": {"path": folder}}
    NotebookClient(notebook, timeout=1800, record_timing=False, resources=resources).execute()
    return notebook


def pictures(notebook):
    outputs = (output for cell in notebook.cells for output in cell.get("outputs", []))
    return [output.data for output in outputs if "image/png" in output.get("data", {})]


def smaller(encoded):
    picture = Image.open(io.BytesIO(base64.b64decode(encoded))).convert("RGB")
    picture.thumbnail((WIDEST * (1 + (picture.width > 2 * picture.height)), 2 * WIDEST))
    content = io.BytesIO()
    picture.quantize(COLOURS, Image.Quantize.FASTOCTREE).save(content, "png", optimize=True)
    return base64.b64encode(content.getvalue()).decode()


def store(path):
    with tempfile.TemporaryDirectory() as folder:
        notebook = run(path, folder)
    notebook.metadata.language_info = {"name": "python"}
    for cell in (cell for cell in notebook.cells if cell.cell_type == "code"):
        cell.outputs = [each for each in cell.outputs if each.get("name") != "stderr"]  # progress
    for data in pictures(notebook):
        data["image/png"] = smaller(data["image/png"])
    nbformat.write(notebook, path)


if __name__ == "__main__":
    for path in map(Path, sys.argv[1:] or NOTEBOOKS):
        store(path)
