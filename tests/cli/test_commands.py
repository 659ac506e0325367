import builtins
import json
import subprocess
import sys

import anndata as ad
import pandas as pd
import pytest

import fasjem_bio as fb
from benchmarks import spoiled
from fasjem_bio.cli import main
from tests.support import pairs, studies, tolerates


@pytest.fixture
def run(gaussian, tmp_path, monkeypatch, capsys, blank_figures):
    monkeypatch.chdir(tmp_path)
    gaussian.write_h5ad("cells.h5ad")
    fb.datasets.true_edges(gaussian).to_csv("known.csv", index=False)

    def run(command):
        try:
            status = main(command.split())
        except SystemExit as stop:
            status = stop.code
        return (status, *capsys.readouterr())

    return run


INFER = "infer cells.h5ad --groupby cell_type --out out"


def test_infer_then_validate_and_report(run, net, tmp_path):
    assert run(f"{INFER} --reference known.csv")[0] == 0
    edges = pd.read_csv("out/edges.tsv", sep="\t", keep_default_na=False)
    pd.testing.assert_frame_equal(edges[net.edges().columns], net.edges())
    assert set(edges["status"]) <= {"known", "new", "not covered"}
    assert pairs(pd.read_csv("out/consensus.tsv", sep="\t")) == pairs(net.consensus())
    record = json.loads((tmp_path / "out/parameters.json").read_text())
    assert (record["parameters"]["fdr"], record["versions"]["fasjem-bio"]) == (0.05, fb.__version__)
    assert run("validate out --reference known.csv --out again.tsv")[0] == 0
    assert pd.read_csv("again.tsv", sep="\t")["n_known"].equals(pd.read_csv("out/validation.tsv", sep="\t")["n_known"])
    assert run("validate out/networks.h5ad --reference known.csv")[1] == (tmp_path / "again.tsv").read_text()
    assert run("report out --out page.html")[0] == 0
    assert "Gene networks by cell_type" in (tmp_path / "page.html").read_text()


@tolerates("Sequencing depth comes from only")
def test_modules_checks_and_enrichment_are_written(run, net, tmp_path):
    genes = net.modules().query("module == 0")["gene"]
    (tmp_path / "sets.gmt").write_text("\t".join(["first", "about", *genes]) + "\n")
    assert run(f"{INFER} --gene-sets sets.gmt --regulons sets.gmt")[0] == 0
    members = fb.membership(net, ad.read_h5ad("cells.h5ad"))
    pd.testing.assert_frame_equal(pd.read_csv("out/members.tsv", sep="\t"), members, check_dtype=False)
    assert pd.read_csv("out/regulators.tsv", sep="\t").loc[0, ["module", "regulator"]].tolist() == [0, "first"]
    modules, checks, nodes, sets = (
        pd.read_csv(f"out/{name}.tsv", sep="\t") for name in ("modules", "checks", "nodes", "enrichment")
    )
    pd.testing.assert_frame_equal(modules.fillna({"caveat": ""}), net.modules(), check_dtype=False)
    assert checks["check"].tolist() == net.checks()["check"].tolist()
    assert set(nodes["gene"]) == set(net.consensus()[["source", "target"]].stack())
    assert sets.loc[0, ["module", "set", "overlap"]].tolist() == [0, "first", len(genes)]
    assert run(f"{INFER} --force")[0] == 0
    assert not (tmp_path / "out/enrichment.tsv").exists()

    fb.datasets.donors(40, [4, 4]).write_h5ad("donors.h5ad")
    assert run("compare donors.h5ad --condition condition --sample sample --out change")[0] == 0
    assert run("report out --gene-sets sets.gmt --comparison change --out page.html")[0] == 0
    assert all(text in (tmp_path / "page.html").read_text() for text in ("is enriched for first", "with 8 samples"))


@pytest.mark.parametrize(
    "source",
    [
        "cells.zarr --groupby cell_type",
        "cells.zarr --groupby cell_type --backed",
        "cells.h5ad --groupby cell_type --backed",
        "A.csv B.csv C.csv",
    ],
)
def test_other_inputs(run, gaussian, net, source):
    if "zarr" in source:
        ad.read_h5ad("cells.h5ad").write_zarr("cells.zarr")
    for name, table in gaussian.to_df().groupby(gaussian.obs["cell_type"], observed=True):
        table.T.to_csv(f"{name}.csv")
    assert run(f"infer {source} --out out --quiet")[::2] == (0, "")
    assert fb.get.networks(ad.read_h5ad("out/networks.h5ad")).degree().equals(net.degree())


@pytest.mark.parametrize(
    ("failure", "status"), [(KeyboardInterrupt(), 130), (OSError(28, "No space left on device"), 1)]
)
def test_earlier_output_is_safe(run, tmp_path, monkeypatch, failure, status):
    def contents():
        return {path.name: path.read_bytes() for path in (tmp_path / "out").iterdir()}

    def fail(*args):
        raise failure

    run(f"{INFER} --reference known.csv")
    before = contents()
    assert "--force" in run(INFER)[2]
    with monkeypatch.context() as patch:
        patch.setattr("fasjem_bio.cli.outputs.write_h5ad", fail)
        assert run(f"{INFER} --n-edges 3 --force")[0] == status
    assert contents() == before
    assert run(f"{INFER} --n-edges 3 --fdr none --force")[0] == 0
    assert set(before) - set(contents()) == {"validation.tsv"}


@pytest.mark.parametrize(
    ("command", "message"),
    [
        ("infer cells.h5ad --groupby celltype --out out", "Did you mean 'cell_type'"),
        ("infer cells.h5ad --out out", "--groupby"),
        ("infer nothing.h5ad --groupby x --out out", "no file"),
        ("infer cut.h5ad --groupby x --out out", "cut off"),
        ("infer . --groupby x --out out", "not an AnnData zarr"),
        ("infer cells.h5ad --groupby x --out known.csv", "needs a folder"),
        (f"{INFER} --fdr 2", "fdr"),
        (f"{INFER} --norm l2", "group2"),
        (f"{INFER} --reference nothing.txt", "no file"),
        ("validate cells.h5ad --reference known.csv", "no result"),
        ("report cells.h5ad --out cells.h5ad --force", "also an input"),
    ],
)
def test_errors_take_one_line(run, tmp_path, command, message):
    (tmp_path / "cut.h5ad").write_bytes((tmp_path / "cells.h5ad").read_bytes()[:5000])
    status, _, errors = run(command)
    assert status in (1, 2)
    assert errors.count("\n") == 1
    assert message in errors
    assert not (tmp_path / "out").exists()


@pytest.mark.filterwarnings("default::fasjem_bio.CalibrationWarning")
def test_the_values_are_found_and_failed_checks_shown(run, counts, tmp_path):
    spoiled.tutorial(spoiled.repeated(counts)).write_h5ad("cells.h5ad")
    status, output, messages = run(f"{INFER} --depth total_counts --n-factors 0")
    assert status == 0
    assert all(text in each for text in ("adata.raw.X", "250 cells are exact copies") for each in (output, messages))
    assert "<b>A check failed.</b> 250 cells" in (tmp_path / "out/report.html").read_text()
    assert "Values: adata.X," in run(f"{INFER} --force --no-use-raw")[1]


@tolerates("Left out groups")
def test_demo_never_overwrites(run, tmp_path):
    (tmp_path / "fasjem-demo").mkdir()
    status, output, _ = run("demo")
    assert status == 0
    assert all(text in output for text in ("CD14+ Monocyte", "HLA-DRB1", "C1QA"))  # Only five edges a type are printed.
    assert (tmp_path / "fasjem-demo-2/report.html").exists()


def test_demo_where_no_folder_can_hold_numbas_cache(tmp_path, monkeypatch):
    code = """
import sys
from numba.core import caching, config

def refuse(self):
    if not config.CACHE_DIR:
        raise PermissionError
    ensure(self)

base = next(each for name, each in vars(caching).items() if name.endswith("CacheLocator") and each.__base__ is object)
ensure, base.ensure_cache_path = base.ensure_cache_path, refuse
from fasjem_bio.cli import main

sys.exit(main(["demo", "--quiet"]))
"""
    monkeypatch.setenv("NUMBA_OPT", "0")  # Optimising all kernels anew would take most of the time.
    done = subprocess.run([sys.executable, "-c", code], cwd=tmp_path, check=True, capture_output=True, text=True)
    assert "HLA-DRB1" in done.stdout
    assert (tmp_path / "fasjem-demo/report.html").exists()


def test_version_and_help(run):
    assert run("--version")[:2] == (0, f"fasjem-bio {fb.__version__}\n")
    assert "--n-top-genes" in run("infer --help")[1]


def test_compare(run, tmp_path):
    adata = fb.datasets.donors(60, [5, 5], n_changed=3, paired=True)
    adata.write_h5ad("study.h5ad")
    design = {"condition": "condition", "sample": "sample", "paired": "donor", "reference": "treated"}
    command = "compare study.h5ad --groupby cell_type --out change " + " ".join(f"--{k} {v}" for k, v in design.items())
    assert "against 'treated' in 10 samples, paired by 'donor'" in run(command)[1]
    expected = fb.compare(adata, "cell_type", **design)
    for name in ("edges", "modules", "activity", "genes", "samples", "sample_activity"):
        written = pd.read_csv(f"change/{name}.tsv", sep="\t").fillna({"reason": "", "kind": ""})
        pd.testing.assert_frame_equal(written, getattr(expected, name)()[written.columns], check_dtype=False)
    assert repr(fb.get.comparison(ad.read_h5ad("change/comparison.h5ad"))) == repr(expected)
    assert "already exists" in run(command)[2]
    assert "in 10 samples, paired by 'donor'" in run("compare study.h5ad --condition condition --out plain")[1]
    assert "paired by" not in run("compare study.h5ad --condition condition --paired none --out unpaired")[1]
    (tmp_path / "sets.gmt").write_text("mine\tabout\tG0\tG1\tG2\n")
    (tmp_path / "pairs.csv").write_text("source,target\nG0,G40\n")
    assert (
        "of 1 activities, 0 of 1 modules, 0 of 1 edges"
        in run(f"{command} --force --modules sets.gmt --pairs pairs.csv")[1]
    )


@tolerates("Within groups, genes shift")
def test_what_obs_says_is_used_stated_and_can_be_turned_off(run, tmp_path):
    adata, adata.obs["donor"] = studies.shifted_samples()
    adata.obs["predicted_doublet"] = adata.obs_names.str.endswith("00")
    adata.write_h5ad("cells.h5ad")
    output = run(command := "infer cells.h5ad --groupby cell_type --force --out nets")[1]
    for text in (output, (tmp_path / "nets/report.html").read_text("utf-8")):
        assert "Left out 19 doublets" in text
        assert "Allowed for the 12 levels" in text
    output = run(f"{command} --sample none --technical none --depth none")[1]
    assert "doublets" not in output
    assert "Allowed for" not in output
    assert "Allowed for the 12 levels" in run(f"{command} --sample donor")[1]


def test_trends_are_written(run, gaussian):
    gaussian.obs["time"] = range(gaussian.n_obs)
    gaussian.write_h5ad("cells.h5ad")
    assert run("infer cells.h5ad --groupby time --n-windows 4 --out out")[0] == 0
    assert pairs(pd.read_csv("out/trends.tsv", sep="\t")) == pairs(fb.infer(gaussian, "time", n_windows=4).trends())


def test_one_group_needs_no_column(run, gaussian):
    assert run("infer cells.h5ad --groupby none --out out")[0] == 0
    assert pairs(pd.read_csv("out/edges.tsv", sep="\t")) == pairs(fb.infer(gaussian).edges())


def test_all_genes(run, tmp_path):
    assert run(f"{INFER} --n-top-genes all")[0] == 0
    assert json.loads((tmp_path / "out/parameters.json").read_text())["parameters"]["n_top_genes"] is None


def test_an_interrupt_during_the_imports_is_one_line(monkeypatch, capsys):
    def interrupted(name, *arguments):
        if "commands" in (arguments[2] or ()):
            raise KeyboardInterrupt
        return plain(name, *arguments)

    plain = builtins.__import__
    monkeypatch.setattr(builtins, "__import__", interrupted)
    assert main(["doctor"]) == 130
    assert capsys.readouterr().err == "fasjem-bio: error: interrupted; earlier output is unchanged.\n"
