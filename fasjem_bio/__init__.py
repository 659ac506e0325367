"""Sparse gene networks for every cell type, estimated jointly with FASJEM."""

from importlib import import_module
from typing import TYPE_CHECKING, Any

from ._version import __version__

if TYPE_CHECKING:
    from . import datasets, db, get, pl
    from ._infer import infer
    from ._modules import score_modules
    from ._stability import stability
    from ._tune import Tuning, path, tune
    from .core.estimator import FASJEM
    from .core.messages import CalibrationWarning, FasjemWarning
    from .core.solvers import solve
    from .networks import Networks
    from .report import write_report
    from .validation import annotate, precision_curve, validate

__all__ = [
    "FASJEM",
    "CalibrationWarning",
    "FasjemWarning",
    "Networks",
    "Tuning",
    "__version__",
    "annotate",
    "datasets",
    "db",
    "get",
    "infer",
    "path",
    "pl",
    "precision_curve",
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
    "FASJEM": ".core.estimator",
    "FasjemWarning": ".core.messages",
    "Networks": ".networks",
    "Tuning": "._tune",
    "annotate": ".validation",
    "infer": "._infer",
    "path": "._tune",
    "precision_curve": ".validation",
    "score_modules": "._modules",
    "solve": ".core.solvers",
    "stability": "._stability",
    "tune": "._tune",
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
