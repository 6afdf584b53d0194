"""The examples run as they are written."""

import json
import re
import runpy
import subprocess
import sys
import tomllib
from pathlib import Path

import pytest
from packaging.requirements import Requirement

import sdejax as sj

ROOT = Path(__file__).parents[1]
NOTEBOOKS = sorted((ROOT / "notebooks").glob("*.ipynb"))
PAGES = [ROOT / "README.md", *sorted((ROOT / "docs").glob("*.md"))]


def _code(page):
    return "\n".join(re.findall(r"(?ms)^```python\n(.*?)^```", page.read_text("utf-8")))


@pytest.mark.slow
@pytest.mark.parametrize("path", NOTEBOOKS, ids=lambda p: p.name)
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


def test_every_notebook_begins_with_the_one_install_cell():
    cell = runpy.run_path(str(ROOT / "notebooks" / "set_source.py"))["CELL"]
    firsts = {"".join(json.loads(p.read_text("utf-8"))["cells"][0]["source"]) for p in NOTEBOOKS}
    assert len(firsts) == 1 and firsts.pop().endswith(cell.partition("{source}")[2])


def test_installing_changes_none_of_colabs_versions():
    project = tomllib.loads((ROOT / "pyproject.toml").read_text("utf-8"))["project"]
    pins = dict(re.findall(r"(?m)^(\S+)==(\S+)", (ROOT / ".ci" / "colab.txt").read_text("utf-8")))
    extras = [line for lines in project["optional-dependencies"].values() for line in lines]
    needs = [
        need for need in map(Requirement, project["dependencies"] + extras) if need.name in pins
    ]
    assert {need.name for need in needs if pins[need.name] in need.specifier} == set(pins)


def test_there_is_one_version():
    project = tomllib.loads((ROOT / "pyproject.toml").read_text("utf-8"))["project"]
    assert project["version"] == sj.__version__
    assert f"\nversion: {sj.__version__}\n" in (ROOT / "CITATION.cff").read_text("utf-8")
