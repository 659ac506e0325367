"""Build the manual with ``make docs``. The source is the whole clone, so links work here as they do on a git host."""

import shutil
from pathlib import Path

from fasjem_bio import __version__ as release  # noqa: F401

project = "fasjem-bio"
extensions = ["myst_nb", "sphinx.ext.autodoc", "sphinx.ext.napoleon"]
root_doc = "README"
include_patterns = ["README.md", "CHANGELOG.md", "docs/*.md", "tutorials/*.ipynb"]
html_theme = "furo"
html_show_copyright = False
myst_heading_anchors = 3
nb_execution_mode = "off"  # The tests run them.
autodoc_typehints = "none"
autodoc_member_order = "bysource"
napoleon_use_ivar = True
napoleon_use_rtype = False
default_role = "literal"
nitpicky = True
nitpick_ignore_regex = [("py:(class|obj|exc)", "(?!fasjem_bio).*")]  # Types of other packages.

_MANUAL = "studies questions input reading results modules conditions tissue plots-and-files validation scale"
_REFERENCE = "method benchmarks stored-format api contributing"
_CONTENTS = {
    "Manual": [f"docs/{name}" for name in _MANUAL.split()],
    "Tutorials": ["tutorials/*"],
    "Reference": [*(f"docs/{name}" for name in _REFERENCE.split()), "CHANGELOG"],
}


def _add_contents(app, name, source):
    for caption, pages in _CONTENTS.items() if name == root_doc else ():
        source[0] += "\n".join(["", "```{toctree}", ":hidden:", ":glob:", f":caption: {caption}", *pages, "```", ""])


def _add_index(app, error):
    if error is None:
        shutil.copy(Path(app.outdir, f"{root_doc}.html"), Path(app.outdir, "index.html"))


def setup(app):
    """Keep what only Sphinx understands out of the README."""
    app.connect("source-read", _add_contents)
    app.connect("build-finished", _add_index)
