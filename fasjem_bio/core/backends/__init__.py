"""The only code that knows Numba, LAPACK or CuPy."""

from .arrays import namespace, on_device, special_functions, sum_by_level, to_host
from .base import Array, Backend
from .choice import Device, choose_backend, gpu_state, missing_libraries

__all__ = [
    "Array",
    "Backend",
    "Device",
    "choose_backend",
    "gpu_state",
    "missing_libraries",
    "namespace",
    "on_device",
    "special_functions",
    "sum_by_level",
    "to_host",
]
