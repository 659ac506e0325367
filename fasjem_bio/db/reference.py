"""A set of known gene pairs."""

from __future__ import annotations

from dataclasses import dataclass, field, replace
from typing import Any

import numpy as np
import pandas as pd

from .._utils.arguments import check_number


@dataclass(frozen=True, repr=False, eq=False)
class Reference:
    """Known interactions, each undirected pair once. Made by the functions of :mod:`fasjem_bio.db`.

    Attributes
    ----------
    name : str
        The name in result tables.
    genes : numpy.ndarray
        The genes that have an interaction.
    pairs : numpy.ndarray
        Shape (pairs, 2), as indices into `genes`.
    scores : numpy.ndarray or None
        The best score of each pair, on the source's scale.
    taxon : int or None
        The species, if the source says.
    dropped : dict
        How many records were left out, by reason.
    metadata : dict
        The ``source`` and, for a download, its ``release``, ``sha256``, ``date``, ``licence`` and ``citation``.

    Examples
    --------
    >>> import pandas as pd
    >>> import fasjem_bio as fb
    >>> fb.db.read(pd.DataFrame({"source": ["JUN", "FOS"], "target": ["FOS", "JUN"]}), name="AP-1")
    Reference 'AP-1': 1 pairs among 2 genes; dropped 1 repeats
    """

    name: str
    genes: np.ndarray
    pairs: np.ndarray
    scores: np.ndarray | None = None
    taxon: int | None = None
    dropped: dict[str, int] = field(default_factory=dict)
    metadata: dict[str, Any] = field(default_factory=dict)

    def __len__(self) -> int:
        return len(self.pairs)

    def __repr__(self) -> str:
        release = f" release {self.metadata['release']}" if "release" in self.metadata else ""
        dropped = f"; dropped {describe_counts(self.dropped)}" if self.dropped else ""
        return f"Reference {self.name!r}{release}: {len(self):,} pairs among {len(self.genes):,} genes{dropped}"

    def edges(self) -> pd.DataFrame:
        """List the pairs.

        Returns
        -------
        pandas.DataFrame
            ``source``, ``target`` and, if the source has one, ``score``.

        Examples
        --------
        >>> import networkx as nx
        >>> import fasjem_bio as fb
        >>> fb.db.read(nx.Graph([("JUN", "FOS")])).edges().to_numpy().tolist()
        [['FOS', 'JUN']]
        """
        table = pd.DataFrame({"source": self.genes[self.pairs[:, 0]], "target": self.genes[self.pairs[:, 1]]})
        return table if self.scores is None else table.assign(score=self.scores)


def at_least(reference: Reference, min_score: float | None) -> Reference:
    """Keep the pairs with this score or more."""
    if min_score is None:
        return reference
    check_number("min_score", min_score, allow_zero=True)
    if reference.scores is None:
        raise ValueError(f"{reference.name} has no scores, so min_score cannot be used. Leave it unset.")
    least, greatest = np.nanmin(reference.scores), np.nanmax(reference.scores)
    kept = reference.scores >= min_score
    if not kept.any() or (0 < min_score < 1 and greatest > 100):
        raise ValueError(
            f"The scores of {reference.name} run from {least:g} to {greatest:g}. Give min_score on that scale."
        )
    pairs = reference.pairs[kept]
    used = np.bincount(pairs.ravel(), minlength=len(reference.genes)) > 0
    return replace(
        reference,
        genes=reference.genes[used],
        pairs=(used.cumsum(dtype=np.int32) - 1)[pairs],
        scores=reference.scores[kept],
        dropped=reference.dropped | ({} if kept.all() else {"below min_score": int((~kept).sum())}),
        metadata=reference.metadata | {"min_score": min_score},
    )


def describe_counts(counts: dict[str, int]) -> str:
    """Write counts by reason as a phrase."""
    return ", ".join(f"{count:,} {reason}" for reason, count in counts.items())


def described(source: Any) -> str:
    """Name a reference or a collection of sets, with its release and its citation."""
    details = [f"release {source.metadata['release']}"] if "release" in source.metadata else []
    details += [source.metadata["citation"]] if "citation" in source.metadata else []
    return f"{source.name} ({'; '.join(details)})" if details else source.name
