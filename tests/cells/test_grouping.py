import numpy as np
import pytest

import fasjem_bio as fb
from tests.support import assert_same_edges, tolerates


@tolerates("Left out 300 cells")
def test_a_list_of_columns_gives_their_combinations(gaussian, tmp_path):
    gaussian.obs["arm"] = np.resize(["x", "y", None], gaussian.n_obs)
    gaussian.obs["both"] = gaussian.obs["cell_type"].astype(str) + "_" + gaussian.obs["arm"]
    net = fb.infer(gaussian, ["cell_type", "arm"])
    assert (net.groups[:3], net.params["n_unlabelled_cells"]) == (["A_x", "A_y", "B_x"], 300)
    assert_same_edges(net, fb.infer(gaussian, "both", inplace=False))
    assert "cell_type and arm" in fb.write_report(gaussian, tmp_path / "report.html").read_text()


def test_combinations_that_read_alike_stay_apart(gaussian):
    gaussian.obs["left"], gaussian.obs["right"] = np.resize(["a_b", "a"], 900), np.resize(["c", "b_c"], 900)
    assert len(set(fb.infer(gaussian, ["left", "right"]).groups)) == 2


def test_a_mapping_pools_labels(gaussian):
    gaussian.obs["pooled"] = gaussian.obs["cell_type"].map({"A": "large", "B": "small", "C": "small"})
    net = fb.infer(gaussian, "cell_type", groups={"small": ["B", "C"], "large": "A"})
    assert (net.groups, net.params["n_cells"]) == (["small", "large"], [500, 400])
    assert_same_edges(net, fb.infer(gaussian, "pooled", inplace=False))
    assert fb.validate(net, fb.datasets.true_edges(gaussian), adata=gaussian, n_draws=0)["correlation_n_known"].all()


@pytest.mark.parametrize(
    ("groups", "message"),
    [({"x": ["A"], "y": ["A", "B"]}, "in both"), ({"x": ["D"]}, "no group 'D'"), ({"x": []}, "lacks")],
)
def test_bad_pools(gaussian, groups, message):
    with pytest.raises(ValueError, match=message):
        fb.infer(gaussian, "cell_type", groups=groups)


def test_no_groupby_takes_all_cells_as_one_group(counts, tmp_path):
    net = fb.infer(counts, None)
    counts.obs["one"] = "all"
    assert net.edges().equals(fb.infer(counts, "one", inplace=False).edges())
    assert len(fb.membership(fb.get.networks(counts), counts)) > 0
    assert "<h1>Gene network</h1>" in fb.write_report(net, tmp_path / "report.html").read_text("utf-8")
