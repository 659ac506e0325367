"""Plots.

They share scanpy's habits. `ax` draws into existing axes. `show` displays the figure, by default unless `ax` or `save`
is given; the axes are returned when it is not shown. `save` is a path, or True or a suffix such as ``".png"`` for a
file in ``scanpy.settings.figdir``. In place of a ``Networks`` they take an AnnData that holds one under `key`.
"""

import lazy_loader

# The names are in __init__.pyi. They load on first use, since Matplotlib is slow to import.
__getattr__, __dir__, __all__ = lazy_loader.attach_stub(__name__, __file__)
