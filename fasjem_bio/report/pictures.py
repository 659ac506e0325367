"""Turn plots into the pictures of a page. Matplotlib is imported only once something is drawn."""

from __future__ import annotations

import base64
import io
from collections.abc import Callable
from functools import partial
from typing import Any, NamedTuple

import numpy as np

from .. import pl
from ..results import Networks

#: A figure is shown so large that its smallest text has this many pixels.
_LEGIBLE = 12
#: In inches.
_MARGIN = 0.1


class Picture(NamedTuple):
    """An SVG as a URL, and its width in pixels."""

    source: str
    width: int


def picture(name: str, plot: Callable[..., Any], *arguments: Any, **options: Any) -> Picture:
    """Draw a plot without showing it."""
    import matplotlib.pyplot as plt

    with plt.ioff():
        return picture_of(name, plot(*arguments, **options, show=False))


def picture_of(name: str, axes: Any) -> Picture:
    """Save and close the figure of these axes."""
    import matplotlib.pyplot as plt
    from matplotlib.text import Text

    buffer, figure = io.BytesIO(), axes.figure
    # Left to savefig, the layout and the crop would take a whole drawing more.
    if engine := figure.get_layout_engine():
        engine.execute(figure)
    figure.set_layout_engine(None)
    crop = figure.get_tightbbox().padded(_MARGIN)
    with plt.rc_context({"svg.fonttype": "none", "svg.hashsalt": name}):
        figure.savefig(buffer, format="svg", bbox_inches=crop, metadata={"Date": None, "Creator": None})
    smallest = min((text.get_fontsize() for text in figure.findobj(Text) if text.get_text()), default=_LEGIBLE)
    plt.close(figure)
    points = float(buffer.getvalue().partition(b' width="')[2].partition(b"pt")[0])
    source = f"data:image/svg+xml;base64,{base64.b64encode(buffer.getvalue()).decode()}"
    return Picture(source, round(points * _LEGIBLE / smallest))


def pictures_of_networks(net: Networks) -> dict[str, Picture]:
    """Draw all that needs only the networks."""
    plots: dict[str, Any] = {
        each.__name__: each for each in (pl.modules, pl.heatmap, pl.sharing, pl.similarity, pl.checks)
    }
    if np.isnan(net._diagnostics.abundance).any():
        plots["hubs-by-degree"] = pl.hubs
    else:
        plots["hubs"] = partial(pl.hubs, by="excess")
    return {name: picture(name, plot, net) for name, plot in plots.items()}
