"""Take co-expression out of STRING's combined scores. Scores here run from 0 to 1."""

from __future__ import annotations

from collections.abc import Mapping

import numpy as np

#: The chance that two random proteins interact, which each channel's score includes.
_PRIOR = 0.041
#: Up to release 11.5, STRING multiplies these by one minus the homology of the two proteins.
_DISCOUNTED = ("cooccurence", "textmining")
_PLAIN = ("neighborhood", "fusion", "experiment", "database")
#: Published scores are cut to three decimals, and so were those of their channels.
_ROUNDING = 0.004


def without_coexpression(columns: Mapping[str, np.ndarray]) -> np.ndarray:
    """Merge the other channels as independent evidence. A discount for homology shows in the published score."""
    published = columns["combined_score"]

    def doubt(prefixes: tuple[str, ...]) -> np.ndarray:
        product = np.ones(len(published))
        for name in (name for name in columns if name.startswith(prefixes)):
            product *= 1 - _without_prior(columns[name])
        return product

    plain, coexpression, others = doubt(_PLAIN), doubt(("coexpression",)), [doubt((name,)) for name in _DISCOUNTED]
    whole = plain * others[0] * others[1]
    # A score that even the full discount cannot reach was not made by either rule, and tells nothing.
    consistent = _with_prior(plain * coexpression) <= published + _ROUNDING
    discounted = consistent & (_with_prior(whole * coexpression) > published + _ROUNDING)
    if "homology" in columns:
        exact = plain * np.prod([1 - (1 - each) * (1 - columns["homology"]) for each in others], axis=0)
        # A score near one hides its discount, but the other rows tell the rule of the release.
        discounted |= discounted.any() & (np.abs(_with_prior(exact * coexpression) - published) <= _ROUNDING)
    else:
        exact = np.clip((1 - _without_prior(published)) / np.maximum(coexpression, 1e-9), whole, plain)
    scores = np.floor(1000 * _with_prior(np.where(discounted, exact, whole)) + 1e-6) / 1000
    return np.where(consistent, np.minimum(scores, published), scores)


def _without_prior(score: np.ndarray) -> np.ndarray:
    return (np.clip(score, _PRIOR, 1) - _PRIOR) / (1 - _PRIOR)


def _with_prior(doubt: np.ndarray) -> np.ndarray:
    return 1 - (1 - _PRIOR) * doubt
