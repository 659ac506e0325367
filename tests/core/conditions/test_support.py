import numpy as np
import pytest

from fasjem_bio.core.conditions.design import Design, Term
from fasjem_bio.core.conditions.replicates import Effects, estimate_effects
from fasjem_bio.core.conditions.support import support, with_support


def weighted_pvalues(n_samples, shared_noise, n_changed=0):
    """Give p-values and their weights, for 4,000 rows in four groups whose donors bring the same noise to all."""
    rng, arm = np.random.default_rng(0), np.arange(n_samples) % 2
    values = rng.normal(size=(4000, 4, n_samples)) + shared_noise * rng.normal(size=(4000, 1, n_samples))
    values[:n_changed] += 5 / np.sqrt(n_samples) * arm
    design = Design(Term(arm, 2), np.empty((n_samples, 0)), arm * 0)
    tests = [estimate_effects(values[:, k], np.full((4000, n_samples), 1e-9), design, logs=True) for k in range(4)]
    effects = Effects(*np.stack(tests, axis=2))
    scores = support(effects, values, np.ones((4, n_samples)), design)
    return effects.pvalue, with_support(np.ones(scores.shape), scores)


@pytest.mark.parametrize("n_samples", [8, 60])
@pytest.mark.parametrize("shared_noise", [0, 1, 3])
def test_noise_that_the_groups_share_gives_no_weight_to_small_pvalues(n_samples, shared_noise):
    pvalue, weights = weighted_pvalues(n_samples, shared_noise)
    assert weights.mean() == pytest.approx(1)
    assert weights[pvalue < 0.01].mean() < 1.3
    assert (pvalue / weights < 0.002).mean() < 0.003


def test_a_change_that_the_groups_share_is_found_more_often():
    pvalue, weights = (each[:40] for each in weighted_pvalues(60, 0, 40))
    assert (pvalue / weights < 0.001).sum() > 1.5 * (pvalue < 0.001).sum() > 20
