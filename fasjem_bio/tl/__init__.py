"""The public calls on an AnnData."""

from ._compare import compare
from ._infer import infer
from ._modules import score_modules
from ._stability import stability
from ._tune import Tuning, path, tune

__all__ = ["Tuning", "compare", "infer", "path", "score_modules", "stability", "tune"]
