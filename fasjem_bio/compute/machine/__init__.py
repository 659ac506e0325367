"""Where the work runs and where its matrices wait: memory, disk, a GPU or a cluster."""

from .budget import Budget, Workload
from .resources import Machine, Resources
from .runner import Runner
from .store import Handle, Lazy, load

__all__ = ["Budget", "Handle", "Lazy", "Machine", "Resources", "Runner", "Workload", "load"]
