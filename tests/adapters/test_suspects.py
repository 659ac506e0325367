import numpy as np
import pandas as pd
import pytest

from benchmarks.trust import independent_counts
from tests.support import infer_and_doubts


@pytest.fixture(scope="module")
def _shifted():
    return independent_counts(0, n_genes=200, shift=4)


@pytest.fixture
def shifted(_shifted):
    return _shifted.copy()


@pytest.mark.parametrize("name", ["donor", "Sample_ID", "orig.ident", "10x_run", "batch", "treatment"])
def test_a_column_that_shifts_genes_is_named(shifted, name):
    shifted.obs = shifted.obs.rename(columns={"donor": name})
    net, (doubt,) = infer_and_doubts(shifted, memory="3MB")
    assert f"covariates={name!r}" in doubt
    assert net.params["covariates"] == []
    assert len(net.consensus()) > 5, "nothing is adjusted unasked"
    assert infer_and_doubts(shifted, covariates=name)[1] == []


def test_levels_can_give_a_column_away(shifted):
    shifted.obs["who"] = shifted.obs.pop("donor").cat.rename_categories(["patient 1", "patient 2", "ctrl1", "x"])
    assert "'who'" in infer_and_doubts(shifted)[1][0]


def test_the_finest_column_is_advised_and_covers_the_others(shifted):
    shifted.obs["sample"] = shifted.obs["donor"].astype(str) + np.tile(["a", "b"], 1000)
    assert "covariates=['age', 'sample']" in infer_and_doubts(add_age(shifted), covariates="age")[1][0]
    assert infer_and_doubts(shifted, covariates="sample")[1] == []


def add_age(adata):
    adata.obs["age"] = np.linspace(20, 80, adata.n_obs)
    return adata


@pytest.mark.parametrize("name", ["leiden", "subtype", "cluster_by_sample", "trunk"])
def test_labels_that_are_no_samples(shifted, name):
    shifted.obs = shifted.obs.rename(columns={"donor": name})
    assert infer_and_doubts(shifted)[1] == []


@pytest.mark.parametrize("n_levels", [2, 40, 600])
def test_samples_that_shift_nothing(n_levels):
    adata = independent_counts(1, n_genes=400)
    labels = np.random.default_rng(0).integers(n_levels, size=adata.n_obs)
    adata.obs = adata.obs.assign(sample=pd.Categorical(labels, range(1, n_levels)), batch=adata.obs["cell_type"])
    adata.obs["sample_score"] = np.asarray(adata.X[:, :10].sum(axis=1)).ravel() / 7
    assert infer_and_doubts(adata)[1] == []
