from dataclasses import replace

import numpy as np
import pandas as pd
import pytest
from scipy import stats

from fasjem_bio.core.conditions import linear
from fasjem_bio.core.conditions.design import Design, Term
from fasjem_bio.core.conditions.linear import fit_linear
from fasjem_bio.core.conditions.replicates import estimate_effects


def two_arms(sizes, paired=False):
    arm = np.repeat([0, 1], sizes)
    return Design(
        Term(arm, 2), np.empty((len(arm), 0)), np.tile(np.arange(sizes[0]), 2) if paired else np.zeros(len(arm), int)
    )


@pytest.mark.parametrize("paired", [False, True])
def test_one_row_with_no_noise_from_cells_is_a_t_test(paired):
    values = np.random.default_rng(0).normal(size=12) + np.repeat([0, 1], 6)
    found = estimate_effects(values[None], np.full((1, 12), 1e-9), two_arms([6, 6], paired))
    expected = (stats.ttest_rel if paired else stats.ttest_ind)(values[6:], values[:6])
    assert found.pvalue[0, 0] == pytest.approx(expected.pvalue, rel=1e-5)
    assert found.baseline[0, 0] + [0, found.effect[0, 0]] == pytest.approx(values.reshape(2, 6).mean(axis=1))


@pytest.mark.parametrize("seed", range(5))
def test_fit_matches_weighted_least_squares_with_all_columns(seed):
    rng = np.random.default_rng(seed)
    design = Design(Term(np.arange(18) % 3, 3), rng.normal(size=(18, 1)), np.arange(18) // 3)
    values, weights = rng.normal(size=(1, 18)), rng.uniform(0.2, 5, (1, 18))
    weights[0, 4] = 0
    found = fit_linear(values, weights, values * 0, design)
    x = np.hstack([design.condition.columns(), design.covariates, np.eye(6)[design.blocks]]) * np.sqrt(weights).T
    y, inverse = (values * np.sqrt(weights))[0], np.linalg.pinv(x)
    residuals, leverage = y - x @ inverse @ y, np.diag(x @ inverse)
    np.testing.assert_allclose(found.effect[0], (inverse @ y)[:2], atol=1e-6)
    np.testing.assert_allclose(found.unscaled[0], np.diag(inverse @ inverse.T)[:2], rtol=1e-6)
    np.testing.assert_allclose(found.sandwich[0], (inverse**2 @ (residuals**2 / (1 - leverage)))[:2], rtol=1e-5)
    assert found.dof[0, 0] == 17 - 9


@pytest.mark.parametrize("sizes", [(3, 3), (3, 30), (50, 50)])
def test_the_null_holds_with_uneven_samples_and_outliers(sizes):
    rng = np.random.default_rng(0)
    variance = np.tile(1 / rng.integers(10, 500, sum(sizes)), (4000, 1))
    size = rng.uniform(0, 0.5, (4000, 1))
    values = rng.normal(size, np.sqrt(variance)) + 0.2 * size * rng.standard_t(4, variance.shape)
    pvalue = estimate_effects(values, variance, two_arms(sizes)).pvalue
    assert 0.015 < np.mean(pvalue < 0.05) < 0.055
    assert np.mean(pvalue < 0.001) < 0.002


def test_an_arm_that_is_left_with_one_sample_is_untested():
    values = np.random.default_rng(0).normal(size=(2, 6))
    values[0, :2] = np.nan
    assert np.isnan(estimate_effects(values, np.ones((2, 6)), two_arms([3, 3])).pvalue[:, 0]).tolist() == [True, False]


@pytest.mark.parametrize("paired", [False, True])
def test_moderated_tests_are_limmas_where_no_other_variance_is_larger(paired):
    limma, rng = pytest.importorskip("inmoose.limma"), np.random.default_rng(0)
    design = replace(two_arms([5, 5], paired), covariates=rng.normal(size=(10, 1)))
    values = rng.normal(size=(2000, 10)) * np.sqrt(6 / rng.chisquare(6, (2000, 1))) + 0.5 * design.condition.codes
    values += 1 - values.mean(axis=1, keepdims=True)  # Rows of one size get one weight, as in limma.
    terms = np.hstack([design.condition.columns(), design.covariates, np.eye(design.blocks.max() + 1)[design.blocks]])
    theirs = limma.lmFit(pd.DataFrame(values), pytest.importorskip("patsy").DesignMatrix(terms))
    prior = limma.squeezeVar(np.asarray(theirs.sigma) ** 2, np.asarray(theirs.df_residual))
    effect, unscaled = theirs.coefficients.to_numpy()[:, 0], theirs.stdev_unscaled.to_numpy()[:, 0]

    found, ones = estimate_effects(values, np.full(values.shape, 1e-9), design), np.ones_like(values)
    np.testing.assert_allclose(found.effect[:, 0], effect, atol=1e-6)
    moderated = fit_linear(values, ones, ones, design).sandwich[:, 0] <= prior["var_post"] * unscaled**2
    assert 0.3 < moderated.mean() < 0.9
    # The prior's degrees of freedom come from a grid here, and from Newton's method in limma.
    np.testing.assert_allclose(
        found.stderr[moderated, 0], (unscaled * np.sqrt(prior["var_post"]))[moderated], rtol=0.005
    )
    # Ours are Satterthwaite's, which a covariate lowers a little by weighting the samples unequally.
    most = np.asarray(theirs.df_residual + prior["df_prior"])
    assert ((found.dof[:, 0] > 0.9 * most) & (found.dof[:, 0] < 1.01 * most)).all()
    assert (found.stderr[~moderated, 0] >= 0.995 * (unscaled * np.sqrt(prior["var_post"]))[~moderated]).all()


@pytest.mark.parametrize("paired", [False, True])
@pytest.mark.parametrize("modified", [False, True])
def test_a_screen_is_fitted_as_if_each_level_had_a_column(monkeypatch, paired, modified):
    rng, number = np.random.default_rng(0), np.arange(120)
    covariates = np.column_stack([rng.normal(size=120), number // 8 == 5])  # The second stands for one level.
    design = Design(
        Term(number // 8, 15), covariates, number % 4 * paired, Term(number // 4 % 2, 2) if modified else None
    )
    values, weights, variance = rng.normal(size=(5, 120)), *rng.uniform(0.2, 5, (2, 5, 120))
    weights[0, 16:24], weights[1, 25:32] = 0, 0
    by_means = fit_linear(values, weights, variance, design)
    monkeypatch.setattr(linear, "MANY_LEVELS", 100)
    by_columns = fit_linear(values, weights, variance, design)
    assert (by_means.testable == by_columns.testable).all()
    assert (~by_means.testable).sum(axis=1).tolist() == ([1, 1, 0, 0, 0] if modified else [2, 2, 1, 1, 1])
    for name in ("effect", "unscaled", "sandwich", "least"):
        ours, theirs = (getattr(each, name)[by_means.testable] for each in (by_means, by_columns))
        np.testing.assert_allclose(ours, theirs, rtol=1e-5, atol=1e-6)
    assert (by_means.dof == by_columns.dof).all()


def test_an_interaction_of_a_trend_is_a_t_test_of_the_donors_slopes():
    rng, (donor, visit) = np.random.default_rng(0), np.divmod(np.arange(60), 6)
    time, late = (visit - visit.mean()) / visit.std(), (donor >= 5) * 1
    values = rng.normal(size=10)[donor] * time + late * time + rng.normal(0, 0.1, 60)
    design = Design(Term.of_trend(time), np.empty((60, 0)), donor, Term(late, 2))
    found, slopes = (
        estimate_effects(values[None], np.full((1, 60), 1e-9), design),
        (values * time).reshape(10, 6).mean(1),
    )
    assert found.pvalue[0, 0] == pytest.approx(stats.ttest_ind(slopes[5:], slopes[:5]).pvalue, rel=1e-4)
    assert found.baseline[0, 0] + [0, found.effect[0, 0]] == pytest.approx(slopes.reshape(2, 5).mean(axis=1))


@pytest.mark.parametrize("n_blocks", [1, 4, 30])
@pytest.mark.parametrize("n_levels", [2, 15])
def test_batches_are_fitted_as_if_each_had_a_column(n_blocks, n_levels):
    rng, number = np.random.default_rng(0), np.arange(120)
    batches = number // 10, rng.integers(3, size=120)
    plain = Design(Term(number % n_levels, n_levels), rng.normal(size=(120, 1)), rng.permutation(120) % n_blocks)
    values, weights, variance = rng.normal(size=(5, 120)), *rng.uniform(0.2, 5, (2, 5, 120))
    as_codes = fit_linear(values, weights, variance, plain.given(batches[0]).given(batches[1]))
    columns = np.hstack([np.eye(12)[each][:, 1 : each.max() + 1] for each in batches])
    as_columns = fit_linear(values, weights, variance, plain.given(columns))
    assert as_codes.testable.all()
    for name in ("effect", "unscaled", "sandwich", "least", "dof"):
        np.testing.assert_allclose(getattr(as_codes, name), getattr(as_columns, name), rtol=1e-5, atol=1e-6)
