"""Sparse gene networks for every cell type, estimated jointly with FASJEM."""

import lazy_loader

# The names are in __init__.pyi. They load on first use, and with them scikit-learn, Numba or matplotlib.
__getattr__, __dir__, __all__ = lazy_loader.attach_stub(__name__, __file__)
