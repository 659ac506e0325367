import numpy as np
import pytest
import scanpy as sc

import fasjem_bio as fb
from benchmarks import spoiled
from tests.support import assert_same_edges

FAMILIES = ["RPL13", "RPS4Y1", "RPLP0", "RPSA", "RPL36AL", "Rps3a1", "Rpl13-ps3", "MT-CO1", "mt-Nd1"]
LOOKALIKES = ["RPS6KA1", "RPS19BP1", "MT2A", "MTOR", "MRPL12"]


@pytest.fixture
def named(gaussian):
    gaussian.var_names = [*FAMILIES, *LOOKALIKES, *gaussian.var_names[14:]]
    return gaussian


def missing(adata, **options):
    return set(adata.var_names) - set(fb.infer(adata, "cell_type", **options).genes)


def test_exclusion(named):
    net = fb.infer(named, "cell_type")
    assert net.params["excluded_genes"] == FAMILIES
    assert "ribosomal and mitochondrial" in repr(net)
    assert missing(named) == set(FAMILIES)
    assert missing(named, exclude=None) == missing(named, exclude=[]) == set()
    assert missing(named, exclude=["mitochondrial", "G20"]) == {"MT-CO1", "mt-Nd1", "G20"}
    assert missing(named, exclude="^MT") == {"MT-CO1", "MT2A", "MTOR"}
    assert missing(named, exclude="MTOR") == {"MTOR"}


@pytest.mark.parametrize(
    ("excluded", "kept"),
    [
        ("RpL13 RpS5b RpS15Aa RpLP0 RpL37a mt:CoI mt:ND4L", "mRpL12 RpII215 Mtor RpA-70"),
        ("rpl-11.1 rps-0 rpl-7A rla-1 nduo-1 ctc-3 atp-6 MTCE.7", "rpb-2 mrpl-12 atp-2 mtl-1 rpn-1"),
        ("RPL1A RPS0B RPP0 RPP2B COX1 COX2 COB OLI1 Q0045 21S_RRNA", "RPB1 COX4 ATP1 RPP1 MTR4"),
        ("rpl5b rps27.1 rplp2l rps26l rpl22l1 mt-co1", "rps6kb1a mtor mrpl3 rpa1"),
        ("GRCh38_RPL13 GRCh38_MT-CO1 mm10___Rps3 mm10___mt-Nd1 GRCh38-MT-ND2", "GRCh38_RPS6KA1 GRCh38_MT2A ARPL13"),
        ("MT-CO2 RPS3", "COX2 RPP30 RP11-206L10.2 SMT-1"),
    ],
    ids=["fly", "worm", "yeast", "zebrafish", "prefixed", "human"],
)
def test_exclusion_in_other_species(gaussian, excluded, kept):
    names = [*excluded.split(), *kept.split()]
    gaussian.var_names = [*names, *gaussian.var_names[len(names) :]]
    assert missing(gaussian) == set(excluded.split())


@pytest.mark.parametrize("normalised", [False, True])
def test_other_features_are_no_genes_and_add_nothing_to_depth(counts, normalised):
    expected, both = fb.infer(counts, "cell_type"), spoiled.beside_peaks(counts)
    net = fb.infer(spoiled.logged(both) if normalised else both, "cell_type", memory="20MB")
    assert (net.params["other_feature_types"], net.params["n_other_features"]) == (["Peaks"], 1000)
    assert_same_edges(net, expected)


def test_a_mask_can_ask_for_other_features(counts):
    counts.var["feature_types"] = np.repeat(["Gene Expression", "Antibody Capture"], [100, 20])
    net = fb.infer(counts, "cell_type", mask_var=np.isin(np.arange(120), [*range(50), 110]))
    assert (net.genes[-1], net.params["n_other_features"]) == ("G110", 19)


@pytest.mark.parametrize("types", [["Antibody Capture"] * 2, ["protein_coding", "lncRNA"], ["Gene Expression", None]])
def test_types_that_set_nothing_aside(gaussian, types):
    gaussian.var["feature_types"] = types * 30
    assert missing(gaussian) == set()


def test_a_mask_is_used_as_given(named):
    named.var["chosen"] = np.arange(60) < 20
    for mask in ("chosen", named.var["chosen"].to_numpy(), named.var["chosen"][::-1]):
        assert fb.infer(named, "cell_type", mask_var=mask, n_top_genes=5).genes == named.var_names[:20].tolist()


def test_scanpys_choice_also_when_raw_has_more_genes(counts):
    sc.pp.log1p(counts)
    counts.raw = counts
    sc.pp.highly_variable_genes(counts, n_top_genes=30, subset=True)
    assert fb.infer(counts, "cell_type", use_raw=True, mask_var="highly_variable").genes == counts.var_names.tolist()


def test_variance_is_measured_within_groups(gaussian):
    gaussian.X = gaussian.X.astype(float) + 1e9
    gaussian.X[:, 0] = 0.01 * (gaussian.X[:, 0] - 1e9) + 50 * (gaussian.obs["cell_type"] == "A")
    gaussian.X[:, [3, 4]] *= 5
    assert fb.infer(gaussian, "cell_type", n_top_genes=2, memory="300kB").genes == ["G3", "G4"]


def test_symbols_with_blanks_and_repeats(gaussian):
    gaussian.var["symbol"] = ["TWICE", "TWICE", "", None, " NA ", *(f"S{i}" for i in range(55))]
    net = fb.infer(gaussian, "cell_type", gene_symbols="symbol")
    assert net.genes[:5] == ["TWICE (G0)", "TWICE (G1)", "G2", "G3", "NA"]
    gaussian.X[:, :2] *= [5, 9]
    table = fb.infer(gaussian, "cell_type", gene_symbols="symbol", n_top_genes=30).gene_table()
    assert table.loc["TWICE", "id"] == "G1"
    assert len(table) == 30


def test_ensembl_ids_warn_that_nothing_can_be_excluded(gaussian):
    gaussian.var_names = [f"ENSG{i:011}" for i in range(60)]
    with pytest.warns(fb.FasjemWarning, match="gene_symbols"):
        fb.infer(gaussian, "cell_type")
