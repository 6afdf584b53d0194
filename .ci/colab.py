"""Run notebooks as Colab would: beside a clone, with NumPy imported and sdejax not yet installed.

Use the Python of an environment that has colab.txt, ipykernel and nbclient.
"""

import importlib.metadata
import os
import sys
import tempfile
from pathlib import Path

import nbclient
import nbformat


def versions():
    return {(each.name, each.version) for each in importlib.metadata.distributions()}


before = versions()
os.environ["SDEJAX_REDUCED"] = "1"
for path in sys.argv[1:]:
    notebook = nbformat.read(path, 4)
    notebook.cells.insert(0, nbformat.v4.new_code_cell("import matplotlib, numpy, pandas"))
    with tempfile.TemporaryDirectory() as folder:
        Path(folder, "sdejax").symlink_to(Path(__file__).resolve().parents[1])
        nbclient.NotebookClient(notebook, timeout=900).execute(cwd=folder)
    print(path, "ran")
if replaced := before - versions():
    sys.exit(f"Installing replaced {sorted(replaced)}.")
