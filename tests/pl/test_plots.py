from itertools import combinations

import matplotlib.pyplot as plt
import numpy as np
import pandas as pd
import pytest
import scanpy as sc
from matplotlib.colors import to_hex

import fasjem_bio as fb
from fasjem_bio.pl._common import NEGATIVE, POSITIVE


def all_plots(net):
    known = pd.DataFrame({"source": net.genes[1:], "target": net.genes[:-1]})
    first = net.groups[0]
    yield from (
        plot(net, show=False) for plot in (fb.pl.network, fb.pl.heatmap, fb.pl.sharing, fb.pl.similarity, fb.pl.hubs)
    )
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
        assert ax.texts or ax.patches
        assert_readable(ax)


def test_147_groups():
    for ax in all_plots(fb.infer(fb.datasets.shared_graphs(30, [60] * 147, shared=1), "cell_type")):
        assert ax.figure.get_figwidth() < 22
        assert_readable(ax)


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
        ax.collections[0].get_offsets()[:, 1], change.samples("G58", r"$\bad{$", "type 2")["weight"]
    )
    assert sum(line.get_linestyle() == "-" for line in ax.lines) == 6
    assert_readable(ax)
