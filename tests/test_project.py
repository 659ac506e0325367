"""The promises of the package as a whole: its interface, its layers, and docs that run."""

import ast
import re
import runpy
import subprocess
import sys
from importlib.util import resolve_name

import pandas as pd
import pytest

import fasjem_bio as fb
from tests.support import ROOT
from tests.support.interface import public_objects, signatures

PAGES = [ROOT / "README.md", *sorted((ROOT / "docs").glob("*.md"))]
#: A module may import only from its own layer and those before it.
LAYERS = "_version core _annotations files db networks get adapters tl datasets validation pl report cli __main__"


def test_public_signatures_are_pinned():
    """A line may be added or gain keywords with defaults. Any other change breaks users' programs."""
    assert list(signatures()) == (ROOT / "tests/stored/signatures.txt").read_text("utf-8").splitlines()


def test_the_api_reference_is_complete_and_has_examples():
    listed = re.findall(r"auto\w+:: (?:fasjem_bio\.)?(\w+)", (ROOT / "docs/api.md").read_text("utf-8"))
    assert sorted([*listed, "__version__"]) == sorted(fb.__all__)
    functions = [(name, item) for name, item in public_objects() if not isinstance(item, type)]
    assert not [name for name, item in functions if ">>>" not in item.__doc__]


def test_imports_point_one_way():
    layers = LAYERS.split()
    for path in set((ROOT / "fasjem_bio").rglob("*.py")) - {ROOT / "fasjem_bio/__init__.py"}:
        parts = path.relative_to(ROOT).with_suffix("").parts
        for node in ast.walk(ast.parse(path.read_text("utf-8"))):
            if isinstance(node, ast.ImportFrom) and node.level:
                target = resolve_name("." * node.level + (node.module or node.names[0].name), ".".join(parts[:-1]))
                assert layers.index(target.split(".")[1]) <= layers.index(parts[1]), f"{path} imports {target}"
                assert (parts[1], target.split(".")[1]) != ("pl", "adapters"), f"{path} imports {target}"
            elif isinstance(node, ast.Import | ast.ImportFrom):
                library = (getattr(node, "module", None) or node.names[0].name).split(".")[0]
                assert library not in ("numba", "cupy", "cupyx") or "backends" in parts, f"{path} imports {library}"


def test_importing_loads_nothing_heavy():
    code = """
import sys, anndata
before = set(sys.modules)
from fasjem_bio import infer
print(sorted({"numba", "sklearn", "matplotlib", "scanpy", "networkx", "requests"} & set(sys.modules) - before))
"""
    assert subprocess.run([sys.executable, "-c", code], capture_output=True, text=True, check=True).stdout == "[]\n"


@pytest.mark.parametrize("page", PAGES, ids=lambda page: page.name)
def test_examples_run(page, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    text, names = page.read_text("utf-8"), {}
    for skipped, code in re.findall(r"(<!-- not run: .*? -->\n)?```python\n((?s:.*?))```", text):
        compiled = compile(code, page.name, "exec")
        if not skipped:
            exec(compiled, names)


@pytest.mark.parametrize("notebook", sorted((ROOT / "tutorials").glob("*.ipynb")), ids=lambda path: path.name)
def test_tutorials_run(notebook):
    nbformat = pytest.importorskip("nbformat")
    pytest.importorskip("nbclient")
    from tutorials.run import execute

    stored = nbformat.read(notebook, as_version=4)
    assert any(cell.get("outputs") for cell in stored.cells), "tutorials are stored with their outputs"
    assert not re.search("site-packages|/tmp/", notebook.read_text("utf-8")), "a stored output shows a local path"
    execute(stored)


def test_the_tutorial_data_is_what_its_script_makes():
    made = runpy.run_path(str(ROOT / "data/simulate_tf_binding.py"))["simulate"]()
    for table, name in zip(made, ("simulated_tf_binding.csv.gz", "simulated_tf_truth.csv"), strict=True):
        pd.testing.assert_frame_equal(table, pd.read_csv(ROOT / "data" / name), check_dtype=False)
