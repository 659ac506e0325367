"""Modules against planted programmes, in simulated data of every size."""

import numpy as np
import pandas as pd
import pytest

import fasjem_bio as fb
from benchmarks import spoiled
from tests.support import infer_and_doubts, tolerates
from tests.support.studies import cells_of, counted, plain


def genes(start, stop):
    return frozenset(f"G{j}" for j in range(start, stop))


def with_programmes(n_cells, n_genes, rng, n_programmes=4, size=15, loading=0.5, alike=0.0):
    """Give log rates in which each run of `size` genes follows a score of its own. The scores correlate by `alike`."""
    logs = rng.normal(0, 0.4, (n_cells, n_genes))
    scores = np.sqrt(1 - alike) * rng.normal(size=(n_cells, n_programmes)) + np.sqrt(alike) * rng.normal(
        size=(n_cells, 1)
    )
    logs[:, : n_programmes * size] += (
        loading * np.repeat(scores, size, axis=1) * rng.uniform(0.7, 1.3, n_programmes * size)
    )
    return logs


def modules_of(net, group=None):
    return [frozenset(each) for _, each in net.modules(group).groupby("module")["gene"]]


def matches(net, planted):
    """Give each planted set's Jaccard index with its best module."""
    return [max((len(each & found) / len(each | found) for found in modules_of(net)), default=0) for each in planted]


FOUR = [genes(start, start + 15) for start in range(0, 60, 15)]


def test_forty_bulk_samples_are_enough():
    net = plain(cells_of(8 + with_programmes(40, 1000, np.random.default_rng(0), loading=0.8)))
    assert min(matches(net, FOUR)) >= 0.8
    assert len(modules_of(net)) == 4


@pytest.mark.parametrize("n_cells", [400, 4000, 12_000, 50_000])
def test_more_cells_never_merge_related_programmes(n_cells):
    rng = np.random.default_rng(1)
    net = plain(counted(with_programmes(n_cells, 200, rng, alike=0.4) + 1, rng))
    assert min(matches(net, FOUR)) >= (1 if n_cells > 400 else 0.8)
    assert len(modules_of(net)) == 4


def test_what_a_programme_adds_to_the_depth_makes_no_module():
    rng = np.random.default_rng(2)
    logs = with_programmes(40_000, 120, rng, n_programmes=1, size=30, loading=0.8)
    assert modules_of(plain(counted(logs + 2, rng))) == [genes(0, 30)]


@pytest.mark.parametrize(("n_cells", "n_groups"), [(40, 1), (600, 3), (3000, 30)])
def test_shuffled_genes_make_none(n_cells, n_groups):
    rng = np.random.default_rng(3)
    logs = rng.permuted(with_programmes(n_cells, 600, rng), axis=0) + rng.normal(0, 1, 600)
    adata = counted(logs, rng, cell_type=(np.arange(n_cells) % n_groups).astype(str))
    assert plain(adata).modules().empty


@pytest.mark.parametrize("spoil", [spoiled.smoothed, spoiled.regressed])
@tolerates("The tests would not have held")
def test_processing_makes_none(spoil):
    adata = fb.datasets.counts(500, [600, 400], edges_per_gene=0, mean_count=0.3)
    off = np.random.default_rng(0).random((2, 500)) < 0.2  # Markers, whose zeros the processing moves.
    adata.X = adata.X.multiply(~off[adata.obs["cell_type"].cat.codes]).tocsr()
    net, doubts = infer_and_doubts(spoil(adata[:, adata.X.getnnz(axis=0) > 2].copy()))
    assert (len(net.modules()), len(doubts)) == (0, 1)


def test_groups_too_small_to_show_a_programme_show_it_together():
    rng = np.random.default_rng(4)
    adata = counted(with_programmes(900, 300, rng, loading=0.3) + 1, rng, cell_type=(np.arange(900) % 30).astype(str))
    assert min(matches(plain(adata), FOUR)) >= 0.8
    assert plain(adata, groups=["0"]).modules().empty


def test_a_module_is_active_where_it_was_planted(device):
    rng, group = np.random.default_rng(5), np.repeat(["a", "b", "c"], [2000, 1000, 150])
    logs = with_programmes(3150, 200, rng)
    logs[group != "c", :15] = rng.normal(0, 0.4, (3000, 15))
    logs[group == "b", 15:30] = rng.normal(0, 0.4, (1000, 15))
    net = plain(counted(logs + 1.5, rng, cell_type=group), device=device)
    table = net.modules().set_index("gene")
    assert min(matches(net, FOUR)) >= 0.8
    assert table.loc[["G0", "G15", "G30"], "active_in"].tolist() == ["c", "a; c", "a; b; c"]
    assert abs(table.loc["G15", "coherence_b"]) < 0.05 < 0.25 < table.loc["G15", "coherence_a"]
    assert set(net.modules("b")["module"]) == set(table.loc[["G30", "G45"], "module"])
    assert set(table["caveat"]) == {""}


def test_a_programme_stays_a_module_when_it_is_removed_from_the_edges():
    adata = fb.datasets.shared_graphs(200, [300])
    rng = np.random.default_rng(6)
    adata.X += np.outer(rng.standard_normal(300), np.repeat([2, -1], 100)).astype(np.float32)
    net = plain(adata)
    assert net.params["n_factors"] == [1]
    assert matches(net, [genes(0, 100)]) == [1]
    assert matches(plain(adata, n_factors=1), [genes(0, 100)]) < [0.3], "a number removes it from both"


def test_modules_do_not_depend_on_the_rule_for_edges():
    rng = np.random.default_rng(7)
    adata = counted(with_programmes(500, 150, rng) + 1, rng)
    expected = plain(adata).modules()
    for options in ({"n_edges": 1}, {"fdr": None}, {"fdr": 1e-9}, {"memory": "4MB"}):
        pd.testing.assert_frame_equal(plain(adata, **options).modules(), expected)


def test_shifts_between_groups_and_samples_make_none():
    rng = np.random.default_rng(8)
    logs, group, sample = rng.normal(1, 0.4, (2000, 200)), rng.integers(2, size=2000), rng.integers(6, size=2000)
    logs[:, :15] += group[:, None]
    logs[:, 15:30] += rng.normal(0, 0.7, 6)[sample, None]
    adata = counted(logs, rng, cell_type=group.astype(str), sample=sample.astype(str))
    assert plain(adata).modules().empty


class TestCaveats:
    def caveats(self, adata, first_gene="G0"):
        table = plain(adata).modules().set_index("gene")["caveat"]
        return table[first_gene], table["G20"]

    def test_ambient_rna_of_another_group(self):
        rng, is_source = np.random.default_rng(9), np.arange(3000) < 1000
        logs = with_programmes(3000, 200, rng, n_programmes=2) + 1
        logs[is_source, :15] = rng.normal(3.5, 0.3, (1000, 15))
        logs[~is_source, :15] = rng.normal(-1, 1, (2000, 1))
        adata = counted(logs, rng, cell_type=np.where(is_source, "source", "other"))
        assert self.caveats(adata) == ("markers of another group", "")

    def test_one_sample(self):
        rng, sample = np.random.default_rng(10), np.arange(3000) % 5
        logs = with_programmes(3000, 200, rng, n_programmes=2, loading=0.7)
        logs[sample > 0, :15] = rng.normal(0, 0.4, (2400, 15))
        logs[:, -30:] += rng.normal(0, 0.7, (5, 30))[sample]
        assert self.caveats(counted(logs + 1, rng, sample=sample.astype(str))) == ("one sample", "")

    def test_the_nuclear_share(self):
        rng = np.random.default_rng(11)
        logs = with_programmes(2000, 200, rng, n_programmes=2)
        adata = counted(logs + 1, rng)
        adata.var = adata.var.rename(index={"G0": "MALAT1", "G1": "NEAT1"})
        assert self.caveats(adata, "G2") == ("nuclear share", "")


class TestTrajectory:
    def test_genes_that_rise_together_are_a_programme_without_edges(self, device):
        rng, time = np.random.default_rng(12), np.linspace(0, 1, 1500)
        logs = rng.normal(1, 0.4, (1500, 250))
        logs[:, :15] += 2 * time[:, None] - 1
        logs[:, 15:30] += np.cos(2 * np.pi * time[:, None])
        net = plain(counted(logs, rng, time=time), "time", device=device)
        assert min(matches(net, FOUR[:2])) == 1
        assert (len(modules_of(net)), len(net.consensus()) <= 3) == (2, True)

    def test_samples_that_lie_at_different_times_are_no_programme(self):
        rng, sample = np.random.default_rng(13), np.arange(2400) % 4
        logs = rng.normal(1, 0.4, (2400, 250))
        logs[:, :15] += 0.6 * sample[:, None]
        adata = counted(logs, rng, time=sample + rng.normal(0, 1, 2400), sample=sample.astype(str))
        assert plain(adata, "time").modules().empty
