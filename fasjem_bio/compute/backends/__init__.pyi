from . import byte_products, cell_kernels
from .arrays import LARGEST_BYTE, Array, all_to_host, is_sparse, namespace, on_device, sum_by_level, take, to_host
from .base import Backend, CountModel, Side
from .choice import Device, choose_backend, gpu_state, missing_libraries
from .compiling import import_scanpy, is_compiled
from .device_rows import DeviceRows
from .launching import launch, zeros
from .stepping import in_step
from .uploading import on_a_thread

__all__ = [
    "LARGEST_BYTE",
    "Array",
    "Backend",
    "CountModel",
    "Device",
    "DeviceRows",
    "Side",
    "all_to_host",
    "byte_products",
    "cell_kernels",
    "choose_backend",
    "gpu_state",
    "import_scanpy",
    "in_step",
    "is_compiled",
    "is_sparse",
    "launch",
    "missing_libraries",
    "namespace",
    "on_a_thread",
    "on_device",
    "sum_by_level",
    "take",
    "to_host",
    "zeros",
]
