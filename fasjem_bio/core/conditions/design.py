"""What a comparison asks of its samples, as the terms of a linear model."""

from __future__ import annotations

from dataclasses import dataclass, replace
from functools import cached_property
from typing import NamedTuple

import numpy as np

from ..moments.residuals import one_hot
from ..values.covariates import crossed, n_levels


class Term(NamedTuple):
    """A property of the samples. `codes` gives each its level: 0 is the reference, and -1 is not known."""

    codes: np.ndarray
    n_levels: int
    #: The standardised values of a number. Its levels are then its lower and its upper half.
    trend: np.ndarray | None = None

    @classmethod
    def of_trend(cls, values: np.ndarray) -> Term:
        """Take standardised values. Those that tie at the median join the smaller side."""
        middle = np.median(values)
        upper = values > middle if (values > middle).sum() >= (values < middle).sum() else values >= middle
        return cls(upper.astype(np.intp), 2, values)

    def take(self, samples: np.ndarray) -> Term:
        """Select samples."""
        return Term(self.codes[samples], self.n_levels, None if self.trend is None else self.trend[samples])

    def columns(self) -> np.ndarray:
        """Give a column for each effect."""
        return (self.codes[:, None] == np.arange(1, self.n_levels)) * 1.0 if self.trend is None else self.trend[:, None]

    def in_samples(self, effects: np.ndarray) -> np.ndarray:
        """Give what (rows, effects) add to each sample."""
        return np.pad(effects, ((0, 0), (1, 0)))[:, self.codes] if self.trend is None else effects * self.trend


@dataclass(frozen=True)
class Design:
    """Arrays have a row for each sample."""

    condition: Term
    covariates: np.ndarray
    #: Samples with the same number share an intercept: those of one donor, or all of them if the design is unpaired.
    blocks: np.ndarray
    #: With this, the effects are how much those of the condition differ between its levels and its reference.
    modifier: Term | None = None
    #: With this too, they are those of the condition in its reference instead, once for each of those differences.
    within_reference: bool = False
    #: The covariates that are labels, as codes.
    batches: tuple[np.ndarray, ...] = ()

    def take(self, samples: np.ndarray) -> Design:
        """Select samples."""
        modifier = self.modifier and self.modifier.take(samples)
        parts = self.condition.take(samples), self.covariates[samples], self.blocks[samples]
        return Design(*parts, modifier, self.within_reference, tuple(each[samples] for each in self.batches))

    def given(self, values: np.ndarray) -> Design:
        """Add covariates: (samples, terms) numbers, or the codes of one label."""
        if values.ndim == 1:
            return replace(self, batches=(*self.batches, values))
        return replace(self, covariates=np.hstack([self.covariates, values]))

    def beside(self, means: np.ndarray) -> np.ndarray:
        """Give the covariates, and a column for each block and batch that the means of these levels leave open."""
        others = (each for each in (self.blocks, *self.batches) if crossed(means, each).max() >= n_levels(means))
        return np.hstack([self.covariates, *(one_hot(each)[:, 1:].toarray() for each in others)])

    @property
    def finest(self) -> np.ndarray:
        """The blocks or the batches, whichever have more levels. Slopes of donors need their blocks."""
        return self.blocks if self.has_slopes_of_donors else max([self.blocks, *self.batches], key=n_levels)

    def among(self, places: np.ndarray, n_samples: int) -> Design:
        """Put the samples in these places among more, whose condition is not known."""
        rows = np.full(n_samples, -1)
        rows[places] = np.arange(len(places))
        wider = self.take(rows)
        return replace(wider, condition=wider.condition._replace(codes=np.where(rows < 0, -1, wider.condition.codes)))

    @property
    def known(self) -> np.ndarray:
        """Marks the samples that count."""
        return self.condition.codes >= 0

    @property
    def has_slopes_of_donors(self) -> bool:
        """Whether each donor has a slope of its own, so that its samples are no replicates of each other."""
        return bool(self.blocks.any()) and self.condition.trend is not None

    @cached_property
    def arms(self) -> np.ndarray:
        """Each sample's combination of levels."""
        return self.condition.codes.clip(min=0) + (
            self.condition.n_levels * self.modifier.codes if self.modifier else 0
        )

    @property
    def n_arms(self) -> int:
        """The number of possible combinations."""
        return self.condition.n_levels * (self.modifier.n_levels if self.modifier else 1)

    @cached_property
    def corners(self) -> np.ndarray:
        """The (effects, 2 or 4) arms of each effect: the first less the second, less the third less the fourth."""
        n_levels, n_others = self.condition.n_levels, self.modifier.n_levels - 1 if self.modifier else 1
        plain = np.repeat(np.arange(1, n_levels), n_others)[:, None] * [1, 0]
        if self.modifier is None or self.within_reference:
            return plain
        return np.hstack([plain + n_levels * np.tile(np.arange(1, n_others + 1), n_levels - 1)[:, None], plain])

    def columns(self) -> tuple[np.ndarray, np.ndarray]:
        """Give all terms but the means of the `finest` levels, and which of them each effect is."""
        main, covariates = self.condition.columns(), self.beside(self.finest)
        if self.modifier is None:
            return np.hstack([main, covariates]), np.arange(main.shape[1])
        other = self.modifier.columns()
        products = (main[:, :, None] * other[:, None]).reshape(len(main), -1)
        effects = np.arange(products.shape[1])
        effects = products.shape[1] + effects // other.shape[1] if self.within_reference else effects
        return np.hstack([products, main, other, covariates]), effects
