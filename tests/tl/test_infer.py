import logging
import warnings

import anndata as ad
import numpy as np
import pandas as pd
import pytest
import scanpy as sc
from scipy import sparse

import fasjem_bio as fb
from benchmarks.common import upper
from tests.support import assert_same_edges, assert_same_tables, pairs, real_file, snapshot, tolerates, weights
from tests.support.plain_pipeline import convex_solution, dispersions, joint_backward_map, pearson_residuals


@pytest.mark.usefixtures("without_rescoring")  # That has no plain formula; tests/core/test_rescoring.py covers it.
def test_counts_match_plain_numpy():
    adata = fb.datasets.counts(80, [500, 300])
    counts, labels = adata.X.toarray().astype(float), adata.obs["cell_type"].to_numpy()
    depth = counts.sum(axis=1)
    logged = np.log1p(counts * np.median(depth) / depth[:, None])
    chosen = np.sort(np.argsort(-sum(logged[labels == g].var(axis=0) * (labels == g).sum() for g in "AB"))[:40])
    blocks = [counts[labels == g] for g in "AB"]
    residuals, shares = zip(
        *(pearson_residuals(block, chosen, dispersions(blocks), rounded=True) for block in blocks), strict=True
    )
    a, units = joint_backward_map(residuals, shares)

    net = fb.infer(adata, "cell_type", n_top_genes=40, lam=1.5, fdr=None)
    assert net.genes == adata.var_names[chosen].tolist()
    assert len(net.edges()) > 30
    np.testing.assert_allclose(
        upper([net.adjacency(g) for g in "AB"]), convex_solution(a, 1.5, 1, "group2") / units, atol=1e-4
    )


class TestSameEdges:
    def test_any_order(self, counts):
        rng = np.random.default_rng(0)
        shuffled = counts[rng.permutation(counts.n_obs)][:, rng.permutation(counts.n_vars)].copy()
        shuffled.obs["cell_type"] = shuffled.obs["cell_type"].cat.reorder_categories(list("CAB"))
        assert_same_edges(*(fb.infer(each, "cell_type", n_top_genes=110) for each in (shuffled, counts)))

    @pytest.mark.parametrize("options", [{"n_jobs": 1}, {"n_jobs": -1}, {"memory": "700kB"}], ids=str)
    def test_any_machine_setting(self, counts, options):
        assert_same_edges(
            fb.infer(counts, "cell_type", n_top_genes=80, **options), fb.infer(counts, "cell_type", n_top_genes=80)
        )

    def test_double_precision(self, counts):
        """It does not round residuals to bytes. That moves weights a little, and more if it adds a neighbour."""
        exact, rounded = (fb.infer(counts, "cell_type", n_top_genes=80, dtype=each) for each in ("float64", None))
        assert pairs(rounded.consensus()) == pairs(exact.consensus())
        left, right = weights(rounded), weights(exact)
        # Many lent rows lie near the threshold, where rounding can tip one over.
        assert len(left.keys() ^ right.keys()) <= 0.02 * len(right)
        gaps = [abs(left[edge] - right[edge]) for edge in left.keys() & right.keys()]
        assert (np.median(gaps) < 1e-3, np.quantile(gaps, 0.98) < 0.02) == (True, True)

    def test_q_values_ignore_the_order_of_heavy_tailed_cells(self, gaussian):
        gaussian.X *= np.random.default_rng(0).lognormal(0, 0.3, (gaussian.n_obs, 1)).astype(np.float32)
        forward, backward = (fb.infer(each.copy(), "cell_type").edges() for each in (gaussian, gaussian[::-1]))
        np.testing.assert_allclose(np.log(forward["qvalue"]), np.log(backward["qvalue"]), rtol=1e-3)

    def test_a_second_call(self, counts):
        assert_same_tables(fb.infer(counts, "cell_type"), fb.infer(counts, "cell_type"))

    @pytest.mark.parametrize("unit", [1e-12, 1e12, np.geomspace(1e-3, 1e3, 60)], ids=["tiny", "huge", "by gene"])
    @pytest.mark.parametrize(
        "shape", [lambda x: x, lambda x: x + 1e7, lambda x: np.exp(2 * x)], ids=["centred", "offset", "skewed"]
    )
    def test_other_units(self, gaussian, unit, shape):
        gaussian.X = shape(gaussian.X.astype(float))
        expected = fb.infer(gaussian, "cell_type")
        gaussian.X = gaussian.X * unit
        assert_same_edges(fb.infer(gaussian, "cell_type"), expected)

    @pytest.mark.parametrize(
        ("labels", "names"),
        [
            ([3, 10], ["3", "10"]),
            ([False, True], ["False", "True"]),
            ([1.0, 2.5], ["1", "2.5"]),
            (["NK/T é", "NK_T $"], ["NK/T é", "NK_T $"]),
        ],
    )
    def test_any_kind_of_label(self, gaussian, labels, names):
        is_a = (gaussian.obs["cell_type"] == "A").to_numpy()
        gaussian.obs["plain"] = pd.Categorical(np.where(is_a, "x", "y"), ["unused", "x", "y"])
        gaussian.obs["other"] = np.where(is_a, *labels)
        with warnings.catch_warnings(action="error"):
            net, expected = fb.infer(gaussian, "other"), fb.infer(gaussian, "plain")
        assert (net.groups, expected.groups) == (names, ["x", "y"])
        assert pairs(net.edges(labels[1])) == pairs(expected.edges("y"))


class TestAwkwardData:
    @pytest.mark.parametrize("n_cells", [200, 20_000])
    def test_two_identical_genes(self, n_cells):
        adata = fb.datasets.shared_graphs(120, [n_cells] * 2)
        adata.X[:, 1] = adata.X[:, 0]
        net = fb.infer(adata, "cell_type")
        assert net.consensus().loc[0, ["source", "target", "weight"]].tolist() == [
            "G0",
            "G1",
            pytest.approx(1, abs=1e-3),
        ]
        assert np.isfinite(net.edges().select_dtypes("number")).all(axis=None)
        assert len(net.consensus()) < 300

    def test_twenty_cells_and_two_thousand_genes(self):
        adata = ad.AnnData(np.random.default_rng(0).standard_normal((20, 2000)))
        adata.obs["cell_type"] = "A"
        assert len(fb.infer(adata, "cell_type").edges()) <= 1
        assert fb.infer(adata, "cell_type", n_edges=30).edges()["weight"].abs().between(0, 1).sum() == 30

    @pytest.mark.parametrize("method", ["joint", "paper"])
    @pytest.mark.parametrize("value", [0, 7.5])
    def test_a_gene_that_is_constant_in_one_group(self, gaussian, value, method):
        hub = fb.infer(gaussian, "cell_type").hubs("B")["gene"][0]
        gaussian.X[gaussian.obs["cell_type"] == "B", gaussian.var_names.get_loc(hub)] = value
        net = fb.infer(gaussian, "cell_type", n_edges=300, method=method)
        assert set(net.neighbors(hub)["group"]) == {"A", "C"}

    def test_a_gene_seen_in_few_cells_is_silent(self, counts):
        values = counts.X.toarray()
        values[9:400, :2] = 0
        values[:9, :2] = 30
        counts.X = values
        net = fb.infer(counts, "cell_type", n_edges=2000)
        assert net.degree("A")[["G0", "G1"]].sum() == 0
        assert net.params["n_silent_genes"] == [2, 0, 0]

    def test_empty_cells_and_missing_labels_are_left_out_and_counted(self, counts):
        expected = fb.infer(counts[8:].copy(), "cell_type")
        counts.X = sparse.diags((np.arange(counts.n_obs) >= 3).astype(np.float32)) @ counts.X
        counts.obs.iloc[3:8, 0] = np.nan
        with pytest.warns(fb.FasjemWarning, match="5 cells with a missing label; 3 cells with no counts"):
            net = fb.infer(counts, "cell_type")
        assert (net.params["n_unlabelled_cells"], net.params["n_empty_cells"]) == (5, 3)
        assert_same_edges(net, expected)

    def test_small_groups_get_one_warning_at_the_callers_line(self, gaussian):
        with pytest.warns(fb.FasjemWarning, match=r"'B' \(300\), 'C' \(200\)") as caught:
            net = fb.infer(gaussian, "cell_type", min_cells=350)
        assert [each.filename for each in caught] == [__file__]
        assert net.groups == ["A"]
        assert set(net.consensus()["pattern"]) == {"untested"}
        with pytest.raises(ValueError, match="left out"):
            net.edges("B")

    @tolerates("Left out groups")
    def test_the_smallest_groups(self, counts):
        counts.obs["part"] = np.repeat(["one", "four", "rest"], [1, 4, counts.n_obs - 5])
        net = fb.infer(counts, "part", min_cells=1)
        assert (net.groups, net.params["left_out_groups"]) == (["four", "rest"], ["one"])
        assert set(net.edges()["group"]) == {"rest"}

    def test_more_edges_than_exist(self, gaussian):
        assert len(fb.infer(gaussian[:, :5].copy(), "cell_type", n_edges=10**9, v=0).consensus()) == 10

    def test_a_group_in_which_nothing_is_detected(self, gaussian):
        gaussian.X[gaussian.obs["cell_type"] == "C"] = 0
        with pytest.warns(fb.FasjemWarning, match="detected in 'C'"):
            assert set(fb.infer(gaussian, "cell_type").edges()["group"]) == {"A", "B"}

    @pytest.mark.parametrize("method", ["joint", "paper"])
    @tolerates("Fewer than two")
    def test_all_zeros(self, gaussian, method):
        gaussian.X[:] = 0
        assert fb.infer(gaussian, "cell_type", method=method).edges().empty


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"groupby": "celltype"}, "Did you mean 'cell_type'"),
        ({"groupby": ["cell_type", "depth"]}, "looks continuous"),
        ({"groupby": 3}, "name of a column"),
        ({"groupby": []}, "empty list"),
        ({"layer": "count"}, "Did you mean 'counts'"),
        ({"groups": ["A", "b"]}, "Did you mean 'B'"),
        ({"covariates": ["dept"]}, "Did you mean 'depth'"),
        ({"covariates": "barcode"}, "no degrees of freedom"),
        ({"covariates": "gappy"}, "missing or infinite for 1 cells, the first being 'cell5'"),
        ({"gene_symbols": "symbol"}, "no var column"),
        ({"exclude": ["g7x"]}, "Did you mean 'G7'"),
        ({"exclude": "G("}, "regular expression"),
        ({"min_cells": 5000}, "largest of 3 has 400"),
        ({"mask_var": np.arange(120) == 0}, "at least two genes"),
        ({"mask_var": [True, True]}, "120 genes"),
        ({"mask_var": np.arange(120)}, "boolean"),
        ({"use_raw": True}, "raw is empty"),
        ({"use_raw": True, "layer": "counts"}, "only one"),
        ({"lam": 1, "n_edges": 5}, "only one"),
        ({"method": "paper", "dtype": "float32"}, "needs float64"),
        ({"key_added": "a/b"}, "plain name"),
        ({"key_added": "simulated"}, "something else"),
        *(
            ({name: value}, name)
            for name, value in [
                ("fdr", 0),
                ("fdr", 5),
                ("n_edges", 0),
                ("n_edges", 2.5),
                ("lam", np.nan),
                ("epsilon", -1),
                ("v", -1),
                ("n_jobs", 0),
                ("n_top_genes", 1),
                ("memory", "lots"),
                ("dtype", "int8"),
                ("device", "tpu"),
                ("transform", "sqrt"),
                ("method", "glasso"),
            ]
        ),
    ],
    ids=lambda value: value if isinstance(value, str) else "",
)
def test_bad_settings_give_one_clear_error_and_change_nothing(counts, options, message):
    counts.layers["counts"] = counts.X
    counts.obs["barcode"] = counts.obs_names
    counts.obs["gappy"] = np.where(np.arange(counts.n_obs) == 5, np.nan, counts.obs["depth"])
    fb.infer(counts, "cell_type")
    before = snapshot(counts)
    with pytest.raises((ValueError, TypeError), match=message):
        fb.infer(counts, **{"groupby": "cell_type", **options})
    assert snapshot(counts) == before


@pytest.mark.parametrize("container", [np.asarray, sparse.csr_matrix, sparse.csc_matrix])
@pytest.mark.parametrize(("value", "word"), [(np.nan, "NaN"), (-np.inf, "infinite")])
def test_values_that_are_not_finite_are_located(gaussian, container, value, word):
    """Among counts a NaN is a fault. Among other values it is filled."""
    gaussian.X = np.rint(np.exp(gaussian.X)) if word == "NaN" else gaussian.X
    gaussian.X[777, 12] = value
    gaussian.X = container(gaussian.X)
    with pytest.raises(ValueError, match=f"{word} .*'cell777'.*'G12'"):
        fb.infer(gaussian, "cell_type", groups=["C", "B"], memory="400kB")


def test_repeated_gene_names(gaussian):
    gaussian.var_names = ["G5", *gaussian.var_names[1:]]
    with pytest.raises(ValueError, match=r"'G5'.*var_names_make_unique"):
        fb.infer(gaussian, "cell_type")


def test_quiet_unless_asked(counts, capsys, caplog):
    before = snapshot(counts)
    with caplog.at_level(logging.INFO, "fasjem_bio"):
        fb.infer(counts, "cell_type", inplace=False, progress=False)
    assert snapshot(counts) == before
    assert "recognised as counts" in caplog.text
    assert capsys.readouterr() == ("", "")
    fb.infer(counts, "cell_type", progress=True)
    assert "Inverting" in capsys.readouterr().err


@pytest.mark.parametrize(
    ("name", "values", "top", "expected"),
    [
        ("encode_tf_3lines", "continuous", 15, ["CTCF RAD21", "USF1 USF2", "TAF1 TBP", "EZH2 SUZ12"]),
        ("pbmc3k", "counts", 60, ["S100A8 S100A9", "CD8A CD8B", "FOS JUN", "CCL5 NKG7"]),
        ("zheng_sorted_pbmc", "counts", 30, ["CD74 HLA-DRA", "B2M HLA-A"]),
        # These 104 samples prove about 50 pairs. KLK10 KLK11 comes and goes with the number of hidden factors.
        ("chowdary", "intensities", 40, ["TMEM176A TMEM176B"]),
    ],
)
@tolerates("Left out groups")
def test_real_data_gives_known_biology(name, values, top, expected):
    adata = ad.read_h5ad(real_file(f"expression/{name}.h5ad"))
    net = fb.infer(adata, "cell_type", gene_symbols="symbol" if "symbol" in adata.var else None)
    assert net.params["values"] == values
    assert {frozenset(pair.split()) for pair in expected} <= pairs(net.consensus().head(top))


@pytest.mark.parametrize(("use_raw", "values"), [(False, "scaled"), (True, "log-normalised")])
@tolerates("Left out groups")
def test_scanpys_bundled_cells(use_raw, values):
    net = fb.infer(sc.datasets.pbmc68k_reduced(), "bulk_labels", use_raw=use_raw)
    assert net.params["values"] == values
    assert {frozenset(["C1QA", "C1QB"]), frozenset(["S100A8", "S100A9"])} <= pairs(net.consensus())
