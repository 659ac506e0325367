"""Read the pairs that the user expects, and find them among the model's genes."""

from __future__ import annotations

from collections.abc import Sequence
from typing import TYPE_CHECKING, Any

import numpy as np
import pandas as pd

from ..core.condensed import position_of
from ..core.messages import listing, logger, warn

if TYPE_CHECKING:
    from ..db import Reference


def read_prior(source: Any) -> Reference | None:
    """Take a reference, or read one."""
    if source is None:
        return None
    from .. import db

    return source if isinstance(source, db.Reference) else db.read(source)


def prior_positions(prior: Reference, ids: Sequence[str], symbols: Sequence[str]) -> np.ndarray:
    """Give the sorted positions of its pairs."""
    from ..db.matching import shared_universe

    pairs = shared_universe(pd.DataFrame({"id": ids, "symbol": symbols}), prior).pairs()
    logger.info("The prior has %d pairs among the chosen genes", len(pairs[0]))
    if not len(pairs[0]):
        warn(
            f"The prior has no pair among the chosen genes, so it has no effect. It has names like "
            f"{listing(prior.genes, 4)}, and the data {listing(symbols, 4)}. See gene_symbols and include."
        )
    return np.sort(position_of(*pairs, len(ids)))
