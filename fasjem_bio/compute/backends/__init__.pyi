from . import byte_products, cell_kernels
from .arrays import LARGEST_BYTE, Array, namespace, on_device, special_functions, sum_by_level, to_host
from .base import Backend, CountModel, Side
from .choice import Device, choose_backend, gpu_state, missing_libraries
from .compiling import import_scanpy, is_compiled

__all__ = [
    "LARGEST_BYTE",
    "Array",
    "Backend",
    "CountModel",
    "Device",
    "Side",
    "byte_products",
    "cell_kernels",
    "choose_backend",
    "gpu_state",
    "import_scanpy",
    "is_compiled",
    "missing_libraries",
    "namespace",
    "on_device",
    "special_functions",
    "sum_by_level",
    "to_host",
]
