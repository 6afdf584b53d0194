"""The manual as a site: `sphinx-build docs build/site`.

Add `-D nb_execution_mode=force` to run the notebooks and show their results.
"""

import inspect
import re
import shutil
import sys
from pathlib import Path

DOCS = Path(__file__).resolve().parent
ROOT = DOCS.parent
sys.path.insert(0, str(ROOT))

import sdejax  # noqa: E402

project, release = "sdejax", sdejax.__version__
extensions = ["myst_nb", "sphinx.ext.autodoc", "sphinx.ext.napoleon"]
exclude_patterns = ["_build"]
html_theme, html_title = "furo", f"sdejax {release}"
html_show_copyright = False
myst_heading_anchors = 3
nb_execution_mode, nb_execution_timeout, nb_execution_in_temp = "off", 3600, True

default_role = "literal"  # docstrings mark code as Markdown does
autodoc_default_options = {"members": True, "inherited-members": "Module,tuple,BaseException"}
autodoc_member_order = "bysource"
autodoc_typehints = "none"
add_module_names = False
toc_object_entries_show_parents = "hide"

# Sphinx reads nothing outside its own folder.
shutil.rmtree(DOCS / "notebooks", ignore_errors=True)
(DOCS / "notebooks").mkdir()
for notebook in (ROOT / "notebooks").glob("*.ipynb"):
    shutil.copy2(notebook, DOCS / "notebooks")

_RECORD = (ROOT / "tests" / "data" / "public.txt").read_text("utf-8")
_PUBLIC = {"sdejax" + line.partition("(")[0].removeprefix("sj") for line in _RECORD.splitlines()}


def _front_page(app, name, source):
    """The README, with its links as they are from here."""
    if name == "index":
        text = (ROOT / "README.md").read_text("utf-8")
        text = re.sub(r"\]\((?!http|#|docs/|notebooks/)", "](../", text).replace("](docs/", "](")
        text = text.replace("](notebooks/)", "](notebooks/1-quick-start.ipynb)")
        source[0] = source[0].replace("<!-- README -->", text)


def _is_hidden(app, owner, name, member, is_skipped, options):
    """Only the names on record are shown."""
    here = app.env.current_document
    path = ".".join(filter(None, [here.autodoc_module, here.autodoc_class, name]))
    is_alias = path == "sdejax.lna.Measurement"  # shown under `bridges`
    return inspect.ismodule(member) or is_alias or path not in _PUBLIC


def setup(app):
    app.connect("source-read", _front_page)
    app.connect("autodoc-skip-member", _is_hidden)
