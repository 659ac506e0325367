from . import datasets, db, get, pl
from ._utils.messages import CalibrationWarning, FasjemWarning
from ._version import __version__
from .core.fasjem.exact import solve
from .estimator import FASJEM
from .io.expression import read
from .report import write_report
from .results import Comparison, Networks
from .tl._compare import compare
from .tl._enrich import enrich, regulators
from .tl._infer import infer
from .tl._membership import membership, merge_modules
from .tl._modules import score_modules
from .tl._partners import partners
from .tl._preservation import preservation
from .tl._stability import stability
from .tl._tune import Tuning, path, tune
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
    "membership",
    "merge_modules",
    "partners",
    "path",
    "pl",
    "precision_curve",
    "preservation",
    "read",
    "regulators",
    "score_modules",
    "solve",
    "stability",
    "tune",
    "validate",
    "write_report",
]
