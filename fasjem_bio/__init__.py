"""Sparse gene networks for every cell type, estimated jointly with FASJEM."""

import sys
from importlib import import_module
from types import ModuleType
from typing import TYPE_CHECKING, Any

from ._version import __version__

if TYPE_CHECKING:
    from . import datasets, db, get, pl
    from .core.estimator import FASJEM
    from .core.messages import CalibrationWarning, FasjemWarning
    from .core.solvers.exact import solve
    from .files.expression import read
    from .networks import Comparison, Networks
    from .report import write_report
    from .tl import Tuning, compare, enrich, infer, path, preservation, score_modules, stability, tune
    from .validation import annotate, precision_curve, validate

__all__ = [
    "FASJEM",
    "CalibrationWarning",
    "Comparison",
    "FasjemWarning",
    "Networks",
    "Tuning",
    "__version__",
    "annotate",
    "compare",
    "datasets",
    "db",
    "enrich",
    "get",
    "infer",
    "path",
    "pl",
    "precision_curve",
    "preservation",
    "read",
    "score_modules",
    "solve",
    "stability",
    "tune",
    "validate",
    "write_report",
]

# Names load on first use, so that importing the package does not import scikit-learn, Numba or matplotlib.
_HOMES = {
    "CalibrationWarning": ".core.messages",
    "Comparison": ".networks",
    "FASJEM": ".core.estimator",
    "FasjemWarning": ".core.messages",
    "Networks": ".networks",
    "Tuning": ".tl",
    "annotate": ".validation",
    "compare": ".tl",
    "enrich": ".tl",
    "infer": ".tl",
    "path": ".tl",
    "precision_curve": ".validation",
    "preservation": ".tl",
    "read": ".files.expression",
    "score_modules": ".tl",
    "solve": ".core.solvers.exact",
    "stability": ".tl",
    "tune": ".tl",
    "validate": ".validation",
    "write_report": ".report",
}


def __getattr__(name: str) -> Any:
    if name in _HOMES:
        return getattr(import_module(_HOMES[name], __name__), name)
    if name in __all__:
        return import_module(f".{name}", __name__)
    raise AttributeError(f"module {__name__!r} has no attribute {name!r}")


def __dir__() -> list[str]:
    return __all__


def _keep_importable(old: str, new: str) -> None:
    def moved(name: str) -> Any:
        if name.startswith("__"):  # Tools that look through all modules must not set off imports.
            raise AttributeError(name)
        return getattr(import_module(new, __name__), name)

    sys.modules[__name__ + old] = module = ModuleType(__name__ + old)
    vars(module)["__getattr__"] = moved


# Pickles of released results name these modules.
_keep_importable("._tune", ".tl")
_keep_importable(".core.estimate", ".core.edges")
_keep_importable(".core.significance", ".core.stats.significance")
