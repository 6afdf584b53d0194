"""The examples run as they are written."""

import re
import subprocess
import sys
from pathlib import Path

import pytest

ROOT = Path(__file__).parents[1]
PAGES = [ROOT / "README.md", *sorted((ROOT / "docs").glob("*.md"))]


def _code(page):
    return "\n".join(re.findall(r"(?ms)^```python\n(.*?)^```", page.read_text("utf-8")))


@pytest.mark.slow
@pytest.mark.parametrize("path", sorted((ROOT / "notebooks").glob("*.ipynb")), ids=lambda p: p.name)
def test_a_notebook_runs_at_reduced_size(path, tmp_path, monkeypatch):
    nbclient, nbformat = pytest.importorskip("nbclient"), pytest.importorskip("nbformat")
    monkeypatch.setenv("SDEJAX_REDUCED", "1")
    monkeypatch.delenv("SDEJAX_DATA", raising=False)
    notebook = nbformat.read(path, 4)
    nbclient.NotebookClient(notebook, timeout=600).execute(cwd=tmp_path)
    assert any(cell.get("outputs") for cell in notebook.cells)


@pytest.mark.slow
@pytest.mark.parametrize("page", [page for page in PAGES if _code(page)], ids=lambda p: p.name)
def test_a_pages_examples_run(page, tmp_path):
    done = subprocess.run(
        [sys.executable, "-c", _code(page)], cwd=tmp_path, capture_output=True, text=True
    )
    assert done.returncode == 0, done.stderr[-3000:]


@pytest.mark.parametrize("page", PAGES, ids=lambda p: p.name)
def test_a_pages_links_lead_somewhere(page):
    links = re.findall(
        r"\]\((?!http|#)([^)#\s]+\.\w+|[^)#\s]+/)(?:#[\w-]+)?\)", page.read_text("utf-8")
    )
    assert [link for link in links if not (page.parent / link).exists()] == []
