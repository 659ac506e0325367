"""Sections, from the plain call to the figure. The data are simulated unless a test says otherwise."""

import anndata as ad
import matplotlib.pyplot as plt
import numpy as np
import pandas as pd
import pytest
from scipy.spatial import cKDTree

import fasjem_bio as fb
from tests.support import assert_same_edges, assert_same_tables, pairs, real_file, snapshot, tolerates

PLANTED = {frozenset((f"pair {j}a", f"pair {j}b")) for j in range(10)}
PROGRAMME = {f"programme {j}" for j in range(10)}


def plain(adata, groupby="cell_type", **options):
    return fb.infer(adata, groupby, inplace=False, **options)


def modules_of(net):
    return [set(genes) for _, genes in net.modules().groupby("module")["gene"]]


def assert_right(net):
    """The programme's own genes may keep an edge where the local means miss its pattern, but hardly a direct one."""
    table = net.consensus()
    assert pairs(table.query("direct")) >= PLANTED
    assert sum(not each <= PROGRAMME for each in pairs(table) - PLANTED) <= 2
    assert len(pairs(table.query("direct")) - PLANTED) <= 3
    assert modules_of(net) == [PROGRAMME]


@pytest.fixture(scope="module")
def _section():
    adata = fb.datasets.section(120, 3000, width=80, spill=0.25)
    return adata, plain(adata)


@pytest.fixture
def section(_section):
    return _section[0].copy()


@pytest.fixture
def net(_section):
    return _section[1]


@tolerates("The tests were made stricter", "No edges were tested")
def test_neither_place_nor_spill_over_makes_edges_or_modules(section, net):
    assert_right(net)
    assert net.checks()["passed"].all()
    without = plain(section, spatial=None)
    assert len(modules_of(without)) > 3
    assert "morans_i" not in without.modules()
    assert without.spillover().empty


def test_the_spilt_genes_are_listed(net):
    table = net.spillover()
    assert len(table) == 3 * 20
    assert (table["spilt_from"] == "type " + table["gene"].str[7]).all()
    assert (table["spilt_from"] != table["group"]).all()
    assert "Silenced 30 genes" in repr(net)


def test_types_that_are_not_asked_for_spill_too(section):
    net = plain(section, groups=["type 2"])
    assert set(net.spillover()["spilt_from"]) == {"type 1", "type 3"}
    assert not net.consensus()["source"].str.startswith("marker").any()


def test_spill_over_does_not_link_the_markers_that_it_dilutes():
    adata = fb.datasets.section(90, 4000, pattern=0, spill=0)
    counts, rng = adata.X.toarray(), np.random.default_rng(0)
    beside = cKDTree(adata.obsm["spatial"]).query(adata.obsm["spatial"], [2])[1][:, 0]
    lost = rng.binomial(counts.astype(int), rng.beta(1, 4, (len(counts), 1)))
    np.add.at(counts, beside, lost)
    adata.X = counts - lost
    assert len(pairs((net := plain(adata)).consensus()) - PLANTED) <= 2
    assert not modules_of(net)


@pytest.mark.parametrize("pattern", [0, 0.6])
def test_many_cells_do_not_prove_what_is_left_of_spill_over(pattern):
    net = plain(fb.datasets.section(150, 100_000, n_groups=4, pattern=pattern, width=20))
    assert pairs(net.consensus().query("direct")) >= PLANTED
    assert len(pairs(net.consensus()) - PLANTED) <= 3
    assert modules_of(net) == [PROGRAMME] * bool(pattern)


def test_a_section_without_patterns_loses_nothing():
    adata = fb.datasets.section(90, 1000, n_groups=1, pattern=0)
    net = plain(adata)
    assert not net.params["local_means"]
    assert_same_edges(net, plain(adata, spatial=None), atol=0)


def test_many_groups_without_patterns_show_none():
    """The widest rings join few patches, so their sums have a long tail."""
    assert not plain(fb.datasets.section(500, 40_000, n_groups=8, pattern=0, spill=0, seed=1)).params["local_means"]


def test_layers_are_modules_and_give_no_edges():
    adata, rng = fb.datasets.section(90, 3000, n_groups=2, pattern=0, spill=0), np.random.default_rng(0)
    counts, (x, y) = adata.X.toarray(), adata.obsm["spatial"].T
    for genes, inside in ((slice(20, 30), np.abs(x - 400) < 120), (slice(30, 40), np.hypot(x - 750, y - 300) < 180)):
        counts[:, genes] = rng.binomial(counts[:, genes].astype(int), np.where(inside, 1, 0.1)[:, None])
    adata.X = counts
    net = plain(adata)
    assert sorted(map(sorted, modules_of(net))) == [list(adata.var_names[30:40]), list(adata.var_names[20:30])]
    assert len(pairs(net.consensus()) ^ PLANTED) <= 2


def test_units_and_the_order_of_the_cells_do_not_matter(section, net):
    section = section[np.random.default_rng(0).permutation(section.n_obs)].copy()
    section.obsm["X_spatial"] = pd.DataFrame(section.obsm.pop("spatial") * 1e-6 + 3, section.obs_names)
    assert_same_edges(plain(section), net, atol=1e-3)


def test_three_dimensions(section):
    """The patterns lie along the last two axes."""
    thickness = np.random.default_rng(0).uniform(0, 100, section.n_obs)
    section.obsm["xyz"] = np.column_stack([thickness, section.obsm.pop("spatial")])
    assert_right(plain(section, spatial="xyz"))


@pytest.mark.parametrize("name", ["section", "fov"])
def test_sections_on_the_same_coordinates(name):
    parts = {each: fb.datasets.section(90, 1500, width=80, seed=each) for each in (1, 2, 3)}
    assert_right(net := plain(ad.concat(parts, label=name, index_unique="-")))
    assert net.params["section_columns"] == [name]


def test_fields_of_view_side_by_side_are_one_section(section, net):
    section.obs["fov"] = (section.obsm["spatial"] // 250) @ [1, 4]
    assert_same_edges(plain(section), net, atol=0)


@pytest.mark.parametrize("options", [{"transform": "log"}, {"transform": "rank"}, {"dtype": "float64"}])
def test_other_values(section, options):
    assert_right(plain(section, **options))


def test_devices_and_a_small_budget(section, net, device, tmp_path):
    section.write_h5ad(tmp_path / "cells.h5ad")
    found = plain(backed := ad.read_h5ad(tmp_path / "cells.h5ad", backed="r"), device=device, memory="3MB")
    assert_same_edges(found, net, atol=1e-3)
    pd.testing.assert_frame_equal(found.modules(), net.modules(), atol=2e-2)
    seeds = {"seeds": ["programme 0", "programme 1", "programme 2"]}
    assert set(fb.membership(net, backed, seeds, device=device, memory="3MB")["gene"]) == PROGRAMME


@tolerates("Too few cells")
def test_partners_follow_the_same_rules(section):
    asked = ["pair 0a", "programme 0", "marker 1.0", *(f"patterned {j}" for j in range(10))]
    table = fb.partners(section, asked, "cell_type").query("qvalue <= 0.05")
    assert set(table.query("gene == 'programme 0'")["partner"]) >= PROGRAMME - {"programme 0"}
    assert table.query("gene == 'pair 0a'")[["partner", "direct"]].iloc[0].tolist() == ["pair 0b", True]
    assert len(table) <= 10 + 3
    assert (fb.partners(section, asked, "cell_type", spatial=None)["qvalue"] <= 0.05).sum() > 50


def test_unrelated_patterns_are_no_members_and_no_preserved_module(section, net):
    sets = {at: [f"patterned {j}" for j in range(at, 30, 10)] for at in range(10)} | {"real": sorted(PROGRAMME)[:3]}
    joined = fb.membership(net, section, sets).query("not core")
    assert set(joined.query("module == 'real'")["gene"]) >= set(sorted(PROGRAMME)[3:])
    assert len(joined) <= 7 + 2
    other = fb.datasets.section(400, 2000, n_groups=1, pattern=0.8, width=80, seed=1)
    held = fb.preservation(net, other, modules=sets).query("qvalue <= 0.05")
    assert set(held["module"]) == {"real"}


def test_groups_differ_by_a_link_and_not_by_their_patterns():
    parts = {name: fb.datasets.section(70, 2500, n_groups=1, pattern=0.8, seed=at) for at, name in enumerate("AB")}
    parts["B"].X = parts["B"].X.toarray()
    parts["B"].X[:, :2] = parts["B"].X[:, [0, 2]]
    parts["B"].X[:, 2] = np.random.default_rng(0).poisson(1, 2500)
    parts["B"].obsm["spatial"] += [2000, 0]
    table = plain(ad.concat(parts, label="side", index_unique="-"), "side").differential("A", "B").query("significant")
    assert frozenset(("pair 0a", "pair 0b")) in pairs(table)
    assert table["source"].str.startswith("pair").all()


def test_sections_are_the_samples_of_a_comparison():
    parts = {f"s{at}": fb.datasets.section(70, 400, n_groups=1, width=100, seed=at) for at in range(8)}
    adata = ad.concat(parts, label="slice", index_unique="-")
    adata.obs["condition"], adata.X = np.repeat(["a", "b"], 1600), adata.X.toarray()
    assert not fb.compare(adata, condition="condition").edges()["significant"].any()
    adata.X[1600:, 20:30] = np.random.default_rng(0).binomial(adata.X[1600:, 20:30].astype(int), 0.3)
    change = fb.compare(adata, condition="condition")
    assert change.params["sample"] == "slice"
    assert change.activity().query("significant")["log2_fold_change"].tolist() == [pytest.approx(-1.7, abs=0.4)]


def test_morans_i_is_that_of_the_modules_score(section, net):
    values, total = np.log1p(section.to_df().div(section.to_df().sum(axis=1), axis=0) * 150), []
    for cells in section.obs.groupby("cell_type", observed=True).indices.values():
        score, places = values.iloc[cells][sorted(PROGRAMME)].mean(axis=1).to_numpy(), section.obsm["spatial"][cells]
        score = (score - score.mean()) / score.std()
        total.append(np.mean(score[:, None] * score[cKDTree(places).query(places, range(2, 8))[1]]))
    assert net.modules()["morans_i"].iloc[0] == pytest.approx(np.mean(total), abs=0.05)
    section.obsm["spatial"] = np.random.default_rng(0).permutation(section.obsm["spatial"])
    with pytest.MonkeyPatch.context() as patch:
        patch.setattr("fasjem_bio.core.fit.Fit.warn", lambda _: None)
        assert plain(section).modules()["morans_i"].abs().max() < 0.06


def test_cells_without_a_place(section):
    section.obsm["spatial"][:30, 1] = np.nan
    with pytest.warns(fb.FasjemWarning, match="Left out 30 cells without coordinates"):
        assert sum(plain(section).params["n_cells"]) == 2970
    section.obsm["spatial"][:2000] = np.inf
    with pytest.raises(ValueError, match=r"2,000 of the 3,000 cells lack coordinates.*spatial=None"):
        plain(section)


def test_entries_that_are_no_coordinates(counts):
    counts.obsm["spatial"], counts.obsm["X_pca"] = np.zeros((counts.n_obs, 2)), np.ones((counts.n_obs, 9))
    assert plain(counts).params["spatial"] is None
    for spatial, cause in (("spatial", "all alike"), ("X_pca", "holds no coordinates"), ("spacial", "'spatial'")):
        with pytest.raises((ValueError, KeyError), match=cause):
            plain(counts, spatial=spatial)


def test_sections_that_nothing_tells_apart_are_pointed_out(counts):
    counts.obsm["spatial"] = np.tile(np.indices((25, 20)).reshape(2, -1).T, (2, 1))
    with pytest.warns(fb.FasjemWarning, match="same coordinates.*in sample"):
        plain(counts)


def test_tiny_groups_and_sections_of_a_few_cells(section):
    section.obs["cell_type"] = np.where(np.arange(3000) < 20, "rare", section.obs["cell_type"])
    section.obs["slide"] = np.where(np.arange(3000) < 20, np.arange(3000) // 2, 10).astype(str)
    assert pairs(plain(section).consensus()) >= PLANTED


def test_it_is_stored_whole(section, tmp_path):
    net = fb.infer(section, "cell_type")
    section.write_h5ad(tmp_path / "cells.h5ad")
    assert_same_tables(found := fb.get.networks(ad.read_h5ad(tmp_path / "cells.h5ad")), net)
    pd.testing.assert_frame_equal(found.spillover(), net.spillover())


def test_the_figure(section, net):
    before, ax = snapshot(section), fb.pl.spatial(net, section, module=0, show=False)
    dots, truth = ax.collections[0], section.to_df()[sorted(PROGRAMME)].sum(axis=1) / section.to_df().sum(axis=1)
    # The score's control genes have patterns of their own, so it does not follow the programme's share closely.
    assert np.corrcoef(dots.get_array(), truth)[0, 1] > 0.7
    fb.score_modules(net, scored := section.copy())
    expected = scored.obs["module_0"] - scored.obs.groupby("cell_type", observed=True)["module_0"].transform("mean")
    np.testing.assert_allclose(dots.get_array(), expected, atol=1e-5)
    assert np.corrcoef(dots.get_offsets()[:, 1], section.obsm["spatial"][:, 1])[0, 1] > 0.999
    assert snapshot(section) == before
    one = fb.pl.spatial(net, section, group="type 1", ax=plt.subplots()[1]).collections[0].get_array()
    assert np.ma.masked_invalid(one).count() == net.params["n_cells"][0]
    section.obs["section"] = np.repeat([r"$\a$", "b", "c"], 1000)
    assert [each.get_title() for each in fb.pl.spatial(net, section, show=False)] == [r"\$\a\$", "b", "c"]
    with pytest.raises(ValueError, match="room for 1 of the 3 sections"):
        fb.pl.spatial(net, section, ax=plt.subplots()[1])
    del section.obsm["spatial"]
    with pytest.raises(ValueError, match="no coordinates"):
        fb.pl.spatial(net, section)


@pytest.mark.usefixtures("blank_figures")
def test_the_report(section, net, tmp_path):
    page = fb.write_report(net, tmp_path / "report.html", adata=section).read_text("utf-8")
    assert all(each in page for each in ("A module on the tissue", "morans_i", "spilt_from", "Clifford"))
    assert "A module on the tissue" not in fb.write_report(net, tmp_path / "bare.html").read_text("utf-8")


@tolerates("Left out")
@pytest.mark.parametrize("file", ["expression/moffitt_merfish.h5ad", "r_objects/seurat4_cosmx.rda"])
def test_few_edges_of_real_sections_join_markers_of_another_type(file):
    adata = fb.read(real_file(file))
    rates, edges = adata.to_df().groupby(adata.obs["cell_type"], observed=True).sum(), plain(adata).edges()
    rates = rates.div(rates.sum(axis=1), axis=0)
    ends = [
        (rates[edges[end]].to_numpy(), rates.stack().loc[zip(edges["group"], edges[end], strict=True)].to_numpy())
        for end in ("source", "target")
    ]
    foreign = np.all([every > 4 * own for every, own in ends], axis=0).any(axis=0) & (edges["weight"] > 0)
    assert foreign.mean() <= 0.06
    assert len(edges) > 300


def test_the_nerve_layer_of_a_real_olfactory_bulb():
    table = plain(ad.read_h5ad(real_file("expression/stahl_bulb.h5ad")), None).modules().set_index("gene")
    layer = table.loc[["Fabp7", "Apod", "Omp", "S100a5", "Kctd12", "Ptn"]]
    assert layer["module"].nunique() == 1
    assert layer["morans_i"].iloc[0] > 0.4
