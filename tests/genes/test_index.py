"""One rule matches names in every call. All data are simulated."""

import numpy as np
import pandas as pd
import pytest

import fasjem_bio as fb
from fasjem_bio.genes.index import GeneIndex

INDEX = GeneIndex(["ENSG01.5", "ENSG02", "p1", "p2", "x"], ["Fos", "FOS", "JUN", "JUN", "p1"])


def test_a_name_as_written_beats_another_case_and_an_id_beats_a_symbol():
    assert INDEX.find(["FOS", "Fos", "fos ", "ensg01", "ENSG02.9", "p1", "none"]).tolist() == [1, 0, -1, 0, 1, 2, -1]
    with pytest.raises(ValueError, match="could be any of 'Fos', 'FOS'"):
        INDEX.require(["fos", "JUN"], "gene")


def test_a_symbol_marks_all_of_its_probes_and_an_id_only_its_own():
    assert [np.flatnonzero(INDEX.mark([name], "gene")).tolist() for name in ("jun", "p2")] == [[2, 3], [3]]


def test_unknown_names_are_told():
    with pytest.warns(fb.FasjemWarning, match="no gene named 'TBP'"):
        assert INDEX.require(["TBP", "JUN"], "gene").tolist() == [2]
    with pytest.raises(KeyError, match="Did you mean 'JUN'"):
        INDEX.require(["JUNN"], "gene")


def test_only_suffixes_of_repeated_names_are_dropped_for_a_reference():
    ours, theirs = GeneIndex(["TBP", "TBP-1", "NKX2-1", "FOS"]).shared_with(["fos", "NKX2", "TBP"], None)
    assert (ours.tolist(), theirs.tolist()) == ([1, 1, -1, 0], [0, -1, 1])


@pytest.mark.parametrize(
    "spell", [str, str.lower, lambda name: f"ENSG{int(name[1:]):05}.7"], ids=["as is", "case", "id"]
)
def test_every_call_takes_every_spelling(spell):
    adata = fb.datasets.donors(n_genes=60, n_donors=[4, 4], n_changed=0)
    adata.var["symbol"], adata.var_names = adata.var_names, [f"ENSG{number:05}" for number in range(60)]
    first, second, last = names = [spell(name) for name in ("G0", "G1", "G59")]
    net = fb.infer(adata, "cell_type", gene_symbols="symbol", exclude=last)
    assert net.params["excluded_genes"] == ["G59"]
    assert fb.infer(adata, gene_symbols="symbol", n_top_genes=5, include=last).params["included_genes"] == ["G59"]
    assert set(net.neighbors(first)["source"]) == {"G0"}
    with pytest.raises(ValueError, match="left out by exclude"):
        net.neighbors(last)
    assert fb.enrich(net, {"set": names}, {"module": names[:2]})["genes"].tolist() == ["G0, G1"]
    assert set(fb.partners(adata, first, gene_symbols="symbol")["gene"]) == {"G0"}
    assert "G0" in fb.pl.network(net, genes=first, show=False).get_title()
    known = pd.DataFrame({"a": [spell(f"G{n}") for n in range(20)], "b": [spell(f"G{n + 1}") for n in range(20)]})
    assert fb.annotate(net, known).query("source == 'G0' and target == 'G1'")["status"].unique().tolist() == ["known"]
    change = fb.compare(adata, condition="condition", gene_symbols="symbol", pairs=[(first, second)])
    assert change.samples("g1", "g0")[["source", "target"]].drop_duplicates().to_numpy().tolist() == [["G0", "G1"]]
