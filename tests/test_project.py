"""The promises of the package as a whole: its interface, its layers, and docs that run."""

import re
import runpy
import subprocess
import sys
from collections import Counter

import networkx as nx
import pandas as pd
import pytest

import fasjem_bio as fb
from benchmarks import stages
from benchmarks.designs import simulated_cohort, simulated_screen
from fasjem_bio.core import constants
from tests.support import ROOT, tolerates
from tests.support.interface import public_objects, signatures

PAGES = [ROOT / "README.md", *sorted((ROOT / "docs").glob("*.md"))]


def test_public_signatures_are_pinned():
    """A line may be added or gain keywords with defaults. Any other change breaks users' programs."""
    assert list(signatures()) == (ROOT / "tests/stored/signatures.txt").read_text("utf-8").splitlines()


def test_the_api_reference_is_complete_and_has_examples():
    listed = re.findall(r"auto\w+:: (?:fasjem_bio\.)?(\w+)", (ROOT / "docs/api.md").read_text("utf-8"))
    assert sorted([*listed, "__version__"]) == sorted(fb.__all__)
    functions = [(name, item) for name, item in public_objects() if not isinstance(item, type)]
    assert not [name for name, item in functions if ">>>" not in item.__doc__]


def test_no_module_imports_itself_in_a_circle():
    """The layers are checked by ``make lint``, which does not follow imports through a folder's ``__init__``."""
    graph = pytest.importorskip("grimp").build_graph("fasjem_bio", cache_dir=None)
    imports = nx.DiGraph({module: graph.find_modules_directly_imported_by(module) for module in graph.modules})
    assert imports.number_of_edges() > 500
    assert [each for each in nx.strongly_connected_components(imports) if len(each) > 1] == []


def test_each_constant_has_a_reason_and_a_use():
    table = (ROOT / "fasjem_bio/core/constants.py").read_text("utf-8")
    explained = ", ".join(re.findall(r"^#: .+\n([A-Z_, ]+) = ", table, re.MULTILINE)).split(", ")
    assert explained == [name for name in vars(constants) if name.isupper()]
    source = "".join(path.read_text("utf-8") for path in (ROOT / "fasjem_bio").rglob("*.py"))
    uses = Counter(re.findall(r"\w+", source))
    assert [name for name in explained if uses[name] < 2] == []


@pytest.mark.filterwarnings("ignore::fasjem_bio.FasjemWarning")
def test_every_switch_of_the_benchmark_of_stages_still_fits_the_code(counts):
    def weights(**options):
        return fb.infer(counts, "cell_type", inplace=False, **options).edges()["weight"].tolist()

    n_changed = 0
    for switches, options in (
        (stages.EDGES | stages.CHECKS | stages.MODULES | stages.DIRECT, {}),
        (stages.RANKING, {"n_edges": 50}),
    ):
        usual = weights(**options)
        for switch in switches.values():
            with stages.switched_off(switch):
                n_changed += weights(**options) != usual
    assert n_changed >= 15


def test_importing_loads_nothing_heavy():
    code = """
import sys, anndata
before = set(sys.modules)
from fasjem_bio import infer
print(sorted({"numba", "sklearn", "matplotlib", "scanpy", "networkx", "requests"} & set(sys.modules) - before))
"""
    assert subprocess.run([sys.executable, "-c", code], capture_output=True, text=True, check=True).stdout == "[]\n"


@pytest.mark.parametrize("page", PAGES, ids=lambda page: page.name)
@tolerates("Left out groups", "The best")
def test_examples_run(page, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    text, names = page.read_text("utf-8"), {}
    for skipped, code in re.findall(r"(<!-- not run: .*? -->\n)?```python\n((?s:.*?))```", text):
        compiled = compile(code, page.name, "exec")
        if not skipped:
            exec(compiled, names)


def test_each_path_of_the_manual_reaches_a_finding(tmp_path, monkeypatch):
    """Simulated studies stand in for the reader's files, and a set of their genes for the downloads."""
    cells, cohort = fb.datasets.donors(60, [8, 8], n_cells=50), simulated_cohort()
    cohort.obs = cohort.obs.rename(columns={"arm": "day", "weight": "age"})
    studies = {"cells.h5ad": cells, "expression.csv": cohort, "screen.h5ad": simulated_screen()}
    studies["section"] = fb.datasets.section(100, 1500, n_groups=1)
    monkeypatch.chdir(tmp_path)
    monkeypatch.setattr(fb, "read", lambda path, samples=None: studies[path])
    for name in ("hallmark", "collectri"):
        monkeypatch.setattr(fb.db, name, lambda: {"G0": ["G1", "G2", "G3", "G4"]})
    exec("".join(re.findall(r"```python\n((?s:.*?))```", (ROOT / "docs/studies.md").read_text("utf-8"))), {})
    findings = {
        "cells": "known targets of G0",
        "cohort": "rises with age",
        "section": "on the tissue is 0.",
        "screen": "than in NT",
    }
    for name, words in findings.items():
        assert words in (tmp_path / f"{name}.html").read_text("utf-8")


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
