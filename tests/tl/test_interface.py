"""The public calls name the same things alike. All data are simulated."""

import inspect

import pandas as pd
import pytest

import fasjem_bio as fb
from tests.support.interface import public_objects

CALLS = {name: inspect.signature(item).parameters for name, item in public_objects() if inspect.isfunction(item)}
OF_CELLS = ["compare", "partners", "path", "preservation", "stability", "tune"]


def test_no_call_hides_keywords_and_each_that_takes_an_anndata_for_networks_has_a_key():
    assert [name for name, each in CALLS.items() if any(one.kind == one.VAR_KEYWORD for one in each.values())] == []
    holders = [name for name, each in CALLS.items() if "net" in each and "AnnData" in each["net"].annotation]
    assert len(holders) > 15
    assert [name for name in holders if "key" not in CALLS[name]] == []


@pytest.mark.parametrize("call", OF_CELLS)
def test_keywords_have_the_defaults_of_infer(call):
    ours, infers = CALLS[f"fb.{call}"], CALLS["fb.infer"]
    differing = {name for name in ours.keys() & infers.keys() if ours[name].default != infers[name].default}
    assert differing == {"compare": {"key_added"}, "path": {"fdr"}, "preservation": {"adata"}}.get(call, set())
    assert ours["groupby"].default is None


@pytest.fixture
def fitted():
    adata = fb.datasets.donors(n_genes=60, n_donors=[3, 3], n_changed=0)
    return adata, fb.infer(adata, "cell_type", key_added="mine")


@pytest.mark.parametrize("call", [fb.membership, fb.merge_modules, fb.preservation, fb.score_modules])
def test_networks_and_cells_come_in_either_order_or_as_one_object(fitted, call):
    adata, net = fitted
    bare = adata.copy()
    del bare.uns["mine"]
    expected = pd.DataFrame(call(net, bare))
    assert len(expected) > 0
    for arguments in ((bare, net), (adata, bare), (bare, adata), (adata,)):
        pd.testing.assert_frame_equal(pd.DataFrame(call(*arguments, key="mine")), expected)


def test_scores_are_not_written_to_a_guessed_object(fitted):
    adata, _ = fitted
    with pytest.raises(ValueError, match="Both objects hold networks"):
        fb.score_modules(adata, adata.copy(), key="mine")


def test_the_key_chooses_the_result(fitted, tmp_path):
    adata, _ = fitted
    fb.infer(adata, "cell_type", mask_var=~adata.var_names.isin(["G0", "G1", "G2"]))
    sets = {"first": [f"G{number}" for number in range(6)]}
    assert [fb.enrich(adata, sets, **each)["overlap"].max() for each in ({}, {"key": "mine"})] == [3, 6]
    assert fb.write_report(adata, tmp_path / "a.html", key="mine").stat().st_size > 0
    with pytest.raises(KeyError, match="Did you mean 'mine'"):
        fb.pl.network(adata, key="mien")
