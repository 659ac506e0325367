"""A gene is one gene, however it is spelt and in whichever species. Data and ids are invented."""

import gzip
import re

import numpy as np
import pandas as pd
import pytest

import fasjem_bio as fb
from fasjem_bio.cli import main
from fasjem_bio.db import sources
from fasjem_bio.genes.index import GeneIndex
from fasjem_bio.genes.species import species_of
from fasjem_bio.genes.spellings import parts_of
from tests.support import formats
from tests.support.server import serve

MODULE = ["HLA-DRA", "HLA-DPB1", "CD74", "NKX2-1", "CIITA", "TP53"]
SYMBOLS = [*MODULE, "RPL13", "MT-CO1", "5S_rRNA", *(f"GENE{chr(65 + at % 26)}{at}" for at in range(51))]
MOUSE = ["H2-Ea", "H2-Pb", "Cd74", "Nkx2-1", "Ciita", "Trp53", *map(str.capitalize, SYMBOLS[6:])]
SETS = {"presenting": MODULE, "rest": SYMBOLS[30:]}
HCOP = "/public-download-files/hcop/human_mouse_hcop_fifteen_column.txt.gz"
MSIGDB = "/gsea-msigdb/msigdb/release/2024.1.{0}/{1}.v2024.1.{0}.symbols.gmt"
COLLECTRI = "/interactions?datasets=collectri&organisms={}&genesymbols=yes&loops=yes&license=academic"


def as_r(name):
    return re.sub(r"^(?=\d)", "X", re.sub(r"\W", ".", name))


SPELLINGS = {
    "TCGA": "{0}|{1}".format,
    "DepMap": "{0} ({1})".format,
    "Entrez first": "{1}_{0}".format,
    "underscore": "{0}_ENSG{1:011}".format,
    "version first": "ENSG{1:011}.4-{0}".format,
    "with a biotype": "ENSG{1:011}|{0}|protein_coding".format,
    "R": lambda name, _: as_r(name),
    "R on TCGA": lambda *parts: as_r("{}|{}".format(*parts)),
    "R on Ensembl": lambda *parts: as_r("ENSG{1:011}.4:{0}".format(*parts)),
}


def named(names):
    adata = fb.datasets.donors(n_genes=60, n_donors=[2, 2], n_groups=1, n_changed=0)
    adata.var_names = list(names)
    return adata


def gmt(sets):
    return "".join("\t".join([name, "https://example.org", *genes]) + "\n" for name, genes in sets.items())


@pytest.fixture
def server(monkeypatch):
    rows = [(*pair, f"ENSMUSG{at:011}", "A,B,C") for at, pair in enumerate(zip(SYMBOLS, MOUSE, strict=True))]
    hcop = pd.DataFrame(
        [*rows, ("TP53", MOUSE[40], "-", "A")],
        columns=["human_symbol", "mouse_symbol", "mouse_ensembl_gene", "support"],
    )
    links = "".join(
        f"P1\tP2\t{tf}\t{gene}\t1\t0\n"
        for tf, genes in (("TP53", MODULE[:5]), ("CD74", SYMBOLS[30:]))
        for gene in genes
    )
    regulons = f"source\ttarget\tsource_genesymbol\ttarget_genesymbol\tis_stimulation\tis_inhibition\n{links}".encode()
    reactome = gmt(SETS) + "rest\tR-HSA-2\tJUN\n"
    files = {
        HCOP: gzip.compress(hcop.to_csv(sep="\t", index=False).encode()),
        MSIGDB.format("Hs", "h.all"): gmt(SETS).encode(),
        MSIGDB.format("Mm", "mh.all"): gmt({"presenting": MOUSE[:6]}).encode(),
        MSIGDB.format("Hs", "c5.go.bp"): gmt({"GOBP_ANTIGEN": MODULE[:4]}).encode(),
        "/download/current/ReactomePathways.gmt.zip": formats.zipped({"ReactomePathways.gmt": reactome}),
        COLLECTRI.format(9606): regulons,
        COLLECTRI.format(10090): regulons,  # As has happened.
    }
    with serve(files) as server:
        monkeypatch.setattr(
            sources, "SOURCES", {name: (server.url, *rest) for name, (_, *rest) in sources.SOURCES.items()}
        )
        monkeypatch.delenv("FASJEM_BIO_OFFLINE")
        yield server


def check_every_call(names):
    net = fb.infer(named(names), include="nkx2-1")
    assert (net.params["excluded_genes"], net.params["included_genes"]) == (names[6:9], [names[3]])
    assert fb.enrich(net, SETS).loc[0, ["set", "overlap"]].tolist() == ["presenting", 6]
    assert set(fb.regulators(net, {"CIITA": MODULE[:4]})["targets"][0].split(", ")) == set(names[:4])
    assert set(net.neighbors("HLA-DRA")["source"]) == {names[0]}
    known = pd.DataFrame([(a, b) for a in MODULE for b in MODULE], columns=["a", "b"])
    assert set(fb.annotate(net, known).query(f"source == {names[0]!r}")["status"]) == {"known"}
    return net


@pytest.mark.parametrize("spelling", SPELLINGS)
def test_symbols_beside_ids_and_through_r(spelling):
    names = [SPELLINGS[spelling](name, 7000 + 13 * at) for at, name in enumerate(SYMBOLS)]
    check_every_call(names)
    assert GeneIndex(SYMBOLS).find(names).tolist() == list(range(60))


@pytest.mark.parametrize(
    "names",
    [
        [f"gene_{at}" for at in range(50)],
        [f"{at}_at" for at in range(50)],
        ["NKX2-1", "TBP-1", "AC004.1"],
        list("0123"),
    ],
)
def test_other_names_are_left_whole(names):
    assert parts_of(names).symbols.tolist() == names


@pytest.mark.parametrize(("kind", "form"), [("Ensembl", "ENSG{:011}.2"), ("Entrez", "{}")])
def test_bare_ids_are_named_and_then_translated(kind, form, tmp_path):
    numbers = 5000 * np.arange(1, 61)
    names = list(map(form.format, numbers))
    with pytest.warns(fb.FasjemWarning, match=rf"from {kind} ids.*fb.db.hgnc\(\)"):
        net = fb.infer(named(names))
    for call in (lambda: fb.enrich(net, SETS), lambda: net.neighbors("CD74")):
        with pytest.raises(ValueError, match=rf"The data have {kind} ids.*fb.db.hgnc\(\)"):
            call()
    table = {"symbol": SYMBOLS, "entrez_id": numbers, "ensembl_gene_id": [f"ENSG{each:011}" for each in numbers]}
    pd.DataFrame(table).to_csv(tmp_path / "hgnc.txt", sep="\t", index=False)
    fb.db.hgnc(tmp_path / "hgnc.txt")
    assert f"Translated 60 of 60 {kind} ids" in repr(check_every_call(names))


@pytest.mark.parametrize(
    ("symbols", "taxon"),
    [
        (SYMBOLS, 9606),
        (MOUSE, 10090),
        ([name.upper() for name in MOUSE], 10090),
        (["Actb", "RT1-Da", "Cd74"], 10116),
        (["CG1234", "wg", "Act5C"], 7227),
        (["G1", "G2"], None),
    ],
)
def test_species_by_their_genes(symbols, taxon):
    assert species_of(symbols, symbols) == taxon


def test_without_orthologues_letter_case_is_named():
    with pytest.warns(fb.FasjemWarning, match="look human.*mouse. Matched 33 of 36 by letter case.*orthologues"):
        assert fb.enrich(fb.infer(named(MOUSE)), SETS)["overlap"][0] == 3


def test_human_knowledge_reaches_mouse_cells_through_orthologues(server, caplog):
    net = fb.infer(adata := named(MOUSE))
    table = fb.enrich(net, fb.db.hallmark())
    assert set(table["genes"][0].split(", ")) == set(MOUSE[:6])
    assert "Matched 36 of 36 through the orthologues of HCOP" in caplog.text
    for regulons in (fb.db.collectri(), fb.db.collectri("mouse")):
        assert fb.regulators(net, regulons).loc[0, ["regulator", "overlap", "member"]].tolist() == ["Trp53", 5, True]
    assert set(fb.membership(net, adata, SETS).query("core and module == 'presenting'")["gene"]) == set(MOUSE[:6])
    known = pd.DataFrame([(a, b) for a in SYMBOLS for b in MODULE], columns=["a", "b"])
    assert set(fb.annotate(net, known).query("source == 'H2-Ea'")["status"]) == {"known"}
    assert len(fb.infer(adata, prior=known)._diagnostics.prior) == 15 + 6 * 51
    assert fb.enrich(fb.infer(named(SYMBOLS)), fb.db.hallmark("mouse"))["overlap"][0] == 6
    assert fb.enrich(fb.infer(named(f"ENSMUSG{at:011}" for at in range(60))), fb.db.hallmark())["overlap"][0] == 6


def test_collections_are_cached_with_their_release_and_licence(server):
    first = [fb.db.hallmark(), fb.db.go(), fb.db.reactome()]
    assert [dict(first[0]), list(first[2])] == [SETS, ["presenting", "rest (https://example.org)", "rest (R-HSA-2)"]]
    assert [each.metadata["licence"] for each in first] == ["CC BY 4.0", "CC BY 4.0", "CC0 1.0"]
    assert (first[0].metadata["release"], "SHA-256" in first[2].metadata["release"]) == ("2024.1.Hs", True)
    n_requests = len(server.requests)
    assert [fb.db.hallmark(), fb.db.go(), fb.db.reactome()] == first
    assert len(server.requests) == n_requests
    with pytest.raises(fb.db.DownloadError, match=r"Could not fetch GO.*fb.enrich\(net, file\)"):
        fb.db.go(ontology="mf")


@pytest.mark.usefixtures("blank_figures")
def test_flags_give_a_report_with_functions_and_regulators(server, tmp_path):
    named(MOUSE).write_h5ad(path := tmp_path / "cells.h5ad")
    flags = ["--groupby", "cell_type", "--hallmark", "--reactome", "--go", "--collectri", "--quiet"]
    assert not main(["infer", str(path), "--out", str(tmp_path / "out"), *flags])
    found = pd.read_csv(tmp_path / "out/enrichment.tsv", sep="\t").query("qvalue < 0.05")
    assert {"presenting", "presenting (Reactome, 2)", "GOBP_ANTIGEN"} <= set(found["set"])
    page = (tmp_path / "out/report.html").read_text()
    assert all(
        words in page for words in ("Hallmark (release 2024.1.Hs", "through the orthologues", "CollecTRI (release")
    )
