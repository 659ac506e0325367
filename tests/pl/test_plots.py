from itertools import combinations

import anndata as ad
import matplotlib.pyplot as plt
import numpy as np
import pandas as pd
import pytest
import scanpy as sc
from matplotlib.colors import to_hex

import fasjem_bio as fb
from fasjem_bio.pl._common import NEGATIVE, POSITIVE, label_points
from tests.support import ROOT, pairs, tolerates


def all_plots(net):
    known = pd.DataFrame({"source": net.genes[1:], "target": net.genes[:-1]})
    first = net.groups[0]
    yield from (
        getattr(fb.pl, name)(net, show=False)
        for name in ("network", "heatmap", "sharing", "similarity", "hubs", "modules", "checks")
    )
    yield fb.pl.differential(net, first, kind="network", show=False)
    yield fb.pl.enrichment(fb.enrich(net, {"a$b$c": net.genes[:15], "d": net.genes[15:]}), show=False)
    yield fb.pl.regulators(fb.regulators(net, {"a$b$c": net.genes[:15]}), fdr=1, show=False)
    yield from (plot(net, first, show=False) for plot in (fb.pl.network, fb.pl.differential, fb.pl.hubs))
    yield fb.pl.panel(net, show=False)[0]
    yield fb.pl.neighborhood(net, net.degree().sum(axis=1).idxmax(), show=False)[0]
    yield fb.pl.validation(fb.validate(net, {"a$b$c": known}, n_draws=5), show=False)
    yield fb.pl.precision(fb.precision_curve(net, known), show=False)


def assert_readable(ax):
    ax.figure.canvas.draw()
    for texts in (ax.texts, ax.get_yticklabels(), ax.get_xticklabels()) if ax.axison else ():
        boxes = [text.get_window_extent().padded(-0.5) for text in texts if text.get_text()]
        assert not any(a.overlaps(b) for a, b in combinations(boxes, 2)), ax.get_title()
    plt.close(ax.figure)


def test_odd_names_stay_text(oddly_named):
    for ax in all_plots(fb.get.networks(oddly_named)):
        assert_readable(ax)
    assert r"a\$b\$c" in [text.get_text() for text in fb.pl.network(oddly_named, show=False).texts]


def test_zero_edges(empty_net):
    for ax in all_plots(empty_net):
        assert ax.texts or ax.patches or ax.get_title() == "All checks passed"
        assert_readable(ax)


def test_147_groups():
    for ax in all_plots(fb.infer(fb.datasets.shared_graphs(30, [60] * 147, shared=1), "cell_type")):
        assert ax.figure.get_figwidth() < 22
        assert ax.figure.get_figheight() < 25
        assert_readable(ax)


@tolerates("Left out groups")
def test_a_dense_real_network_with_scanpys_colours():
    adata = sc.datasets.pbmc68k_reduced()
    net = fb.infer(adata, "bulk_labels", n_edges=1000)
    color = adata.uns["bulk_labels_colors"][list(adata.obs["bulk_labels"].cat.categories).index("Dendritic")]
    assert to_hex(fb.pl.hubs(net, "Dendritic", show=False).patches[0].get_facecolor()) == to_hex(color)
    adata.uns["bulk_labels_colors"] = ["#123456"] * 10
    assert to_hex(fb.pl.hubs(adata, "Dendritic", show=False).patches[0].get_facecolor()) == "#123456"
    assert_readable(fb.pl.network(net, "Dendritic", n_edges=150, show=False))
    assert_readable(fb.pl.network(net, "Dendritic", ax=plt.subplots(figsize=(4, 3))[1]))


def test_what_is_drawn_is_the_table(net):
    ax, edges = fb.pl.network(net, "A", n_edges=20, show=False), net.edges("A").head(20)
    gene_at = {text.get_position(): text.get_text() for text in ax.texts}
    (lines,) = ax.collections
    assert np.corrcoef(lines.get_linewidths(), edges["weight"].abs())[0, 1] == pytest.approx(1)
    assert [[gene_at[tuple(end)] for end in line] for line in lines.get_segments()] == edges[
        ["source", "target"]
    ].to_numpy().tolist()
    assert [to_hex(each).upper() for each in lines.get_colors()] == np.where(
        edges["weight"] > 0, POSITIVE, NEGATIVE
    ).tolist()
    assert gene_at == {
        text.get_position(): text.get_text() for text in fb.pl.network(net, "A", n_edges=20, show=False).texts
    }
    assert sum(bar.get_width() for bar in fb.pl.sharing(net, show=False).patches) == len(net.edges())
    assert len({tuple(text.get_position() for text in ax.texts) for ax in fb.pl.panel(net, show=False)}) == 1


def test_links_that_are_not_direct_are_pale():
    net = fb.get.networks(ad.read_h5ad(ROOT / "tests/stored/simulated-v5.h5ad"))
    ax, direct = fb.pl.network(net, "a", show=False), net.edges("a")["direct"]
    assert (ax.collections[0].get_colors()[:, 3] == 1).tolist() == direct.tolist()
    assert not direct.all()
    assert "pale: not direct" in [text.get_text() for text in ax.figure.legends[0].get_texts()]


@tolerates("The best")
def test_tuning_marks_the_best(gaussian):
    tuning = fb.tune(gaussian, "cell_type", n_folds=2, epsilon=[1, 2])
    assert fb.pl.tuning(tuning, show=False).lines[-1].get_ydata() == tuning.table["loss"].min()


def test_show_and_save(net, tmp_path, monkeypatch):
    shown = []
    monkeypatch.setattr(plt, "show", lambda: shown.append(1))
    monkeypatch.chdir(tmp_path)
    assert fb.pl.hubs(net) is None
    ax = plt.subplots()[1]
    assert fb.pl.hubs(net, ax=ax) is ax
    for save in (True, "_B.svg", tmp_path / "own.png"):
        fb.pl.hubs(net, save=save)
    assert len(shown) == 1
    assert {path.relative_to(tmp_path).as_posix() for path in tmp_path.rglob("*.*")} == {
        "figures/hubs.pdf",
        "figures/hubs_B.svg",
        "own.png",
    }
    with pytest.raises(KeyError, match="Did you mean 'A'"):
        fb.pl.panel(net, ["a"])


def test_comparison_and_pair():
    adata = fb.datasets.donors(60, [6, 6], n_changed=3, paired=True)
    adata.var_names = [*adata.var_names[:-1], r"$\bad{$"]
    change = fb.compare(adata, "cell_type", condition="condition", sample="sample", paired="donor")
    ax = fb.pl.comparison(adata, show=False)
    assert sum(len(each.get_offsets()) for each in ax.collections) == change.edges()["tested"].sum()
    assert ax.texts
    assert_readable(ax)
    assert_readable(fb.pl.comparison(change, "type 1", modules=True, show=False))
    ax = fb.pl.pair(change, r"$\bad{$", "G58", "type 2", show=False)
    np.testing.assert_allclose(
        ax.collections[0].get_offsets()[:, 1], change.samples("G58", r"$\bad{$", "type 2")["value"]
    )
    assert sum(line.get_linestyle() == "-" for line in ax.lines) == 6
    assert_readable(ax)
    ax, table = fb.pl.activity(change, show=False), change.activity()
    assert sorted(ax.images[0].get_array().compressed()) == sorted(table["log2_fold_change"].dropna())
    assert_readable(ax)
    ax = fb.pl.activity(change, 1, "type 2", show=False)
    np.testing.assert_allclose(ax.collections[0].get_offsets()[:, 1], change.sample_activity(1, "type 2")["activity"])
    assert sum(line.get_linestyle() == "-" for line in ax.lines) == 6


def test_lent_edges_are_marked_in_the_heatmap_and_the_bars(net):
    edges = net.edges()
    ax = fb.pl.heatmap(net, n_edges=1000, show=False)
    names = [label.get_text() for label in ax.get_yticklabels()]
    rings = {(names[int(row)], net.groups[int(column)]) for column, row in ax.collections[1].get_offsets()}
    assert rings == {(f"{row.source} – {row.target}", row.group) for row in edges.query("not own").itertuples()}
    bars = fb.pl.sharing(net, show=False).patches
    assert sum(bar.get_width() for bar in bars if bar.get_hatch()) == len(rings) > 0
    assert sum(bar.get_width() for bar in bars) == len(edges)


def test_a_plot_that_is_cut_says_so(net):
    n_modules, n_pairs = net.modules()["module"].nunique(), len(pairs(net.edges()))
    sets = {f"copy {at}": net.modules().query("module == 0")["gene"] for at in range(5)}
    titles = {
        f"largest 2 of {n_modules} modules": fb.pl.modules(net, n=2, show=False),
        f"first 4 of {n_pairs} pairs": fb.pl.heatmap(net, n_edges=4, show=False),
        f"first 3 of {(net.degree('consensus') > 0).sum()} linked genes": fb.pl.hubs(net, n=3, show=False),
        "leading 3 of 5 significant tests": fb.pl.enrichment(fb.enrich(net, sets), show=False),
    }
    for words, ax in titles.items():
        assert words in ax.get_title()
    assert " of " not in fb.pl.modules(net, n=n_modules, show=False).get_title().partition("\n")[2]


def key_of(ax):
    return [text.get_text() for text in ax.figure.legends[0].get_texts()]


def test_the_key_names_modules_and_edges_that_did_not_pass(gaussian):
    net = fb.infer(gaussian, "cell_type", n_edges=300)
    ax, edges = fb.pl.network(net, "C", n_edges=120, show=False), net.edges("C").head(120)
    n_strokes = [len(dashes or ()) // 2 for _, dashes in ax.collections[0].get_linestyles()]
    assert n_strokes == np.select([edges["qvalue"] > 0.05, ~edges["own"]], [1, 2], 0).tolist()
    assert set(n_strokes) == {0, 1, 2}
    assert {"did not pass q ≤ 0.05", "lent by other groups", net.modules()["name"].iloc[0]} <= set(key_of(ax))
    color = {text.get_text(): to_hex(text.get_bbox_patch().get_edgecolor()) for text in ax.texts}
    largest = net.modules().query("module < 3 and gene in @color")
    assert largest.assign(color=largest["gene"].map(color)).groupby(["module", "color"]).ngroups == 3
    assert largest["gene"].map(color).nunique() == 3


@pytest.mark.parametrize("n_groups", [1, 2, 5, 40])
def test_a_panel_fits_a_page(n_groups):
    net = fb.infer(fb.datasets.shared_graphs(80, [150] * n_groups, shared=0.7), "cell_type")
    axes = fb.pl.panel(net, n_edges=40, show=False)
    assert (axes[0].figure.get_size_inches() <= [7.2, 9.41]).all()
    assert min(text.get_fontsize() for ax in axes for text in ax.texts) >= 5


def test_the_scatter_holds_both_weights(net):
    table = net.differential("A", "B").query("tested")
    points = np.vstack([each.get_offsets() for each in fb.pl.differential(net, "A", "B", show=False).collections])
    assert sorted(map(tuple, points)) == sorted(zip(table["weight_b"], table["weight_a"], strict=True))


def test_the_heatmap_tells_absent_from_untested(gaussian):
    gene = fb.infer(gaussian, "cell_type").consensus()["source"].iloc[0]
    gaussian.X[gaussian.obs["cell_type"] == "C", gaussian.var_names.get_loc(gene)] = 0
    net = fb.infer(gaussian, "cell_type")
    pairs, ax = net.consensus(), fb.pl.heatmap(net, n_edges=1000, show=False)
    assert ax.images[0].get_array().mask.sum() == (3 - pairs["n_tested"]).sum() > 0
    assert len(ax.collections[0].get_offsets()) == (pairs["n_tested"] - pairs["n_groups"]).sum() > 0


def test_preservation(net, gaussian):
    table = fb.preservation(net, gaussian, "cell_type")
    ax = fb.pl.preservation(table, show=False)
    assert len(ax.collections[0].get_offsets()) == (table["qvalue"] <= 0.05).sum() > 0
    assert_readable(ax)
    with pytest.raises(TypeError, match=r"fasjem_bio\.preservation"):
        fb.pl.preservation(net.edges())


@pytest.mark.parametrize("plot", [fb.pl.network, fb.pl.panel, fb.pl.heatmap])
def test_plots_of_a_chosen_module_or_genes(net, plot):
    def genes(**choice):
        ax = np.ravel(plot(net, show=False, **choice))[0]
        return {gene for text in [*ax.texts, *ax.get_yticklabels()] for gene in text.get_text().split(" – ")}

    module, gene = net.modules().query("module == 1"), net.hubs()["gene"].iloc[0]
    assert genes(module=1) == genes(module=module["name"].iloc[0]) == genes(genes=module["gene"]) == set(module["gene"])
    assert genes(genes=gene) == {gene, *net.neighbors(gene)["target"]}
    with pytest.raises(KeyError, match="no module 99"):
        plot(net, module=99)
    with pytest.raises(KeyError, match="no modelled gene 'nothing'"):
        plot(net, genes=["nothing"])


def test_labels_hide_no_named_point_and_are_tied_to_theirs_if_moved():
    ax, points = plt.subplots()[1], np.array([[0.05, 0.5], [0.1, 0.5], [0.9, 0.1]])
    label_points(ax, points, ["a long first name", "second", "third"])
    boxes = [text.get_window_extent() for text in ax.texts]
    assert len(boxes) == 3
    assert not any(box.contains(*point) for box in boxes for point in ax.transData.transform(points))
    moved = [tuple(text.xy) for text in ax.texts if text.get_position()[1] != 0]
    assert 0 < len(moved) < 3
    assert [tuple(line.xy2) for line in ax.patches] == moved
